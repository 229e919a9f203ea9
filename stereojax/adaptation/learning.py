"""One window of learning, and whether there should be another."""

from collections.abc import Iterator

from stereojax.adaptation import selection
from stereojax.adaptation.budget import Budget
from stereojax.adaptation.comparison import log_evaluations
from stereojax.adaptation.exploring import explore
from stereojax.adaptation.plan import Plan
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.refit import Material, Selection, first_selection, with_selected
from stereojax.adaptation.settings import (
    ENOUGH_DRAWS,
    FLAT,
    HIDDEN_GAIN,
    LARGE_GAIN,
    MOST_EARLY_WINDOWS,
    NOISE,
    ROUGH,
    VERY_ROUGH,
)
from stereojax.adaptation.state import Schedule, Stage, WarmupState
from stereojax.adaptation.window import Window
from stereojax.fitting.family import learner_of
from stereojax.fitting.fit import Fit, with_probed_tail
from stereojax.probe.tails import NUM_RAYS


def learn(problem: Problem, state: WarmupState) -> Iterator[WarmupState]:
    """Explore under the present projection, and then refit it."""
    plan, before, gain = problem.plan, state.budget, 0.0
    state, window = explore(problem, state)
    yield state
    if plan.family.scale != "none":
        state, gain = _refitted(problem, state, window, before)
    schedule = next_schedule(plan, state.schedule, state.fit, gain)
    yield state._replace(schedule=schedule, stage=stage_after(plan, schedule))


def stage_after(plan: Plan, schedule: Schedule) -> Stage:
    is_over = schedule.is_learned or plan.is_over(schedule.num_windows)
    return Stage.SEARCH if is_over else Stage.LEARN


def _refitted(
    problem: Problem, state: WarmupState, window: Window, before: Budget
) -> tuple[WarmupState, float]:
    """Also the gain."""
    plan, material = problem.plan, Material.of(problem, state, window)
    found = selection.improved(material, first_selection(material, state))
    price = found.budget.own_work - before.own_work
    if not (window.is_early or found.budget.is_worth(price, found.gain)):
        found = found._replace(budget=found.budget.in_vain(before))
    is_ending = plan.is_over(state.schedule.num_windows + 2)

    def would_stop(found: Selection) -> bool:
        return plan.is_adaptive and is_done(plan, with_selected(state, found), found.gain, price)

    is_learned = False
    if is_ending or would_stop(found):
        found = selection.pruned(material, selection.improved(material, found, is_final=True))
        is_learned = would_stop(found)
    new = with_selected(state, found)._replace(
        schedule=state.schedule._replace(is_learned=is_learned)
    )
    # Each stride of a probe waits for the device, and a like fit has the same tail.
    has_changed = found.gain > LARGE_GAIN or new.fit.by_name.keys() != state.fit.by_name.keys()
    if has_changed or is_ending or is_learned:
        rays = window.training.outermost(NUM_RAYS)
        fit, tails = with_probed_tail(problem.target, new.fit, new.tails, rays)
        new = new._replace(fit=fit, tails=tails)
    return new, found.gain


def next_schedule(plan: Plan, schedule: Schedule, fit: Fit, gain: float) -> Schedule:
    """After a window. A short one is repeated while the fit, and not its length, is the limit."""
    count, place = schedule.num_windows + 1, schedule.place
    is_in_bulk = any(learner_of(layer).has_start for layer in fit.learned)
    is_far = fit.roughness > ROUGH and count < MOST_EARLY_WINDOWS and not is_in_bulk
    is_wanted = gain > LARGE_GAIN or is_far or _is_flat(fit)  # the last, to confirm it
    if not (plan.is_adaptive and place < plan.num_early and is_wanted):
        place = min(place + 1, len(plan.windows) - 1)
    return schedule._replace(num_windows=count, place=place, gain=gain)


def _is_flat(fit: Fit) -> bool:
    return fit.roughness < FLAT and fit.num_draws >= ENOUGH_DRAWS


def is_done(plan: Plan, state: WarmupState, gain: float, price: float) -> bool:
    """Whether another window would cost more than it could save. The last one cost ``price``."""
    fit, schedule, budget = state.fit, state.schedule, state.budget
    if _is_flat(fit) and schedule.num_windows:
        return True
    if schedule.place < plan.num_early:
        return False
    if state.is_stuck(plan):
        return gain < LARGE_GAIN
    if gain < LARGE_GAIN and not budget.may_idle(price):
        return True
    potential, (length, *later) = log_evaluations(fit.roughness), plan.windows[schedule.place :]
    expected = min((gain + min(schedule.gain, LARGE_GAIN)) / 2 - NOISE, potential)
    # More rounds, or more draws, gain a little that noise may hide; least where nothing fits.
    if learner := fit.incremental_learner:
        hidden = learner.incremental.later_credit * min(potential, log_evaluations(ROUGH))
        expected = max(expected, hidden / state.memory[learner.name].num_rounds)
    elif later:
        hidden = HIDDEN_GAIN * (potential if fit.roughness < VERY_ROUGH else 1)
        expected = max(expected, hidden, NOISE)
    more_steps = (later[0] - length if later else 0) * len(state.chains.x)
    return expected < NOISE or not budget.is_worth(price + more_steps * budget.step_price, expected)
