"""What warm-up carries from one stage to the next."""

from typing import Any, NamedTuple

from jax import Array

from stereojax._staging import namespace
from stereojax.adaptation.plan import Plan
from stereojax.engine.programs import Chains
from stereojax.fitting.fit import Fit, first_fit
from stereojax.tuning.trials import Standings, first_standings


class Progress(NamedTuple):
    """Each stage is a pure function from one of these to the next. Its shapes never change."""

    chains: Chains
    fit: Fit
    standings: Standings
    scales: Array  # over which the density changes along each coordinate, for differences
    num_idle: Any  # windows in a row that have not improved the fit
    is_stalled: Any  # whether the cheap layers have done what they can, and left a rough fit
    is_learned: Any
    was_moved: Array  # for each chain, whether it was taken from a region of negligible mass


def first_progress(plan: Plan, chains: Chains) -> Progress:
    xp, like = namespace(chains), chains.x[0]
    standings, zero = first_standings(plan.moves, plan.finalists, like), xp.zeros((), int)
    fit = first_fit(plan.family, like)
    return Progress(
        chains,
        fit,
        standings,
        xp.ones_like(like),
        zero,
        xp.asarray(False),
        xp.asarray(False),
        xp.zeros(len(chains.x), bool),
    )
