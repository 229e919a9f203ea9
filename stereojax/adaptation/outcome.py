"""What warm-up ends with: the winning kernel, and a report of why it won."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax._pytree import Pytree, static
from stereojax._staging import is_traced, namespace
from stereojax.adaptation.moves import Move, Tuning
from stereojax.adaptation.plan import Plan
from stereojax.adaptation.stages import Progress
from stereojax.adaptation.trials import variant
from stereojax.adaptation.widen import widen
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DenseScale, LowRankScale
from stereojax.geometry.switch import settle
from stereojax.kernels.base import Kernel, State


class Tuned(Pytree):
    """A kernel ready for `run`, and chains that have reached the target.

    Attributes:
        kernel: the tuned kernel; ``kernel.projection`` is what was learned.
        states: its states, with a leading chain axis.
        num_evaluations: what warm-up cost, over all its chains.
        method: the kernel's name. Under a transformation ``"auto"`` stays ``"auto"``.
        reason: why this kernel and these layers, in words.
    """

    kernel: Kernel
    states: State
    num_evaluations: Array
    method: str = static()
    reason: str = static()


class Verdict(NamedTuple):
    """What the trials decided."""

    winner: Any  # an index into the plan's finalists
    tunings: list[Tuning]  # each finalist's best
    projection: Projection  # the winner's, with its switches


def judge(plan: Plan, at: Progress) -> Verdict:
    """With no trials all merits are zero, and the first finalist wins with its first variant."""
    xp = namespace(at.trials)
    merits = [at.trials[move.name][:, -1] for move in plan.finalists]
    tunings = [
        variant(move, at, row.argmax()) for move, row in zip(plan.finalists, merits, strict=True)
    ]
    winner = xp.stack([row.max() for row in merits]).argmax()
    width = xp.stack([tuning.width for tuning in tunings])[winner]
    return Verdict(winner, tunings, widen(at.fit.projection, width))


def method_name(asked: str, move: Move) -> str:
    """The name that `sample` takes for this move through a learned projection."""
    if asked != "auto":
        return asked
    return "gsps" if move.name == "sps" else move.name


def explain(asked: str, plan: Plan, at: Progress, verdict: Verdict) -> str:
    if is_traced(at):
        return "Chosen under a JAX transformation, where the measurements cannot be read."
    name = method_name(asked, plan.finalists[verdict.winner])
    if asked != "auto":
        kernel = f"{name} was asked for."
    elif not plan.trial_steps:
        kernel = f"{name} needs no tuning, and warm-up was too short to compare kernels."
    else:
        measured = "; ".join(_describe_trial(move, at) for move in plan.finalists)
        kernel = f"{name} gave the most effective draws for its cost ({measured})."
    if np.isnan(at.fit.roughness):
        return f"{kernel} The projection is the plain one."
    reason = (
        f"{kernel} The projection has {_describe_layers(settle(at.fit.projection))}; on held-out "
        f"draws the log density on the sphere varies by {np.sqrt(at.fit.roughness):.2g}."
    )
    if (width := verdict.tunings[verdict.winner].width) > 1:
        reason += f" The chains mixed faster with the sphere then made {width:g} times as wide."
    return reason


def _describe_trial(move: Move, at: Progress) -> str:
    trials = at.trials[move.name]
    share, evaluations, *_ = trials[trials[:, -1].argmax()]
    name = method_name("auto", move)
    return f"{name}: {share:.2g} a step from {evaluations:.3g} evaluations"


def _describe_layers(projection: Projection) -> str:
    scale: Any = projection.scale
    form = {DenseScale: "dense", LowRankScale: "low-rank"}.get(type(scale))
    parts = [f"a {form or ('diagonal' if np.ptp(scale.diagonal) else 'scalar')} scale"]
    parts += [f"a {name} layer" for name in ("radial", "marginal") if getattr(projection, name)]
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
