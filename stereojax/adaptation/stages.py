"""The stages of warm-up, each a pure function from one `Progress` to the next."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stereojax._pytree import cast, select
from stereojax._staging import cond, is_traced, namespace
from stereojax.adaptation import efficiency, tails
from stereojax.adaptation.moves import (
    HAMILTONIAN,
    MAX_LEAPFROG_STEPS,
    QUARTER_CIRCLE,
    SLICE,
    Move,
    Setting,
    Tuning,
)
from stereojax.adaptation.plan import Plan
from stereojax.adaptation.programs import WARMUP, Programs, buffer_rows
from stereojax.adaptation.refit import Fit, Window, first_fit, refit
from stereojax.adaptation.widen import WIDTH, widen
from stereojax.geometry.sphere import direction_and_length
from stereojax.kernels.chains import Span, Trace


class Progress(NamedTuple):
    """All that warm-up carries between stages. Its shapes never change."""

    x: Array
    logdensity: Array
    fit: Fit
    tunings: dict[str, Tuning]  # by move, and under "wide" the explorer's on a wide sphere
    trials: dict[str, Array]  # for each finalist, a row from `efficiency.measure` a variant
    num_steps: Any
    num_evaluations: Any


def first_progress(plan: Plan, x: Array, logdensity: Array) -> Progress:
    xp = namespace(x)
    tunings = {
        move.name: Tuning(*xp.asarray([move.first_step, QUARTER_CIRCLE, 32, 1], x.dtype))
        for move in plan.moves
    }
    tunings["wide"] = tunings[plan.explorer.name]
    trials = {move.name: xp.zeros((move.num_trials, 3), x.dtype) for move in plan.finalists}
    fit = first_fit(plan.family, x[0])
    return Progress(x, logdensity, fit, tunings, trials, xp.zeros((), int), xp.zeros((), int))


def phases(plan: Plan, programs: Programs) -> list[tuple[Callable[[Any, Progress], Progress], int]]:
    """Each kind of stage, as a function of (index, progress), and how many there are of it."""
    listed = [
        (functools.partial(_learn, plan, programs), len(plan.windows)),
        (functools.partial(_settle, plan, programs), int(plan.settling_steps > 0)),
    ]
    for move in plan.finalists if plan.trial_steps else ():
        listed += [
            (functools.partial(_settle_wide, plan, programs), int(bool(move.wide_variants))),
            (functools.partial(_try, plan, programs, move), move.num_trials),
        ]
    return [(stage, count) for stage, count in listed if count]


def _move(
    programs: Programs,
    at: Progress,
    move: Move,
    tuning: Tuning,
    steps: Any,
    gain: Any,
    repeats: Any = 1,
) -> tuple[Progress, Tuning, Trace, Any]:
    """Take about ``steps * repeats`` steps, thinned to fit the buffer; also count the draws."""
    xp, setting = namespace(at.x), Setting(move, widen(at.fit.projection, tuning.width), tuning)
    thin = xp.maximum(-(-steps // buffer_rows(*at.x.shape)), 1)
    span = Span(at.num_steps, steps // thin, thin * repeats)
    states = programs.seat(setting, at.x, at.logdensity)
    seating = 0 if states.gradient is None else len(at.x)
    tuning, states, trace = programs.advance(setting, states, WARMUP, span, gain)
    at = at._replace(
        x=states.position,
        logdensity=states.logdensity,
        num_steps=at.num_steps + steps * repeats,
        num_evaluations=at.num_evaluations + seating + trace.info.num_evaluations.sum(),
    )
    return at, tuning, trace, span.num_draws


def _learn(plan: Plan, programs: Programs, index: Any, at: Progress) -> Progress:
    """One window: explore under the present projection, then refit it."""
    xp, move, (num_chains, dimension) = namespace(at.x), plan.explorer, at.x.shape
    steps = xp.asarray(plan.windows)[index]
    maturity = (index + 1) / len(plan.windows)
    is_early = xp.asarray(maturity < 0.7)
    tuning, repeats = at.tunings[move.name], 1
    if move is HAMILTONIAN:
        # Slice steps free a chain that the pooled step size does not suit, and find walls.
        prelude = xp.maximum(steps // 8, 2)
        at, _, probe, _ = _move(programs, at, SLICE, tuning, prelude, 0)
        steps = steps - prelude
        tuning = tuning._replace(max_steps=xp.where(is_early, 32, MAX_LEAPFROG_STEPS))
        # Walls keep trajectories short and cheap, and then it takes many to cross the target.
        repeats = xp.clip(xp.round((QUARTER_CIRCLE / tuning.length) ** 2), 1, 16).astype(int)
    gain = xp.where(is_early, 0.7, 0.3) / repeats
    at, tuning, trace, count = _move(programs, at, move, tuning, steps, gain, repeats)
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


def _settle(plan: Plan, programs: Programs, _: Any, at: Progress) -> Progress:
    """Tune the step on the projection that is now frozen: quickly, and then finely."""
    move = plan.explorer if plan.explorer is HAMILTONIAN else plan.finalists[-1]
    xp, tuning = namespace(at.x), at.tunings[move.name]
    tuning = tuning._replace(max_steps=xp.full_like(tuning.step, MAX_LEAPFROG_STEPS))
    return _tune(programs, at, move, move.name, tuning, plan.settling_steps)


def _tune(
    programs: Programs, at: Progress, move: Move, label: str, tuning: Tuning, steps: int
) -> Progress:
    for count, gain in ((steps // 3, 0.4), (steps - steps // 3, 0.08)):
        at, tuning, _, _ = _move(programs, at, move, tuning, count, gain)
    return at._replace(tunings={**at.tunings, label: tuning})


def _may_widen(plan: Plan, at: Progress) -> Array:
    """A wide sphere cannot beat a fitted one that a single leapfrog step nearly crosses."""
    return (at.tunings[plan.explorer.name].step < 1.45) & (plan.family.scale != "none")


def _settle_wide(plan: Plan, programs: Programs, _: Any, at: Progress) -> Progress:
    """Tune the step on a wide sphere, from the fitted one's."""
    move, steps = plan.explorer, plan.trial_steps
    tuning = at.tunings[move.name]
    tuning = tuning._replace(width=WIDTH * tuning.width)

    def tuned() -> Progress:
        moved = _tune(programs, at, move, "wide", tuning, steps)
        # A small step means curvature, whose worst places so short a run has yet to meet.
        found = moved.tunings["wide"]
        margin = namespace(found).clip((found.step / 0.6) ** 0.8, 0.55, 1)
        return moved._replace(
            tunings={**moved.tunings, "wide": found._replace(step=margin * found.step)}
        )

    return cond(_may_widen(plan, at), tuned, lambda: at._replace(num_steps=at.num_steps + steps))


def variant(move: Move, at: Progress, index: Any) -> Tuning:
    """The tuning that trial number ``index`` of ``move`` measures."""
    xp = namespace(at.tunings, index)
    tuning = select(index < len(move.variants), at.tunings[move.name], at.tunings["wide"])
    step, length = xp.asarray(move.variants + move.wide_variants, tuning.step.dtype)[index]
    return tuning._replace(step=tuning.step * step, length=tuning.length * length)


def _try(plan: Plan, programs: Programs, move: Move, index: Any, at: Progress) -> Progress:
    """Measure one variant of a finalist."""
    xp, steps = namespace(at.x), min(plan.trial_steps, buffer_rows(*at.x.shape))

    def measured() -> Progress:
        moved, _, trace, _ = _move(programs, at, move, variant(move, at, index), steps, 0)
        row = efficiency.measure(jax.tree.map(lambda leaf: leaf[:, :steps], trace))
        is_this = xp.arange(move.num_trials)[:, None] == index
        trials = xp.where(is_this, row.astype(at.x.dtype), at.trials[move.name])
        return moved._replace(trials={**at.trials, move.name: trials})

    is_wanted = (index < len(move.variants)) | _may_widen(plan, at)
    return cond(is_wanted, measured, lambda: at._replace(num_steps=at.num_steps + steps))
