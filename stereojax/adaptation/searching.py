"""Between two modes' windows: keep the one that was learned, and move the chains to the next."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from stereojax.adaptation.plan import num_superchains
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.state import Stage, WarmupState, first_state
from stereojax.density.target import Evaluate, Ledger
from stereojax.modes.decisions import after_learning, look_for_another
from stereojax.modes.queue import Search, Status
from stereojax.modes.scope import Scope


def scope_of(problem: Problem, state: WarmupState) -> Scope:
    request, programs, prices = problem.request, problem.programs, problem.prices
    layout, tally = programs.density.layout, state.search.tally
    landscape = problem.landscape([*np.asarray(programs.seeds[0, 0]), tally.num_learned])
    calls = Ledger(tally.calls)

    def counted(evaluate: Evaluate, x: Any) -> tuple[Any, Any]:
        calls.count += 1
        return evaluate(x)

    return Scope(
        dataclasses.replace(landscape, target=landscape.target.through(counted)),
        request.prior and (lambda seed, count: layout.flatten(request.prior(seed, count))),  # type: ignore[misc]
        problem.is_logit,
        problem.is_harmless,
        request.search,
        prices.evaluation(None, programs.has_gradient),
        state.budget.work,
        state.budget.work_to_come,
        problem.ledger.count - tally.evaluations,
        calls,
    )


def with_search(problem: Problem, state: WarmupState, scope: Scope, search: Search) -> WarmupState:
    """The search keeps its own account of its evaluations' work."""
    return state._replace(search=scope.charged(search), budget=state.budget.charged(problem, 0))


def starts_in_current_mode(scope: Scope, search: Search, count: int) -> Any:
    return scope.landscape.positions(scope.landscape.scatter(search.current, count))


def search_for_modes(problem: Problem, state: WarmupState) -> Iterator[WarmupState]:
    if state.draws is None:
        yield end_search(problem, state)
        return
    scope, x = scope_of(problem, state), state.chains.x
    work = state.budget.own_work
    kept = after_learning(scope, state.search, state.fit, state.tuning, x, state.draws)
    yield with_search(problem, state, scope, kept := kept.counted(work=work, mode_work=work))
    for search in look_for_another(scope, kept):
        yield with_search(problem, state, scope, search)
    if search.current is None:
        yield end_search(problem, with_search(problem, state, scope, search))
    else:
        x = starts_in_current_mode(scope, search, len(x))
        yield _restarted(problem, with_search(problem, state, scope, search), x)


def _restarted(problem: Problem, state: WarmupState, x: Any) -> WarmupState:
    """In another mode. The programs stay, and so does what they cost."""
    first = first_state(problem, state.chains.moved_to(x, problem.target))
    budget = state.budget._replace(work=state.budget.overhead, idle=0, step_price=0)
    return first._replace(budget=budget, search=state.search).noting(
        warm_starts=state.notes.warm_starts
    )


def end_search(problem: Problem, state: WarmupState) -> WarmupState:
    """Share the chains among the modes that have spheres, wherever the search has come to."""
    search, budget = state.search, state.budget
    state = state._replace(stage=Stage.CHOOSE, search=search._replace(is_over=True))
    if search.is_over or not search.modes or (search.tally.num_learned < 2 and not search.current):
        return state
    # If there is a current one, time ran out while its sphere was being learned.
    search = state.search.marked(Status.WAITING, filter(None, [search.current]))
    if search.is_several:  # their kernels are other programs
        budget = budget._replace(compiled={}, hosted={})
    return state._replace(
        chains=state.chains.moved_to(_in_proportion(problem, search), problem.target),
        fit=search.modes[0].fit,
        tuning=search.modes[0].tuning,
        budget=budget._replace(work=budget.overhead + search.tally.work, share=1),
        schedule=state.schedule._replace(is_learned=True, stuck_windows=0),
        search=search,
    )


def _in_proportion(problem: Problem, search: Search) -> Any:
    """Positions for all chains. Those that share a start share a mode, for the nested R-hat."""
    groups = num_superchains(problem.num_chains)
    levels = (np.arange(problem.programs.num_chains) % groups + 0.5) / groups
    modes = np.searchsorted(np.cumsum(np.exp(search.log_weights))[:-1], levels)
    return np.array([search.modes[mode].positions[chain] for chain, mode in enumerate(modes)])


def positions_without_spheres(problem: Problem, search: Search) -> Any:
    """Where climbs ended, for the checks to weigh against the final draws."""
    new, doubtful = search.points(Status.NEW), search.points(Status.DOUBTFUL)
    points = [*new, *doubtful[::-1], *(each.point for each in search.maxima)]
    return problem.landscape(0).positions(np.reshape(points, (-1, problem.prices.dimension)))
