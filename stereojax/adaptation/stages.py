"""What the stages of warm-up share. Each is a pure function from one `Progress` to the next."""

from typing import Any, NamedTuple

from jax import Array

from stereojax._staging import namespace
from stereojax.adaptation.moves import (
    QUARTER_CIRCLE,
    Move,
    Setting,
    Tuning,
)
from stereojax.adaptation.plan import Plan
from stereojax.adaptation.programs import WARMUP, Programs, buffer_rows
from stereojax.adaptation.refit import Fit, first_fit
from stereojax.adaptation.widen import widen
from stereojax.kernels.chains import Span, Trace


class Progress(NamedTuple):
    """All that warm-up carries between stages. Its shapes never change."""

    x: Array
    logdensity: Array
    fit: Fit
    tunings: dict[str, Tuning]  # by move, and under "wide" the explorer's on a wide sphere
    trials: dict[str, Array]  # by finalist, a row a variant: `efficiency.measure`, then its merit
    num_steps: Any
    num_evaluations: Any


def first_progress(plan: Plan, x: Array, logdensity: Array) -> Progress:
    xp = namespace(x)
    tunings = {
        move.name: Tuning(*xp.asarray([move.first_step, QUARTER_CIRCLE, 32, 1], x.dtype))
        for move in plan.moves
    }
    tunings["wide"] = tunings[plan.explorer.name]
    trials = {move.name: xp.zeros((move.num_trials, 4), x.dtype) for move in plan.finalists}
    fit = first_fit(plan.family, x[0])
    return Progress(x, logdensity, fit, tunings, trials, xp.zeros((), int), xp.zeros((), int))


def take_steps(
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
