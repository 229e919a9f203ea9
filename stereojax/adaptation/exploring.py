"""Gather a window's draws, with whichever move explores for the least work."""

import functools

import jax
import numpy as np

from stereojax.adaptation import settings
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.state import WarmupState
from stereojax.adaptation.steps import take_steps
from stereojax.adaptation.tuning import efficiency
from stereojax.adaptation.tuning.moves import HAMILTONIAN, SLICE, exploring_options
from stereojax.adaptation.window import Window, has_met_walls, make_window
from stereojax.core.pytree import select
from stereojax.engine.programs import Steps
from stereojax.modes.membership import have_left, is_elsewhere
from stereojax.modes.queue import Search
from stereojax.probe.landscape import Landscape

_KEPT, _KEPT_NUMBERS = 512, 2**17  # draws that describe a mode to the search, and numbers in them


def explore(problem: Problem, state: WarmupState) -> tuple[WarmupState, Window]:
    index, is_early = state.schedule.num_windows, state.schedule.place < problem.plan.num_early
    landscape, search = problem.landscape(0), state.search
    if search.current and search.current.is_distinct:  # chains would soon be lost to its neighbours
        problem = problem.barring(functools.partial(is_elsewhere, landscape, search))
    state, taken, first = _moved(problem, state, is_early)
    left = functools.partial(have_left, landscape, search)
    window = make_window(problem, taken, first.trace.info, state.scales, index, is_early, left)
    window = in_own_mode(landscape, search, window)
    count = min(_KEPT, _KEPT_NUMBERS // len(state.scales) + 32)
    state = state.noting(was_moved=state.notes.was_moved | window.was_moved)._replace(
        chains=window.chains,
        tuning=taken.tuning,
        scales=window.scales,
        budget=state.budget.charged(problem),
        draws=window.training.thinned(count) if problem.may_search else None,
    )
    return state, window


def _moved(
    problem: Problem, state: WarmupState, is_early: bool
) -> tuple[WarmupState, Steps, Steps]:
    """Also the window's steps, and its first ones, which would have met any wall."""
    plan, steps = problem.plan, problem.plan.windows[state.schedule.place]
    tuning, gain, repeats = exploring_options(state.tuning, is_early)
    if plan.explorer is not HAMILTONIAN:
        state, taken = take_steps(problem, state, plan.explorer, tuning, steps, gain=gain)
        return state, taken, taken
    # Slice steps free a chain that the pooled step size does not suit, and find walls.
    count = max(steps // 8, 2)
    state, first = take_steps(problem, state, SLICE, tuning, count)
    tries, steps = float(first.trace.info.num_evaluations[:, :count].mean()), steps - count
    if state.is_unfinished and not (has_met_walls(first.trace.info) or state.search.modes):
        # Only long, fine trajectories enter the tails that the fit has yet to learn.
        # But they would end at a wall, or in another mode.
        state, tuned = take_steps(problem, state, HAMILTONIAN, tuning, count, gain=gain)
        is_short = HAMILTONIAN.evaluations(tuned.tuning) <= settings.TRIAL_EVALUATIONS / 2
        thorough = tuned.tuning.scaled(0.5, 2) if is_short else tuned.tuning
        state, taken = take_steps(problem, state, HAMILTONIAN, thorough, steps)
        taken, share = taken._replace(tuning=tuned.tuning), np.nan
    elif slices := slice_repeats(problem, state, tries):
        state, taken = take_steps(
            problem, state, SLICE, tuning, steps, repeats=slices, states=first.states
        )
        share = settings.GOOD_ESS_A_STEP  # as HMC would have, on so fair a sphere
    else:
        state, taken = take_steps(
            problem, state, HAMILTONIAN, tuning, steps, gain=gain, repeats=repeats
        )
        trace = jax.tree.map(lambda x: x[:, : taken.num_draws], taken.trace)
        share = np.nan if is_early else efficiency.measure(trace).share
    num_stuck = state.schedule.stuck_windows + 1 if share < settings.STUCK else 0
    is_mixing = share > settings.LOW_ESS_A_STEP
    schedule = state.schedule._replace(stuck_windows=num_stuck, is_mixing=is_mixing)
    return state._replace(schedule=schedule), taken, first


def slice_repeats(problem: Problem, state: WarmupState, tries: float) -> int:
    """The slice steps that stand in for one trajectory; 0 if that is the cheaper."""
    if SLICE not in problem.plan.finalists:
        return 0
    # Each further try halves a slice step's angle, and more steps must make up for that.
    repeats = round(2 ** min(tries - settings.EASY_SLICE, 8))
    if repeats <= 1 or state.schedule.num_windows < settings.SLICE_WINDOWS:
        return 1
    return repeats if repeats <= settings.MOST_REPEATS else 0


def in_own_mode(landscape: Landscape, search: Search, window: Window) -> Window:
    """A window without its visits to other modes, which a fit would grow to cover."""
    if search.current is None or not (search.modes or search.distinct):
        return window
    has_left = functools.partial(is_elsewhere, landscape, search)
    clouds, chains = (window.training, window.held_out), window.chains
    training, held_out = (each.rows(~has_left(*each[:2])) for each in clouds)
    if min(len(training.draws), len(held_out.draws)) < settings.MIN_CHAINS:
        return window
    spare = training.rows(np.linspace(0, len(training.draws) - 1, len(chains.x)).astype(int))
    x, logdensity = select(has_left(*chains[:2]), spare[:2], chains[:2])
    chains = chains._replace(x=x, logdensity=logdensity)
    return window._replace(training=training, held_out=held_out, chains=chains)
