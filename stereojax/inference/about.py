"""What a result keeps of its warm-up."""

from typing import Any

import numpy as np

from stereojax.adaptation.outcome import Tuned
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.reason import CUT_SHORT, describe_search, left_out
from stereojax.adaptation.state import WarmStart, WarmupState
from stereojax.checks.finding import Kind
from stereojax.checks.tail_index import measure_tails
from stereojax.core.blas import host_numerics
from stereojax.geometry.switch import settle
from stereojax.inference.recorder import Recorder
from stereojax.modes.decisions import least_basin
from stereojax.probe.tails import NUM_RAYS


def about_warm_up(
    problem: Problem, state: WarmupState, tuned: Tuned, recorder: Recorder
) -> dict[str, Any]:
    """Fields of the `Result`."""
    projection: Any = tuned.kernel.projection
    outermost, rays = projection, np.asarray(state.chains.x[:NUM_RAYS])
    if state.search.is_several:  # from inside a slab, its plateau would look like an endless tail
        widest = max(
            state.search.modes, key=lambda mode: mode.log_mass - mode.draws.logdensity.mean()
        )
        outermost, rays = settle(widest.fit.projection), widest.positions[:NUM_RAYS]
    if problem.bounds is not None:  # a circle has no tail
        rays = np.where(problem.bounds.is_periodic, rays[0], rays)
    return {
        "method": tuned.method,
        "reason": tuned.reason,
        "projection": projection,
        "fitted_projection": settle(state.fit.projection) if state.tuning.width > 1 else None,
        "tails": measure_tails(problem.target, outermost, rays),
        "num_warmup_evaluations": int(tuned.num_evaluations),
        "_search": _of_the_search(problem, state, recorder),
        "_warmup": {
            "roughness": _roughness(problem, state),
            "compiled": dict(state.budget.compiled),
            "hosted": dict(state.budget.hosted),
            "has_fit": not np.isnan(state.fit.roughness),
            "findings": [(Kind.CUT_SHORT, CUT_SHORT)] * state.notes.is_cut_short,
        },
    }


@host_numerics()
def _of_the_search(problem: Problem, state: WarmupState, recorder: Recorder) -> dict[str, Any]:
    search, projections = state.search, [fit.projection for fit in state.fits]
    centres = np.array([each._centre(state.chains.x[0]) for each in projections])
    return {
        "projections": list(map(settle, projections)) if search.is_several else None,
        "log_weights": search.log_weights.astype(centres.dtype) if search.is_several else None,
        "locations": recorder.kept_rows(centres),
        "effort": describe_search(problem, state),
        "least_basin": least_basin(search),
        "left_out": left_out(problem, state),
    }


def _roughness(problem: Problem, state: WarmupState) -> list[float]:
    """For an `Earlier`."""
    plan, notes, earlier = problem.plan, state.notes, problem.request.earlier
    is_over = plan.is_adaptive and state.schedule.is_learned
    is_over = is_over and not (notes.is_cut_short or state.is_stuck(plan))
    roughness = [float(np.nan_to_num(fit.roughness)) * is_over for fit in state.fits]
    if earlier and set(notes.warm_starts) <= {WarmStart.KEPT, WarmStart.UPDATED}:
        # Otherwise small losses would add up along a chain of refits.
        return [min(each, max(earlier.roughness) or each) for each in roughness]
    return roughness
