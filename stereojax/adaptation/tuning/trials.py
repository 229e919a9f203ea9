"""Tune the kernels on the frozen projection, and choose the one with the least work for a draw."""

import math
from typing import NamedTuple

import jax

from stereojax.adaptation import settings
from stereojax.adaptation.state import Progress
from stereojax.adaptation.tuning import efficiency
from stereojax.adaptation.tuning.moves import (
    BOUNCY,
    HAMILTONIAN,
    MAX_LEAPFROG_STEPS,
    SLICE,
    Candidate,
)
from stereojax.engine.move import Tuning
from stereojax.engine.programs import buffer_rows

_BOUNCY_FACTORS = (1, 1), (3, 1), (0.4, 1), (1, 2), (3, 2)  # on the time to refresh, and of a step


class Trial(NamedTuple):
    move: Candidate
    tuning: Tuning
    measured: efficiency.Measured


def choose_kernel(at: Progress) -> None:
    plan, trials = at.problem.plan, _Trials(at)
    if not plan.trial_steps:
        move = plan.finalists[0]
        at.kernel, at.tuning = move.name, trials.tuned(move, trials.untuned(move))
        return
    best: list[Trial] = []
    for move in plan.finalists:
        if not best or not plan.is_adaptive or trials.could_beat(move, best[0]):
            best.append(trials.best_of(move))
    winner = min(best, key=trials.work)
    at.kernel, at.tuning = winner.move.name, winner.tuning
    at.trials = {each.move.name: each.measured[:2] for each in best}


def guess_kernel(at: Progress) -> None:
    """With no time for trials: the move that explored, unless slice steps suit the fit."""
    plan = at.problem.plan
    is_tuned = plan.explorer in plan.finalists and plan.explorer.name in at.compiled
    is_flat = SLICE in plan.finalists and at.roughness < settings.SLICE_ROUGHNESS
    move = plan.explorer if is_tuned and not is_flat else plan.finalists[0]
    at.kernel, at.tuning = move.name, _Trials(at).untuned(move)


class _Trials:
    def __init__(self, at: Progress) -> None:
        self.at, self.plan = at, at.problem.plan
        self.slice_stay = 1.0  # the longest that the draws of any trial have predicted
        # Longer trajectories seldom save a stuck run, so they are tried only if they are cheap.
        self.is_futile = at.is_stuck and settings.DRAWS_TO_COME * at.step_price > at.work

    def share(self, trial: Trial) -> float:
        """Effective draws a step, with the long stays that a trial is too short to show."""
        if trial.move is SLICE:
            return min(trial.measured.share, 1 / self.slice_stay)
        return trial.measured.share / (1 + settings.STAY * trial.measured.failures)

    def step_price(self, move: Candidate, evaluations: float) -> float:
        prices = self.at.problem.prices
        return evaluations * prices.evaluation(self.at.fit.projection, move.uses_gradient)

    def work(self, trial: Trial) -> float:
        """For an effective draw."""
        return self.step_price(trial.move, trial.measured.evaluations) / (self.share(trial) + 1e-30)

    def could_beat(self, move: Candidate, rival: Trial) -> bool:
        """Whether compiling and trying a move would pay, if it turned out well."""
        steps = (self.plan.settling_steps + self.plan.trial_steps) * len(self.at.chains.x)
        self.at.step_price = self.step_price(rival.move, rival.measured.evaluations)
        price = self.at.program_price(move, self.at.fit.learned) + steps * self.at.step_price
        # It must bring more draws for the call's work, and also win on the work for a draw.
        dearer = max(self.step_price(move, settings.FEWEST_EVALUATIONS) / self.at.step_price, 1)
        return self.at.pays(price, math.log(settings.BRISK / (self.share(rival) + 1e-30) / dearer))

    def best_of(self, move: Candidate) -> Trial:
        tuning = self.tuned(move, self.untuned(move))
        if move is BOUNCY:
            tunings = (tuning.scaled(*factors) for factors in _BOUNCY_FACTORS)
            return min((self.run(move, each) for each in tunings), key=self.work)
        best = self.run(move, tuning)
        if move is not HAMILTONIAN or self.is_futile:
            return best
        best = self.refined(best)
        # No wide sphere is crossed in under three steps.
        has_room = best.measured.evaluations > 3 or self.share(best) < settings.SLOW
        # Wide spheres would overlap, and no longer say which mode a point is in.
        if has_room and self.plan.family.scale != "none" and not self.at.found.is_several:
            wide = self.tuned(move, tuning._replace(width=settings.WIDTH * tuning.width))
            best = min(best, self.refined(self.run(move, wide)), key=self.work)
        for _ in range(2):
            if best.measured.share >= settings.SLOW:
                break
            # The slowest quantity diffuses, so its ESS grows as the square of the length. An even
            # number of quarter circles would bring the others back, or to their mirror image.
            quarters = float(best.tuning.length / tuning.length)
            wanted = quarters * min(math.sqrt(settings.BRISK / (best.measured.share + 1e-9)), 3)
            stretch = max(2 * round((wanted - 1) / 2) + 1, quarters + 2) / quarters
            longer = self.run(move, best.tuning.scaled(1, stretch))
            if self.work(longer) >= self.work(best):
                break
            best = longer
        return best

    def refined(self, trial: Trial) -> Trial:
        """With a finer step, if failures halve the ESS and that cures them."""
        if settings.STAY * trial.measured.failures < 1:
            return trial
        factor = 2 / 3 if trial.measured.evaluations < 3 else 1 / 2
        return min(trial, self.run(trial.move, trial.tuning.scaled(factor, 1)), key=self.work)

    def untuned(self, move: Candidate) -> Tuning:
        at = self.at
        tuning = at.tuning if move is self.plan.explorer else move.first_tuning(at.chains.x)
        most = settings.LEAPFROG_STEPS[1] if self.is_futile else MAX_LEAPFROG_STEPS
        return tuning._replace(max_steps=0 * tuning.step + most)

    def tuned(self, move: Candidate, tuning: Tuning) -> Tuning:
        """Tune the step: quickly, and then finely."""
        steps, states = self.plan.settling_steps, None
        if not steps or (
            move in (SLICE, BOUNCY) and (self.plan.is_adaptive or self.plan.trial_steps)
        ):
            return tuning
        for count, gain in ((steps // 3, 0.4), (steps - steps // 3, 0.08)):
            _, tuning, *_, states = self.at.take_steps(
                move, tuning, count, gain=gain, states=states
            )
        if move is not HAMILTONIAN:
            return tuning
        # A flow that is still rough is far sharper just past its draws, which no trial shows.
        is_sharp = "flow" in self.at.fit.learned and self.at.roughness > settings.ROUGH
        return tuning.scaled(settings.STEP_MARGIN / (2 if is_sharp else 1), 1)

    def run(self, move: Candidate, tuning: Tuning) -> Trial:
        at, plan = self.at, self.plan
        # Cheap steps buy a longer look, and dear ones a shorter.
        factor = settings.TRIAL_EVALUATIONS / move.evaluations(tuning, at.roughness)
        longest = 4 if at.problem.programs.is_small and plan.is_adaptive else 1
        steps = max(int(plan.trial_steps * min(max(factor, 0.5), longest)), settings.TRIAL_STEPS[0])
        steps = min(steps, buffer_rows(*at.chains.x.shape))
        trace = jax.tree.map(lambda x: x[:, :steps], at.take_steps(move, tuning, steps).trace)
        if SLICE in plan.finalists:
            self.slice_stay = max(self.slice_stay, efficiency.slice_stay(at.projection, trace))
        return Trial(move, tuning, efficiency.measure(trace))
