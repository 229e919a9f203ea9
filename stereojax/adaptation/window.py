"""A window's draws, made ready for the fits. Both drivers use this."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from stereojax.adaptation import settings
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.stragglers import find_stragglers
from stereojax.core.staging import is_traced, namespace
from stereojax.density.cloud import Cloud
from stereojax.engine.programs import Chains, Steps
from stereojax.kernels.base import Info
from stereojax.numerics.quantiles import spread
from stereojax.probe.gaussian import can_fit_gaussian


class Window(NamedTuple):
    training: Cloud
    held_out: Cloud
    has_walls: Any  # scores mislead at a hard wall
    is_early: Any  # the chains may not have spread out
    scales: Array  # for differences
    was_moved: Array  # for each chain
    chains: Chains  # with stragglers replaced


def make_window(
    problem: Problem,
    taken: Steps,
    probe: Info,
    scales: Array,
    index: Any,
    is_early: Any,
    have_left: Callable[[Array, Array], Any] = lambda draws, logdensity: False,
) -> Window:
    """Window number ``index``. ``probe`` is of the steps that would have met a wall.

    ``have_left`` flags the chains that went to another mode.
    """
    xp, chains = namespace(taken.chains), taken.chains
    num_chains, dimension = chains.x.shape
    most = settings.MOST_DIFFERENCED if problem.score_cost > 1 else settings.MOST_DRAWS
    room = problem.programs.rows(num_chains, dimension) // (1 + problem.programs.is_traced)
    most = min(room, max(most // num_chains, 2))
    rows = _later_rows(taken.num_draws, most)
    draws, logdensity = taken.trace.draws[:, rows], taken.trace.logdensity[:, rows]
    scores, scales = _scores(problem, scales, draws)
    whole = Cloud(draws, logdensity, scores, xp.mean(xp.any(scores != 0, axis=-1)) > 0.5)

    may_fit = can_fit_gaussian(dimension, problem.score_cost) and not is_traced(draws)
    target = problem.target.scored(scales) if may_fit else None
    is_behind = find_stragglers(whole, index >= settings.GRACE_WINDOWS, target)
    is_lost = is_behind | have_left(draws, logdensity)
    is_lost = xp.where(is_lost.all(), is_behind, is_lost)
    # A straggler takes the place of another chain, in the fit as well.
    source = xp.argsort(is_lost, stable=True)[xp.cumsum(is_lost) % xp.sum(~is_lost)]
    source = xp.where(is_lost, source, xp.arange(num_chains))
    # Each window holds out another quarter of the chains.
    order, quarter = xp.roll(source, -index * (num_chains // 4)), num_chains // 4
    return Window(
        training=whole.pooled(order[quarter:]).thinned(settings.MOST_DRAWS),
        held_out=whole.pooled(order[:quarter]).thinned(settings.MOST_DRAWS // 4),
        has_walls=has_met_walls(probe),
        is_early=is_early,
        scales=scales,
        was_moved=is_behind,
        chains=chains._replace(x=chains.x[source], logdensity=chains.logdensity[source]),
    )


def has_met_walls(info: Info) -> Any:
    return info.num_nonfinite.sum() > settings.WALLED * info.num_evaluations.sum()


def _later_rows(count: Any, most: int) -> Array:
    """Evenly spaced rows from the last 4/5 of ``count``; a traced count gets ``most`` of them."""
    xp, first = namespace(count), count // 5
    size = most if is_traced(count) else min(most, count - first)
    return first + xp.arange(size) * (count - first) // size


def _scores(problem: Problem, scales: Array, draws: Array) -> tuple[Array, Array]:
    """The scores at the draws, zero where they are unusable; and the scales that they show."""
    xp = namespace(draws)
    if not problem.score_cost:
        return xp.zeros_like(draws), scales
    flat = draws.reshape(-1, draws.shape[2])
    scores = problem.target.scored(scales)(flat)[1]
    scores = xp.where(xp.all(xp.isfinite(scores), axis=1, keepdims=True), scores, 0)
    if problem.score_cost > 1:
        shown = xp.minimum(1 / xp.median(xp.abs(scores), axis=0), spread(flat))
        scales = xp.where(shown > 0, shown, scales)
    return scores.reshape(draws.shape), scales
