"""The host driver: warm-up in plain Python, for `sample` and for a plain call of `warmup`."""

import math
from collections.abc import Callable

from stereojax.adaptation.comparison import log_evaluations
from stereojax.adaptation.exploring import explore
from stereojax.adaptation.selection import Selection
from stereojax.adaptation.settings import (
    ENOUGH_DRAWS,
    FLAT,
    FLOW_GAIN,
    HIDDEN_GAIN,
    LEAP,
    MOST_EARLY_WINDOWS,
    NOISE,
    ROUGH,
    VERY_ROUGH,
)
from stereojax.adaptation.starts.cold import arrive, first_fit
from stereojax.adaptation.starts.warm import goes_on_from
from stereojax.adaptation.state import Progress
from stereojax.adaptation.tuning.trials import choose_kernel, guess_kernel
from stereojax.adaptation.window import Window
from stereojax.core.blas import host_numerics
from stereojax.engine.programs import OutOfTimeError
from stereojax.modes.decisions import end_search, next_mode
from stereojax.probe.tails import NUM_RAYS


@host_numerics()
def drive(
    at: Progress,
    after_stage: Callable[[Progress], None] = lambda at: None,
    deadline: float = math.inf,
    ends_a_stage: bool = False,
) -> None:
    """Take warm-up from wherever it is to its end, or to a time of `time.monotonic`.

    With ``ends_a_stage`` the first stage has no deadline, so that a saved run always gets further.
    """
    problem = at.problem
    timed = problem._replace(programs=problem.programs._replace(deadline=deadline))

    def between_stages(at: Progress) -> None:
        at.problem = problem
        after_stage(at)
        at.problem = timed

    at.problem = problem if ends_a_stage else timed
    try:
        _run_stages(at, between_stages)
    except OutOfTimeError:
        at.is_cut_short = at.has_arrived = at.is_learned = True
    at.problem = problem
    if at.kernel is None:
        end_search(at)
        guess_kernel(at)
        after_stage(at)


def _run_stages(at: Progress, after_stage: Callable[[Progress], None]) -> None:
    plan, earlier = at.problem.plan, at.problem.request.earlier
    while not at.found.is_over:  # once for each mode
        if not at.has_arrived:
            sizes = arrive(at)
            if not (earlier and goes_on_from(at, earlier)):
                first_fit(at, sizes)
            after_stage(at)
        while not at.is_learned and not plan.is_over(at.num_windows):
            _learn(at)
            after_stage(at)
        next_mode(at)
        after_stage(at)
    if at.kernel is None:
        choose_kernel(at)
        after_stage(at)


def _learn(at: Progress) -> None:
    """One window: explore under the present projection, and then refit it."""
    plan, work_before, layers_before = at.problem.plan, at.work, set(at.fit.learned)
    window, gain = explore(at), 0.0
    if plan.family.scale != "none":
        selection = Selection(at, window)
        selection.improve()
        price, is_ending = at.work - work_before, plan.is_over(at.num_windows + 2)
        if is_ending or (plan.is_adaptive and _is_done(at, window, selection.gain, price)):
            selection.improve(is_final=True)
            selection.prune()
            at.is_learned = plan.is_adaptive and _is_done(at, window, selection.gain, price)
        gain = selection.gain
        # Each stride of a probe waits for the device, and a like fit has the same tail.
        if gain > LEAP or set(at.fit.learned) != layers_before or is_ending or at.is_learned:
            at.probe_tail(window.training.outermost(NUM_RAYS))
    at.gain, at.num_windows = gain, at.num_windows + 1
    # Short windows are repeated while the projection, and not their length, is the limit;
    # and to confirm a flat fit.
    is_far = at.roughness > ROUGH and at.num_windows < MOST_EARLY_WINDOWS
    is_far &= "field" not in at.fit.learned  # whose start has brought the chains to the bulk
    if not (plan.is_adaptive and window.is_early and (gain > LEAP or is_far or _is_flat(at))):
        at.stage = min(at.stage + 1, len(plan.windows) - 1)


def _is_flat(at: Progress) -> bool:
    return at.roughness < FLAT and at.fit.num_draws >= ENOUGH_DRAWS


def _is_done(at: Progress, window: Window, gain: float, price: float) -> bool:
    """Whether another window would cost more than it could save. The last one cost ``price``."""
    if _is_flat(at) and at.num_windows:
        return True
    if window.is_early:
        return False
    if at.is_stuck:
        return gain < LEAP
    windows, potential = at.problem.plan.windows, log_evaluations(at.roughness)
    expected = min((gain + min(at.gain, LEAP)) / 2 - NOISE, potential)
    longer = windows[min(at.stage + 1, len(windows) - 1)] - windows[at.stage]
    # More training, or more draws, gain a little that noise may hide; least where nothing fits.
    if "flow" in at.fit.learned:
        expected = max(
            expected, FLOW_GAIN * min(potential, log_evaluations(ROUGH)) / at.flow_rounds
        )
    elif at.stage + 1 < len(windows):
        hidden = HIDDEN_GAIN * (potential if at.roughness < VERY_ROUGH else 1)
        expected = max(expected, hidden, NOISE)
    return expected < NOISE or not at.pays(
        price + longer * len(at.chains.x) * at.step_price, expected
    )
