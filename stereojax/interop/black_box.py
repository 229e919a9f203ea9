"""Sample a plain Python function that JAX cannot trace."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax._density import LogDensity
from stereojax._position import Layout, Position

_MOST_SHOWN = 20  # coordinates of a point, in an error


def black_box(function: Callable[[Any], Any], batched: bool = False) -> LogDensity:
    """A log density for `sample` or any gradient-free kernel, from a NumPy function.

    Args:
        function: position -> scalar. It gets float64 NumPy arrays in the position's structure,
            and must always give the same value for the same point.
        batched: ``function`` takes leaves with one more leading axis, and returns a value for each
            row. That saves a Python call for every chain.

    >>> import numpy as np
    >>> result = sj.sample(jax.random.key(0), sj.black_box(lambda x: -np.abs(x).sum()), np.ones(2))
    >>> result.draws.shape
    (16, 1000, 2)
    """
    if not callable(function):
        raise TypeError(f"function must be a function, got {function!r}")

    def logdensity(position: Position) -> Array:
        layout = Layout.of(position)
        x = layout.flatten(position)

        def on_host(points: Array) -> np.ndarray:
            rows = np.array(points, float).reshape(-1, points.shape[-1])
            values, is_finite = np.full(len(rows), -np.inf), np.isfinite(rows).all(axis=1)
            if is_finite.any():
                values[is_finite] = _values(function, batched, layout, rows[is_finite])
            with np.errstate(over="ignore"):
                return values.reshape(points.shape[:-1]).astype(points.dtype)

        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, shape, x, vmap_method="expand_dims")

    return logdensity


def _values(function: Any, batched: bool, layout: Layout, rows: np.ndarray) -> np.ndarray:
    if not batched and len(rows) > 1:
        return np.concatenate([_values(function, False, layout, row[None]) for row in rows])
    try:
        values = np.asarray(
            function(layout.unflatten(np.array(rows if batched else rows[0]))), float
        )
    except Exception as error:
        if len(rows) > 1:  # find the row that is to blame
            for row in rows:
                _values(function, True, layout, row[None])
        shown = [
            f"{name} = {value!r}"
            for name, value in zip(layout.names(), rows[0].tolist(), strict=True)
        ]
        point = ", ".join(shown[:_MOST_SHOWN] + ["..."] * (len(shown) > _MOST_SHOWN))
        where = (
            f"at {point}"
            if len(rows) == 1
            else f"on a batch of {len(rows)}, but on none of its rows"
        )
        raise RuntimeError(
            f"Your log density raised {error!r} {where}. Return -inf where it is not defined, or "
            "keep the sampler out with bounds=."
        ) from error
    if values.size != len(rows):
        wanted = f"one value for each of {len(rows)} rows" if batched else "a scalar"
        raise ValueError(f"function must return {wanted}, got shape {values.shape}")
    return values.ravel()
