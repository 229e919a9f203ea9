"""Gather a window's draws, with whichever move explores for the least work."""

import functools

import jax

from stereojax.adaptation import settings
from stereojax.adaptation.state import Progress
from stereojax.adaptation.tuning import efficiency
from stereojax.adaptation.tuning.moves import HAMILTONIAN, SLICE, exploring_options
from stereojax.adaptation.window import Window, make_window
from stereojax.modes.decisions import have_left, in_own_mode

_KEPT, _KEPT_NUMBERS = 512, 2**17  # draws that describe a mode to the search, and numbers in them


def explore(at: Progress) -> Window:
    plan = at.problem.plan
    steps, is_early = plan.windows[at.stage], at.stage < plan.num_early
    (tuning, gain, repeats), is_stuck = exploring_options(at.tuning, is_early), False
    if plan.explorer is not HAMILTONIAN:
        taken = probe = at.take_steps(plan.explorer, tuning, steps, gain=gain)
    else:
        # Slice steps free a chain that the pooled step size does not suit, and find walls.
        first = max(steps // 8, 2)
        probe = at.take_steps(SLICE, tuning, first)
        if count := _slice_repeats(at, float(probe.trace.info.num_evaluations[:, :first].mean())):
            taken = at.take_steps(SLICE, tuning, steps - first, repeats=count, states=probe.states)
        else:
            at.setting(HAMILTONIAN, tuning, spare=at.compiled[SLICE.name])
            at.slice_work = 0
            taken = at.take_steps(HAMILTONIAN, tuning, steps - first, gain=gain, repeats=repeats)
            trace = jax.tree.map(lambda x: x[:, : taken.num_draws], taken.trace)
            is_stuck = not is_early and efficiency.measure(trace).share < settings.STUCK
    at.tuning, at.stuck_windows = taken.tuning, at.stuck_windows + 1 if is_stuck else 0
    info, left = probe.trace.info, functools.partial(have_left, at)
    window = make_window(at.problem, taken, info, at.scales, at.num_windows, is_early, left)
    window = in_own_mode(at, window)
    if at.problem.may_search:
        at.draws = window.training.thinned(min(_KEPT, _KEPT_NUMBERS // len(at.scales) + 32))
    at.chains, at.scales = window.chains, window.scales
    at.was_moved = at.was_moved | window.was_moved
    at.charge(window.num_evaluations)
    return window


def _slice_repeats(at: Progress, tries: float) -> int:
    """The slice steps that stand in for one trajectory; 0 once HMC is worth compiling."""
    plan = at.problem.plan
    if SLICE not in plan.finalists:
        return 0
    # Each further try halves a slice step's angle, and more steps must make up for that.
    repeats = round(2 ** min(tries - settings.EASY_SLICE, 8))
    if repeats <= 1 or at.num_windows < settings.SLICE_WINDOWS:
        return 1
    evaluations = plan.windows[at.stage] * len(at.chains.x) * repeats * tries
    at.slice_work += evaluations * at.problem.prices.evaluation(at.fit.projection)
    if repeats > settings.MOST_REPEATS and at.stage >= plan.num_early:
        return 0  # the late windows must mix, and the trials would compile HMC anyway
    is_cheaper = at.slice_work < at.program_price(HAMILTONIAN, at.fit.learned)
    return min(repeats, settings.MOST_REPEATS) if is_cheaper else 0
