"""The learning windows of warm-up: explore under the present projection, then refit it."""

from typing import Any

import numpy as np
from jax import Array

from stereojax._pytree import cast, select
from stereojax._staging import is_traced, namespace
from stereojax.adaptation import tails
from stereojax.adaptation.moves import (
    HAMILTONIAN,
    MAX_LEAPFROG_STEPS,
    QUARTER_CIRCLE,
    SLICE,
)
from stereojax.adaptation.plan import Plan
from stereojax.adaptation.programs import Programs, buffer_rows
from stereojax.adaptation.refit import Fit, Window, refit
from stereojax.adaptation.stages import Progress, take_steps
from stereojax.geometry.sphere import direction_and_length


def learn(plan: Plan, programs: Programs, index: Any, at: Progress) -> Progress:
    """Window number ``index``."""
    xp, move, (num_chains, dimension) = namespace(at.x), plan.explorer, at.x.shape
    steps = xp.asarray(plan.windows)[index]
    maturity = (index + 1) / len(plan.windows)
    is_early = xp.asarray(maturity < 0.7)
    tuning, repeats = at.tunings[move.name], 1
    if move is HAMILTONIAN:
        # Slice steps free a chain that the pooled step size does not suit, and find walls.
        prelude = xp.maximum(steps // 8, 2)
        at, _, probe, _ = take_steps(programs, at, SLICE, tuning, prelude, 0)
        steps = steps - prelude
        tuning = tuning._replace(max_steps=xp.where(is_early, 32, MAX_LEAPFROG_STEPS))
        # Walls keep trajectories short and cheap, and then it takes many to cross the target.
        repeats = xp.clip(xp.round((QUARTER_CIRCLE / tuning.length) ** 2), 1, 16).astype(int)
    gain = xp.where(is_early, 0.7, 0.3) / repeats
    at, tuning, trace, count = take_steps(programs, at, move, tuning, steps, gain, repeats)
    at = at._replace(tunings={**at.tunings, move.name: cast(tuning, at.x.dtype)})
    if plan.family.scale == "none":
        return at

    most = 2048 if programs.has_gradient else 4096  # draws that a fit uses
    # Each window holds out other chains.
    order = (xp.arange(num_chains) + index * (num_chains // 4)) % num_chains
    rows = _later_rows(count, min(buffer_rows(*at.x.shape), max(most // num_chains, 4)))
    draws, logdensity = trace.draws[:, rows][order], trace.logdensity[:, rows][order]
    scores, cost = xp.zeros_like(draws), 0
    if programs.has_gradient:
        scores, cost = programs.evaluate(draws)[1], logdensity.size
    usable = xp.all(xp.isfinite(scores), axis=-1, keepdims=True)
    scores = xp.where(usable, scores, 0)
    has_scores = xp.mean(xp.any(scores != 0, axis=-1)) > 0.5

    tail_index = xp.asarray(np.inf, draws.dtype)
    if plan.family.radial:
        centre = xp.median(draws, axis=(0, 1))
        far = programs.evaluate(tails.far_points(centre, at.x))[0]
        tail_index, cost = xp.min(tails.indices(far, dimension)), cost + far.size
        tail_index = xp.maximum(tail_index, tails.LEAST_FITTED_INDEX)

    info = (probe if move is HAMILTONIAN else trace).info
    walled = info.num_nonfinite.sum() > 0.02 * info.num_evaluations.sum()
    window = Window(draws, logdensity, scores, has_scores, walled, is_early, tail_index)
    fit = refit(plan.family, window, at.fit)
    if not programs.has_gradient:
        fit = select(is_early & _is_climbing(logdensity), _keep_covering(fit, at), fit)
    return at._replace(fit=fit, num_evaluations=at.num_evaluations + cost)


def _later_rows(count: Any, most: int) -> Array:
    """Evenly spaced rows from the last 4/5 of ``count``; a traced count gets ``most`` of them."""
    xp, first = namespace(count), count // 5
    size = most if is_traced(count) else min(most, count - first)
    return first + xp.arange(size) * (count - first) // size


def _is_climbing(logdensity: Array) -> Array:
    """Whether the chains' log density still rose, by more than it fluctuates, over a window."""
    xp, half = namespace(logdensity), logdensity.shape[1] // 2
    rise = logdensity[:, half:].mean(axis=1) - logdensity[:, :half].mean(axis=1)
    return xp.mean(rise > 0) > 0.85


def _keep_covering(fit: Fit, at: Progress) -> Fit:
    """The new shape around the old centre. A sphere around a moving cloud would trap it."""
    xp, old = namespace(at.x), at.fit.projection
    kept = old.replace(scale=fit.projection.scale)
    radii = direction_and_length(kept.scale.solve(at.x - old.loc))[1]  # type: ignore[union-attr, operator]
    return fit._replace(projection=kept.replace(radius=xp.median(radii) + 1e-30))
