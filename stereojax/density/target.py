"""The density as warm-up and the checks ask it, and the count of its evaluations."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax import Array

from stereojax.core import staging
from stereojax.density.differences import with_differences
from stereojax.geometry.layer import Layer, image_of

T = TypeVar("T")
Evaluate = Callable[[Any], tuple[Any, Any]]
"""Points (n, d) -> their log densities and scores."""


class Ledger:
    """A count of evaluations.

    Under ``jit`` the count is traced, so a loop or a branch that evaluates must be one of these
    methods, which carry it.
    """

    def __init__(self, count: Any = 0) -> None:
        self.count = count

    def while_loop(self, condition: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        def turn(both: tuple[T, Any]) -> tuple[T, Any]:
            last, self.count = both
            return body(last), self.count

        start = carry, self.count
        carry, self.count = staging.while_loop(lambda both: condition(both[0]), turn, start)
        return carry

    def when(self, condition: Any, function: Callable[[Any], T], operand: Any, otherwise: T) -> T:
        """Under a trace, ``function(operand)`` if the condition holds, and else ``otherwise``.

        Under ``vmap`` a branch always runs, but this loop takes no turn if no data set needs one.
        """

        def turn(carry: tuple[Any, T]) -> tuple[Any, T]:
            # Without the barrier XLA moves the work out of the loop, and always does it.
            is_due, inside = jax.lax.optimization_barrier((carry[0], operand))
            return ~is_due, function(inside)

        return self.while_loop(lambda carry: carry[0], turn, (condition, otherwise))[1]


@dataclasses.dataclass(frozen=True)
class Target:
    """Call it with any number of points (n, d), for their log densities and scores.

    Its methods give the same density in other forms, which all count into the same ledger.
    """

    evaluate: Evaluate
    ledger: Ledger
    score_cost: int = 1  # in evaluations: 1 by a gradient, more by differences, 0 with no scores
    columns: Any = None  # the only coordinates that need differences, if not all do

    @classmethod
    def of(cls, evaluate: Evaluate, ledger: Ledger | None = None, score_cost: int = 1) -> Self:
        own = ledger or Ledger()

        def counted(points: Any) -> tuple[Any, Any]:
            found, own.count = evaluate(points), own.count + len(points)
            return found

        return cls(counted, own, score_cost)

    def __call__(self, points: Any) -> tuple[Any, Any]:
        return self.evaluate(points)

    def through(self, wrapper: Callable[[Evaluate, Any], tuple[Any, Any]]) -> Self:
        """The target whose values are ``wrapper(evaluate, points)``."""
        return dataclasses.replace(self, evaluate=functools.partial(wrapper, self.evaluate))

    def inside(self, layers: Sequence[Layer]) -> Self:
        """For points before the layers are applied."""

        def before(evaluate: Evaluate, w: Array) -> tuple[Array, Array]:
            image = image_of(layers, w)
            logdensity, scores = evaluate(image.x)
            return logdensity + image.log_jacobian, image.pull_back(scores)

        return self.through(before) if layers else self

    def within(self, radii: Any, centre: Any) -> Self:
        """It is never asked beyond these distances along the coordinates, and is zero there."""

        def guarded(evaluate: Evaluate, x: Any) -> tuple[Any, Any]:
            is_beyond = ~np.all(np.abs(x - centre) <= radii, axis=1)
            logdensity, scores = evaluate(np.where(is_beyond[:, None], centre, x))
            return np.where(is_beyond, -np.inf, logdensity), scores

        return self.through(guarded)

    def scored(self, scales: Any) -> Self:
        """With differences over ``scales``, if they must stand in for a gradient."""
        differenced = functools.partial(with_differences, scales=scales, columns=self.columns)
        return self.through(differenced) if self.score_cost > 1 else self

    def without_gradient_in(self, columns: Any) -> Self:
        return dataclasses.replace(self, score_cost=2 * len(columns) + 1, columns=columns)
