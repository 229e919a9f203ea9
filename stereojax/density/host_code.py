"""Functions in code that JAX cannot trace. The host asks them directly, and so compiles nothing."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from stereojax.core.position import Layout, Position

Rows = Callable[[np.ndarray], np.ndarray]  # float64 (n, d) -> (n, width)


class HostDensity(abc.ABC):
    @abc.abstractmethod
    def __call__(self, position: Position) -> Array:
        """As a part of a JAX program."""

    @abc.abstractmethod
    def on_rows(self, layout: Layout, with_gradient: bool) -> Rows:
        """For flat positions. Each row that it returns has the value, and then any gradient."""


class HostFunction(abc.ABC):
    @abc.abstractmethod
    def __call__(self, position: Position) -> Any:
        """As a part of a JAX program."""

    @abc.abstractmethod
    def at(self, layout: Layout, x: np.ndarray) -> Any:
        """The same pytree, for flat positions with any leading axes."""


def unwrapped(identified: Any) -> Any:
    """The function that was traced, unless data were bound to it."""
    function = getattr(getattr(identified, "origin", None), "function", None)
    return None if getattr(function, "args", True) else getattr(function, "func", None)


def at_finite_rows(function: Rows, points: np.ndarray, width: int) -> np.ndarray:
    """In the points' dtype, and NaN at the other rows."""
    rows = points.astype(float)
    if (is_finite := np.isfinite(rows).all(axis=1)).all():
        values = function(rows)
    else:
        values = np.full((len(rows), width), np.nan)
        if is_finite.any():
            values[is_finite] = function(rows[is_finite])
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, points.dtype)
