"""All that the host driver knows between two stages. A checkpoint stores it whole."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stereojax.adaptation.budget import Budget
from stereojax.adaptation.plan import Plan
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import ROUGH
from stereojax.core.pytree import cast
from stereojax.core.staging import to_host
from stereojax.engine.move import Tuning
from stereojax.engine.programs import Chains
from stereojax.fitting.fit import Fit
from stereojax.fitting.learner import Memory
from stereojax.geometry.mixture import Mixture
from stereojax.geometry.projection import Projection
from stereojax.geometry.switch import settle
from stereojax.modes.decisions import is_hopeless
from stereojax.modes.queue import Search
from stereojax.probe import tails
from stereojax.probe.safe_radius import Tails


class Stage(enum.StrEnum):
    ARRIVE = enum.auto()
    LEARN = enum.auto()  # for one window
    SEARCH = enum.auto()
    CHOOSE = enum.auto()
    DONE = enum.auto()


class WarmStart(enum.StrEnum):
    """What became of an earlier call's fit."""

    TAKEN = enum.auto()  # unchecked, by a schedule that is fixed
    KEPT = enum.auto()
    UPDATED = enum.auto()
    GIVEN_UP = enum.auto()
    UNUSABLE = enum.auto()


class Schedule(NamedTuple):
    """How far the windows of the present mode have come."""

    num_windows: int = 0
    place: int = 0  # in the plan's lengths
    gain: float = 0  # of the last window
    stuck_windows: int = 0  # the latest ones, in which HMC left the chains where they were
    is_mixing: bool = False  # well, in the last window
    is_learned: bool = False


class Notes(NamedTuple):
    """What happened in warm-up, for the result to report."""

    was_moved: Any  # for each chain, whether it was taken from a region of negligible mass
    limits: tuple[str, ...] = ()  # that a layer's start met
    warm_starts: tuple[WarmStart, ...] = ()  # for each mode
    trials: Mapping[str, tuple[float, float]] = {}  # ESS and evaluations, for a step of each move
    is_cut_short: bool = False  # by the clock


class WarmupState(NamedTuple):
    stage: Stage  # the next
    chains: Chains
    fit: Fit
    tails: Tails
    tuning: Tuning  # of the move that explores, and at last of the one that was chosen
    scales: Any  # over which the density changes along each coordinate, for differences
    budget: Budget
    notes: Notes
    schedule: Schedule = Schedule()
    memory: Mapping[str, Memory] = {}  # for each change that selection tries
    draws: Any = None  # a `Cloud` from the last window, for the search
    search: Search = Search()
    kernel: str | None = None

    @property
    def fits(self) -> list[Fit]:
        """One for each mode that the chains move in."""
        return [mode.fit for mode in self.search.modes] if self.search.is_several else [self.fit]

    @property
    def projection(self) -> Projection | Mixture:
        if not self.search.is_several:
            return self.fit.projection
        return self.mixture([settle(fit.projection) for fit in self.fits])

    @property
    def is_unfinished(self) -> bool:
        """Whether an incremental fit is still rough. It is then far sharper just past its draws."""
        return bool(self.fit.incremental_learner and self.fit.roughness > ROUGH)

    def mixture(self, projections: list[Projection]) -> Mixture:
        return Mixture.of(projections, self.search.log_weights.astype(self.chains.x.dtype))

    def is_stuck(self, plan: Plan) -> bool:
        """Whether a refit, too, has failed to bring the chains together, or none could."""
        has_failed = self.schedule.stuck_windows > 1 or is_hopeless(self.search, self.fit.roughness)
        return plan.is_adaptive and has_failed

    def noting(self, **notes: Any) -> "WarmupState":
        return self._replace(notes=self.notes._replace(**notes))


def first_state(problem: Problem, chains: Chains) -> WarmupState:
    plan, like = problem.plan, chains.x[0]
    return WarmupState(
        Stage.ARRIVE,
        chains,
        Fit(plan.family.plain(like), (), cast(to_host(plan.family.own), like.dtype)),
        Tails(tails.unknown(like)),
        plan.explorer.first_tuning(like),
        np.ones_like(like),
        Budget().charged(problem).with_overhead(problem.prices.outset),
        Notes(np.zeros(len(chains.x), bool)),
    )
