"""The first stage of warm-up: bring the chains to the bulk, and put a first sphere around them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stereojax.adaptation.learning import stage_after
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.searching import scope_of, starts_in_current_mode, with_search
from stereojax.adaptation.starts.cold import Start, from_curvature, from_layer, to_the_bulk
from stereojax.adaptation.starts.warm import started_warm, with_start
from stereojax.adaptation.state import WarmStart, WarmupState
from stereojax.engine.programs import Chains
from stereojax.modes.decisions import from_first_climbs
from stereojax.modes.queue import Status


def arrive(problem: Problem, state: WarmupState) -> Iterator[WarmupState]:
    sizes, is_cold = None, True
    if problem.score_cost and problem.plan.windows:
        state, sizes = _climbed(problem, state)
        yield state
    if earlier := problem.request.earlier:
        for later in started_warm(problem, state, earlier):
            yield (state := later)
        is_cold = state.notes.warm_starts[-1] in (WarmStart.GIVEN_UP, WarmStart.UNUSABLE)
    if is_cold:
        for later in _started_cold(problem, state, sizes):
            yield (state := later)
    yield state._replace(stage=stage_after(problem.plan, state.schedule))


def _climbed(problem: Problem, state: WarmupState) -> tuple[WarmupState, Any]:
    """Also the density's scales, inside the user's layers."""
    chains, own, sizes, scales = _in_the_bulk(problem, state, state.chains)
    if problem.may_search and state.search.current is None:
        state = state._replace(budget=state.budget.charged(problem))
        scope = scope_of(problem, state)
        search = from_first_climbs(scope, chains.x, problem.centres, sizes)
        x = search.current and starts_in_current_mode(scope, search, len(chains.x))
        state = with_search(problem, state, scope, search)
        if x is not None:
            chains, own, sizes, scales = _in_the_bulk(problem, state, chains._replace(x=x))
    share = 1 / (len(state.search.modes) + len(state.search.waiting) + 1)
    state = state._replace(budget=state.budget._replace(share=share))
    return state._replace(chains=chains, fit=state.fit._replace(own=own), scales=scales), sizes


def _in_the_bulk(problem: Problem, state: WarmupState, chains: Chains) -> tuple[Any, ...]:
    """Chains from a mode's Gaussian need no climb; and from a slab they would leave it."""
    mode, sizes = state.search.current, None
    if mode and (mode.gaussian.is_settled or mode.on_slab is not None):
        sizes = mode.gaussian.spreads.astype(chains.x.dtype)
    return to_the_bulk(problem, chains, state.fit.own, sizes)


def _started_cold(problem: Problem, state: WarmupState, sizes: Any) -> Iterator[WarmupState]:
    plan, start = problem.plan, Start(state.chains, state.fit, state.tails)
    if sizes is not None and plan.family.scale != "none":
        start = from_curvature(problem, start, sizes)
        yield (state := with_start(state, start))
        for learner in plan.family.learners:
            # Such a layer is in the model's structure, so the first mode has shown if there is one.
            is_possible = all(learner.name in mode.fit.by_name for mode in state.search.modes)
            if learner.has_start and is_possible and not start.fit.learned:
                before = start.chains.x
                # The user's starts may lie in another mode than the current one.
                origins = before if state.search.current else problem.centres
                start, started = from_layer(problem, start, learner, sizes, origins)
                if problem.may_search and np.any(
                    started.has_jumped
                ):  # it will weigh what they left
                    left = problem.landscape(0).points(before[started.has_jumped])
                    state = state._replace(search=state.search.with_points(Status.NEW, left))
                budget = state.budget.plus(started.work)
                budget = budget if started.layer else budget.in_vain(state.budget)
                state = with_start(state, start)._replace(budget=budget)
                was_moved = state.notes.was_moved | started.has_jumped
                yield (state := state.noting(was_moved=was_moved, limits=started.limits))
