"""Check an earlier call's fit against this density, and update it if that is enough."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stereojax.adaptation.comparison import log_evaluations, misfit
from stereojax.adaptation.exploring import explore
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.refit import Material, first_selection, with_selected
from stereojax.adaptation.selection import renewed
from stereojax.adaptation.settings import LARGE_GAIN
from stereojax.adaptation.starts.cold import Start, off_the_peak
from stereojax.adaptation.starts.earlier import Earlier, usable_fits
from stereojax.adaptation.state import WarmStart, WarmupState
from stereojax.adaptation.window import Window
from stereojax.density.flat import finite_or_impossible
from stereojax.fitting.family import learner_of
from stereojax.fitting.fit import Fit, with_probed_tail
from stereojax.fitting.learner import Memory
from stereojax.geometry.layer import preimage_of
from stereojax.geometry.mixture import Mixture
from stereojax.modes.queue import Status
from stereojax.probe.tails import NUM_RAYS

_PLACES = 0, 3, 4  # in the plan: a short window to reach the bulk, and two with `ENOUGH_DRAWS`
_NUM_POINTS, _CLEARLY = 64, 0.5  # nats, which a shift of one standard deviation costs


def with_start(state: WarmupState, start: Start) -> WarmupState:
    """Each learner remembers its layer as if it had just fitted it."""
    learners = ((learner_of(layer), layer) for layer in start.fit.learned)
    memory = {each.name: each.remember(Memory(), layer, False) for each, layer in learners}
    return state._replace(chains=start.chains, fit=start.fit, tails=start.tails, memory=memory)


def started_warm(problem: Problem, state: WarmupState, earlier: Earlier) -> Iterator[WarmupState]:
    """The last state notes what became of the fit. One that is given up has only cost some work.

    The chains have climbed from their own starts, so they do not depend on that fit.
    """
    x = state.chains.x
    if not (fits := usable_fits(earlier, problem.plan.family, x[0])):
        yield _noting(state, WarmStart.UNUSABLE)
        return
    if len(fits) > 1 and problem.may_search and not state.search.modes:
        ends = problem.landscape(0).points([fit.projection._centre(x[0]) for fit in fits])
        search = state.search.with_points(Status.NEW, ends[np.isfinite(ends).all(axis=1)])
        state = state._replace(search=search)
    volumes = [np.median(fit.projection._log_volume(x)) for fit in fits]
    fit = fits[np.argmin(np.nan_to_num(volumes, nan=np.inf))]
    moved = _recentred(problem, fit, x) if problem.plan.is_adaptive else None
    yield (new := _adopted(problem, state, moved or fit, earlier))
    if not problem.plan.is_adaptive:
        yield _noting(new, WarmStart.TAKEN)
        return
    outcome = WarmStart.UPDATED if moved else WarmStart.KEPT
    # No window renews a layer that has its own start, so more of them would not save it.
    is_fixed = any(learner_of(layer).has_start for layer in fit.learned)
    for place in _PLACES:
        new, window = explore(problem, new._replace(schedule=new.schedule._replace(place=place)))
        roughness = float(misfit(new.fit.projection, window.held_out).roughness)
        schedule = new.schedule._replace(num_windows=new.schedule.num_windows + 1)
        yield (new := new._replace(fit=new.fit._replace(roughness=roughness), schedule=schedule))
        # The first window is too short to show a small loss, and a fit to it must not stand.
        is_close = _loss(new.fit, fit) < (2 * LARGE_GAIN if window.is_early else LARGE_GAIN / 2)
        if outcome != WarmStart.KEPT or not is_close:
            yield (new := _updated(problem, new, window, fit))
            outcome = WarmStart.UPDATED
        if not window.is_early and _loss(new.fit, fit) < LARGE_GAIN:
            yield _noting(new._replace(schedule=schedule._replace(is_learned=True)), outcome)
            return
        if is_fixed and _loss(new.fit, fit) > (2 if window.is_early else 1) * LARGE_GAIN:
            break
    spent = new.budget._replace(compiled=state.budget.compiled, hosted=state.budget.hosted)
    yield _noting(state._replace(budget=spent), WarmStart.GIVEN_UP)


def _noting(state: WarmupState, outcome: WarmStart) -> WarmupState:
    return state.noting(warm_starts=(*state.notes.warm_starts, outcome))


def _recentred(problem: Problem, fit: Fit, x: Any) -> Fit | None:
    """With its centre at the chains, if its uniform points then have clearly more density.

    New data mostly move a posterior, and steps crawl on a sphere that lies beside it.
    """
    loc = np.median(preimage_of(fit.projection.layers, x), axis=0).astype(x.dtype)
    moved = fit._replace(sphere=fit.sphere.replace(loc=loc))

    def height(fit: Fit) -> Any:
        sphere = Mixture.around(fit.projection)
        points, log_volumes = sphere.draw(np.random.default_rng(0), _NUM_POINTS, x[0])
        return np.median(finite_or_impossible(problem.target(points)[0] + log_volumes))

    return moved if height(moved) > height(fit) + _CLEARLY else None


def _adopted(problem: Problem, state: WarmupState, fit: Fit, earlier: Earlier) -> WarmupState:
    target, budget = problem.target, state.budget
    start = Start(
        state.chains, *with_probed_tail(target, fit, state.tails, state.chains.x[:NUM_RAYS])
    )
    # The earlier call's programs are free, and a series of refits compiles as one long call would.
    if not budget.hosted:
        learners = problem.plan.family.learners
        allowed = {x.name for x in learners if not x.has_start or x.name in fit.by_name}
        compiled = {move: sorted(allowed & {*layers}) for move, layers in earlier.compiled.items()}
        budget = budget._replace(compiled=compiled, hosted=earlier.hosted)
    return with_start(state, off_the_peak(target, start))._replace(budget=budget)


def _updated(problem: Problem, state: WarmupState, window: Window, earlier: Fit) -> WarmupState:
    """The same layers again. An incremental one is slow and freezes the others, so it may go."""

    def renew(state: WarmupState, fit: Fit) -> WarmupState:
        material = Material.of(problem, state._replace(fit=fit), window)
        return with_selected(state, renewed(material, first_selection(material, state)))

    fit, is_enough = state.fit, False
    if fit.incremental_learner:
        others = tuple(layer for layer in fit.learned if not learner_of(layer).incremental)
        state = renew(state, fit._replace(learned=others))
        is_enough = _loss(state.fit, earlier) < LARGE_GAIN and not window.is_early
    state = state if is_enough else renew(state, fit)
    rays = window.training.outermost(NUM_RAYS)
    fit, tails = with_probed_tail(problem.target, state.fit, state.tails, rays)
    return state._replace(fit=fit, tails=tails)


def _loss(fit: Fit, earlier: Fit) -> float:
    return float(log_evaluations(fit.roughness) - log_evaluations(earlier.roughness))
