"""What the host driver knows between two windows. A checkpoint stores all of it."""

import copy
import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import DRAWS_TO_COME, MODES, TOO_ROUGH_TO_JUMP
from stereojax.adaptation.tuning.moves import Candidate
from stereojax.core.pytree import cast
from stereojax.core.staging import to_host
from stereojax.density.cloud import Cloud
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains, Steps
from stereojax.fitting import radial
from stereojax.fitting.family import LEARNERS
from stereojax.geometry.layer import Layer
from stereojax.geometry.mixture import Mixture
from stereojax.geometry.projection import Projection
from stereojax.geometry.switch import Switched, settle
from stereojax.geometry.widen import widen
from stereojax.modes.queue import Found, Held
from stereojax.numerics import affine
from stereojax.probe import safe_radius as horizon
from stereojax.probe import tails


class Fit(NamedTuple):
    """A projection, in the parts that warm-up chooses."""

    sphere: Projection  # the affine and radial layers
    learned: dict[str, Layer]  # those in use
    own: tuple[Layer, ...]  # the user's, and the bounds
    uses_scores: bool = True
    num_draws: float = 0  # behind it; inf if it comes from the curvature, which has no noise

    @property
    def projection(self) -> Projection:
        learned = (self.learned[name] for name in LEARNERS if name in self.learned)
        return self.sphere.replace(layers=(*learned, *self.own))

    def switched(self, form: str, names: Collection[str]) -> Projection:
        """The projection in the structure of a program that has room for these layers."""
        like: Any = self.sphere.loc
        layers = [
            Switched(layer, np.asarray(name in self.learned))
            for name, each in LEARNERS.items()
            if name in names and (layer := self.learned.get(name) or each.blank(like))
        ]
        scale = affine.switched(form, self.sphere.scale)
        return self.sphere.replace(scale=scale, layers=(*layers, *self.own))


@dataclasses.dataclass
class Progress:
    problem: Problem
    chains: Chains
    fit: Fit
    tuning: Tuning  # of the move that explores, and at last of the one that was chosen
    scales: Any  # over which the density changes along each coordinate, for differences
    tail: tails.Tail  # inside every layer but the radial one
    was_moved: np.ndarray  # for each chain, whether it was taken from a region of negligible mass
    horizon: Any = math.inf
    is_heavy: bool = False  # whether any probe has met a power tail
    roughness: float = math.nan
    gain: float = 0  # of the last window
    unused: dict[str, Layer] = dataclasses.field(default_factory=dict)  # for a later fit to start
    field_limits: list[str] = dataclasses.field(default_factory=list)  # that its search met
    draws: Any = None  # a `Cloud` from the last window, for the search
    found: Found = dataclasses.field(default_factory=Found)
    warm_starts: list[str] = dataclasses.field(default_factory=list)  # each one's fate
    # The schedule.
    has_arrived: bool = False
    num_windows: int = 0
    stage: int = 0  # the place in the plan's windows
    flow_rounds: int = 0
    stuck_windows: int = 0  # the latest ones, in which HMC left the chains where they were
    is_learned: bool = False
    is_cut_short: bool = False  # by the clock
    kernel: str | None = None
    trials: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    # The accounts.
    work: float = 0
    compiling_work: float = 0  # its part of that
    step_price: float = 0  # of a step in the last window
    slice_work: float = 0  # in the windows that HMC would have made cheaper
    next_try: dict[str, float] = dataclasses.field(default_factory=dict)  # of each change, as work
    last_fitted: dict[str, float] = dataclasses.field(default_factory=dict)  # each layer, as work
    compiled: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # each move's layers

    @classmethod
    def first(cls, problem: Problem, chains: Chains) -> Self:
        plan, like = problem.plan, chains.x[0]
        fit = Fit(plan.family.plain(like), {}, cast(to_host(plan.family.own), like.dtype))
        tuning, was_moved = plan.explorer.first_tuning(like), np.zeros(len(chains.x), bool)
        return cls(problem, chains, fit, tuning, np.ones_like(like), tails.unknown(like), was_moved)

    def restart(self, x: Any) -> None:
        """Begin again in another mode. The programs stay, and so does what they cost."""
        self.found.earlier_evaluations += int(self.chains.num_evaluations)
        chains = Chains(x, self.problem.values(x)[0], self.chains.num_steps, np.asarray(len(x)))
        names = "found", "warm_starts", "compiled", "compiling_work"
        kept = {name: vars(self)[name] for name in names}
        vars(self).update(vars(self.first(self.problem, chains)) | kept, work=self.compiling_work)

    def take_up(self, mode: Held, x: Any) -> None:
        """Go on under a fit that was learned before, from these positions."""
        self.fit, self.roughness, self.tuning = mode.fit, mode.roughness, mode.tuning
        chains = self.chains._replace(x=x, logdensity=self.problem.values(x)[0])
        self.chains, self.work = chains.charged(len(x)), self.compiling_work + self.found.work
        self.is_learned, self.stuck_windows = True, 0
        if self.found.is_several:
            self.compiled = {}

    def stored(self) -> dict[str, Any]:
        def stored_fit(fit: Fit) -> Fit:
            return fit._replace(own=tuple(jax.tree.leaves(fit.own)))

        fields = vars(self) | {"fit": stored_fit(self.fit), "found": self.found.stored(stored_fit)}
        return {name: copy.copy(value) for name, value in fields.items() if name != "problem"}

    @classmethod
    def restored(cls, problem: Problem, fields: dict[str, Any]) -> Self:
        def fit(stored: Any) -> Fit:
            own = jax.tree.unflatten(jax.tree.structure(problem.plan.family.own), stored.own)
            return Fit(*stored)._replace(own=own)

        def mode(held: Held) -> Held:
            return held._replace(
                fit=fit(held.fit), tuning=Tuning(*held.tuning), draws=Cloud(*held.draws)
            )

        kinds = {"chains": Chains, "tuning": Tuning, "tail": tails.Tail, "draws": Cloud}
        typed = {name: fields[name] and kind(*fields[name]) for name, kind in kinds.items()}
        typed |= {"fit": fit(fields["fit"]), "found": Found.restored(fields["found"], mode)}
        return cls(problem, **copy.deepcopy(fields | typed))

    @property
    def projection(self) -> Projection | Mixture:
        """As it was fitted; with several modes, one for each."""
        if not self.found.is_several:
            return self.fit.projection
        return self._mixture([settle(mode.fit.projection) for mode in self.found.held])

    def _mixture(self, projections: list[Projection]) -> Mixture:
        return Mixture.of(projections, self.found.log_weights.astype(self.chains.x.dtype))

    @property
    def chosen(self) -> Candidate:
        return next(move for move in self.problem.plan.finalists if move.name == self.kernel)

    @property
    def is_stuck(self) -> bool:
        """Whether a refit, too, has failed to bring the chains together; or modes are so many and
        so rough that no chain would jump between them.
        """
        is_crowded = len(self.found.waiting) >= MODES[0] or self.found.num_relabelled > 0
        is_hopeless = is_crowded and self.roughness > TOO_ROUGH_TO_JUMP
        return self.problem.plan.is_adaptive and (self.stuck_windows > 1 or is_hopeless)

    def pays(self, price: float, gain: float) -> bool:
        """Whether an outlay adds less to the whole call's work than to its effective draws."""
        return math.log1p(price / (self.work + DRAWS_TO_COME * self.step_price)) < gain

    def charge(self, evaluations: int, work: float = 0) -> None:
        """Count a fit's evaluations of the density, and its own arithmetic."""
        self.chains = self.chains.charged(evaluations)
        has_gradient = self.problem.programs.has_gradient
        self.work += work + int(evaluations) * self.problem.prices.evaluation(None, has_gradient)

    def program_price(self, move: Candidate, layers: Collection[str]) -> float:
        """Of compiling a move with these layers, unless that is done."""
        if move.name in self.compiled and set(layers) <= set(self.compiled[move.name]):
            return 0
        return self.problem.prices.program(layers, move.uses_gradient)

    def setting(self, move: Candidate, tuning: Tuning, spare: Collection[str] = ()) -> Setting:
        """The present fit, for a program that is compiled with room for ``spare`` layers too."""
        fits = [mode.fit for mode in self.found.held] if self.found.is_several else [self.fit]
        names = {*spare, *self.compiled.get(move.name, ())}.union(*(fit.learned for fit in fits))
        price = self.program_price(move, names)
        self.work, self.compiling_work = self.work + price, self.compiling_work + price
        self.compiled[move.name] = sorted(names)
        first, *others = (fit.switched(self.problem.plan.family.scale, names) for fit in fits)
        projection = self._mixture([first, *others]) if others else widen(first, tuning.width)
        return Setting(move, projection, tuning)

    def take_steps(self, move: Candidate, tuning: Tuning, steps: int, **options: Any) -> Steps:
        """`Programs.take_steps` under the present fit, which moves the chains and is charged."""
        setting, before = self.setting(move, tuning), self.chains.num_evaluations
        taken = self.problem.programs.take_steps(self.chains, setting, steps, **options)
        price = self.problem.prices.evaluation(self.fit.projection, move.uses_gradient)
        self.chains, work = taken.chains, int(taken.chains.num_evaluations - before) * price
        self.work, self.step_price = self.work + work, work / (max(steps, 1) * len(self.chains.x))
        return taken

    def probe_tail(self, draws: Any) -> None:
        """Set the radial layer's far slopes, by rays toward the draws."""
        if self.fit.sphere.radial is not None:
            self.tail, self.horizon, is_heavy, cost = horizon.probe(
                self.fit.projection, len(self.fit.learned), self.problem.values, draws
            )
            sphere = radial.with_tail(self.fit.sphere, self.tail, self.roughness)
            self.fit, self.is_heavy = self.fit._replace(sphere=sphere), self.is_heavy or is_heavy
            self.charge(cost)
