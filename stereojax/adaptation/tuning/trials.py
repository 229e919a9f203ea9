"""Tune the kernels on the frozen projection, and choose the one with the least work for a draw."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax

from stereojax.adaptation import settings
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.state import Stage, WarmupState
from stereojax.adaptation.steps import take_steps
from stereojax.adaptation.tuning import efficiency
from stereojax.adaptation.tuning.moves import (
    BOUNCY,
    HAMILTONIAN,
    MAX_LEAPFROG_STEPS,
    SLICE,
    TunableMove,
)
from stereojax.engine.move import Tuning
from stereojax.engine.programs import buffer_rows

_BOUNCY_FACTORS = (1, 1), (3, 1), (0.4, 1), (1, 2), (3, 2)  # on the time to refresh, and of a step


class Trial(NamedTuple):
    move: TunableMove
    tuning: Tuning
    measured: efficiency.Measured


class Contest(NamedTuple):
    """The trials so far, which move the chains on."""

    problem: Problem
    state: WarmupState
    is_futile: bool  # longer trajectories seldom save a stuck run, so they must be cheap
    slice_stay: float = 1.0  # the longest that the draws of any trial have predicted

    @classmethod
    def of(cls, problem: Problem, state: WarmupState) -> "Contest":
        is_costly = state.budget.work_to_come > state.budget.work
        return cls(problem, state, state.is_stuck(problem.plan) and is_costly)

    def share(self, trial: Trial) -> float:
        """Effective draws a step, with the long stays that a trial is too short to show."""
        if trial.move is SLICE:
            return min(trial.measured.share, 1 / self.slice_stay)
        return trial.measured.share / (1 + settings.STAY * trial.measured.failures)

    def step_price(self, move: TunableMove, evaluations: float) -> float:
        projection = self.state.fit.projection
        return evaluations * self.problem.prices.evaluation(projection, move.uses_gradient)

    def work(self, trial: Trial) -> float:
        """For an effective draw."""
        return self.step_price(trial.move, trial.measured.evaluations) / (self.share(trial) + 1e-30)

    def whole_work(self, trial: Trial) -> float:
        """The same with warm-up's, by the trial's reach, which has far less noise."""
        before = self.state.budget.work / settings.DRAWS_TO_COME
        step_price = self.step_price(trial.move, trial.measured.evaluations)
        return (before + step_price) / (trial.measured.reach + 1e-30)

    def could_beat(self, move: TunableMove, rival: Trial) -> bool:
        """Whether compiling and trying a move would be worth it, if it turned out well."""
        plan, state = self.problem.plan, self.state
        step_price = self.step_price(rival.move, rival.measured.evaluations)
        price = state.budget.program_price(self.problem.prices, move, state.fit.by_name)
        price += (plan.settling_steps + plan.trial_steps) * len(state.chains.x) * step_price
        # It must bring more draws for the call's work, and also win on the work for a draw.
        slower = max(self.step_price(move, settings.FEWEST_EVALUATIONS) / step_price, 1)
        gain = math.log(settings.GOOD_ESS_A_STEP / (self.share(rival) + 1e-30) / slower)
        return state.budget._replace(step_price=step_price).is_worth(price, gain)

    def final_tuning(self, trial: Trial) -> Tuning:
        """With half of HMC's step, if the draws are cheap. That ends nearly all its rejections."""
        step_price = self.step_price(trial.move, trial.measured.evaluations)
        budget = self.state.budget._replace(step_price=step_price)
        is_short = trial.measured.evaluations <= settings.TRIAL_EVALUATIONS
        power = settings.REJECTION_COST if is_short else 1
        gain = -power * math.log(trial.measured.acceptance + 1e-30)
        has_room = trial.measured.evaluations < trial.tuning.max_steps / 2
        is_worth = has_room and budget.is_worth(budget.work_to_come, gain - settings.NOISE)
        return trial.tuning.scaled(0.5, 1) if is_worth else trial.tuning

    def untuned(self, move: TunableMove) -> Tuning:
        state, is_explorer = self.state, move is self.problem.plan.explorer
        tuning = state.tuning if is_explorer else move.first_tuning(state.chains.x)
        most = settings.LEAPFROG_STEPS[1] if self.is_futile else MAX_LEAPFROG_STEPS
        return tuning._replace(max_steps=0 * tuning.step + most)


def choose_kernel(problem: Problem, state: WarmupState) -> Iterator[WarmupState]:
    plan, contest, best = problem.plan, Contest.of(problem, state), list[Trial]()
    if not plan.trial_steps:
        move = plan.finalists[0]
        contest, tuning = _tuned(contest, move, contest.untuned(move))
        yield _chosen(contest.state, move, tuning)
        return
    for move in plan.finalists:
        if not best or not plan.is_adaptive or contest.could_beat(move, best[0]):
            contest, trial = _best_of(contest, move)
            best.append(trial)
            yield contest.state
    trials = {each.move.name: each.measured[:2] for each in best}
    winner = min(best, key=contest.work)
    yield _chosen(contest.state, winner.move, contest.final_tuning(winner)).noting(trials=trials)


def guess_kernel(problem: Problem, state: WarmupState) -> WarmupState:
    """With no time for trials: the move that explored, unless slice steps suit the fit."""
    plan = problem.plan
    is_tuned = plan.explorer in plan.finalists and plan.explorer.name in state.budget.hosted
    is_flat = SLICE in plan.finalists and state.fit.roughness < settings.SLICE_ROUGHNESS
    move = plan.explorer if is_tuned and not is_flat else plan.finalists[0]
    return _chosen(state, move, Contest.of(problem, state).untuned(move))


def _chosen(state: WarmupState, move: TunableMove, tuning: Tuning) -> WarmupState:
    return state._replace(stage=Stage.DONE, kernel=move.name, tuning=tuning)


def _best_of(contest: Contest, move: TunableMove) -> tuple[Contest, Trial]:
    contest, tuning = _tuned(contest, move, contest.untuned(move))
    if move is BOUNCY:
        trials = []
        for factors in _BOUNCY_FACTORS:
            contest, trial = _run(contest, move, tuning.scaled(*factors))
            trials.append(trial)
        return contest, min(trials, key=contest.work)
    contest, best = _run(contest, move, tuning)
    if move is not HAMILTONIAN or contest.is_futile:
        return contest, best
    contest, best = _refined(contest, best)
    # No wide sphere is crossed in under three steps.
    has_room = best.measured.evaluations > 3 or contest.share(best) < settings.LOW_ESS_A_STEP
    # Wide spheres would overlap, and no longer say which mode a point is in.
    is_allowed = contest.problem.plan.family.scale != "none" and not contest.state.search.is_several
    if has_room and is_allowed:
        contest, wide = _tuned(contest, move, tuning._replace(width=settings.WIDTH * tuning.width))
        contest, trial = _refined(*_run(contest, move, wide))
        best = min(best, trial, key=contest.work)
    return _lengthened(contest, best)


def _refined(contest: Contest, trial: Trial) -> tuple[Contest, Trial]:
    """With a finer step, if failures halve the ESS and that cures them."""
    if settings.STAY * trial.measured.failures < 1:
        return contest, trial
    factor = 2 / 3 if trial.measured.evaluations < 3 else 1 / 2
    contest, finer = _run(contest, trial.move, trial.tuning.scaled(factor, 1))
    return contest, min(trial, finer, key=contest.work)


def _lengthened(contest: Contest, best: Trial) -> tuple[Contest, Trial]:
    """The slowest quantity may diffuse, and then its ESS grows as the square of the length."""
    for _ in range(2):
        if best.measured.reach >= settings.LOW_ESS_A_STEP:
            break
        stretch = math.sqrt(settings.GOOD_ESS_A_STEP / (best.measured.reach + 1e-9))
        contest, longer = _run(contest, best.move, best.tuning.scaled(1, min(stretch, 3)))
        if contest.whole_work(longer) >= contest.whole_work(best):
            break
        best = longer
    return contest, best


def _tuned(contest: Contest, move: TunableMove, tuning: Tuning) -> tuple[Contest, Tuning]:
    """Tune the step: quickly, and then finely."""
    problem, state, plan = contest.problem, contest.state, contest.problem.plan
    steps, states = plan.settling_steps, None
    if not steps or (move in (SLICE, BOUNCY) and (plan.is_adaptive or plan.trial_steps)):
        return contest, tuning
    for count, gain in ((steps // 3, 0.4), (steps - steps // 3, 0.08)):
        if count:
            state, taken = take_steps(problem, state, move, tuning, count, gain=gain, states=states)
            tuning, states = taken.tuning, taken.states
    if move is HAMILTONIAN:
        tuning = tuning.scaled(settings.STEP_MARGIN / (2 if state.is_unfinished else 1), 1)
    return contest._replace(state=state), tuning


def _run(contest: Contest, move: TunableMove, tuning: Tuning) -> tuple[Contest, Trial]:
    (problem, state, _, stay), plan = contest, contest.problem.plan
    # Cheap steps buy a longer look, and costly ones a shorter.
    factor = settings.TRIAL_EVALUATIONS / move.evaluations(tuning, state.fit.roughness)
    longest = 4 if problem.programs.is_small and plan.is_adaptive else 1
    steps = max(int(plan.trial_steps * min(max(factor, 0.5), longest)), settings.TRIAL_STEPS[0])
    steps = min(steps, buffer_rows(*state.chains.x.shape))
    state, taken = take_steps(problem, state, move, tuning, steps)
    trace = jax.tree.map(lambda x: x[:, :steps], taken.trace)
    if SLICE in plan.finalists:
        stay = max(stay, efficiency.slice_stay(state.projection, trace))
    trial = Trial(move, tuning, efficiency.measure(trace))
    return contest._replace(state=state, slice_stay=stay), trial
