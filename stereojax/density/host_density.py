"""A log density in code that JAX cannot trace, which the host can therefore ask with no program."""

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


def host_density(identified: Any) -> HostDensity | None:
    """The one that was traced, unless other code stood around it."""
    function = getattr(getattr(identified, "origin", None), "function", None)
    inner = getattr(function, "func", None)
    return inner if isinstance(inner, HostDensity) and not function.args else None  # type: ignore[union-attr]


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
