"""What the host driver knows between two windows. A checkpoint stores all of it."""

import copy
import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from stereojax._pytree import cast
from stereojax._staging import to_host
from stereojax.adaptation.moves import Candidate
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import DRAWS_TO_COME
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains, Steps
from stereojax.fitting import affine, horizon, radial, tails
from stereojax.fitting.family import LEARNERS
from stereojax.geometry.layer import Layer
from stereojax.geometry.projection import Projection
from stereojax.geometry.switch import Switched
from stereojax.geometry.widen import widen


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
    # The schedule.
    has_arrived: bool = False
    num_windows: int = 0
    stage: int = 0  # the place in the plan's windows
    flow_rounds: int = 0
    stuck_windows: int = 0  # the latest ones, in which HMC left the chains where they were
    is_learned: bool = False
    kernel: str | None = None
    trials: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    # The accounts.
    work: float = 0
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

    def stored(self) -> dict[str, Any]:
        fields = vars(self) | {"fit": self.fit._replace(own=tuple(jax.tree.leaves(self.fit.own)))}
        return {name: copy.copy(value) for name, value in fields.items() if name != "problem"}

    @classmethod
    def restored(cls, problem: Problem, fields: dict[str, Any]) -> Self:
        kinds = {"chains": Chains, "fit": Fit, "tuning": Tuning, "tail": tails.Tail}
        typed = {name: kind(*fields[name]) for name, kind in kinds.items()}
        at = cls(problem, **copy.deepcopy(fields | typed))
        own = jax.tree.unflatten(jax.tree.structure(problem.plan.family.own), at.fit.own)
        at.fit = at.fit._replace(own=own)
        return at

    @property
    def chosen(self) -> Candidate:
        return next(move for move in self.problem.plan.finalists if move.name == self.kernel)

    @property
    def is_stuck(self) -> bool:
        """Whether a refit, too, has failed to bring the chains together."""
        return self.problem.plan.is_adaptive and self.stuck_windows > 1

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
        names = {*self.fit.learned, *spare, *self.compiled.get(move.name, ())}
        self.work += self.program_price(move, names)
        self.compiled[move.name] = sorted(names)
        projection = self.fit.switched(self.problem.plan.family.scale, names)
        return Setting(move, widen(projection, tuning.width), tuning)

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
