"""Sample a plain Python function that JAX cannot trace."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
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
        return _evaluate(_OnHost(function, batched, layout, x.dtype), x)

    return logdensity


@dataclasses.dataclass(frozen=True, eq=False)
class _OnHost:
    """The callback. It is equal from trace to trace, so that the compiled programs are reused.

    Numbers cross as 32-bit words. JAX may call it on a thread of its own, which would round them
    to float32 if only the caller's thread has ``enable_x64``.
    """

    function: Callable[[Any], Any]
    batched: bool
    layout: Layout
    dtype: Any

    def _key(self) -> tuple[Any, ...]:
        return id(self.function), self.batched, self.layout, self.dtype

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OnHost) and self._key() == other._key()

    def __call__(self, words: Array) -> np.ndarray:
        points = np.ascontiguousarray(words).view(self.dtype)[..., 0]
        rows = points.astype(float).reshape(-1, points.shape[-1])
        values, is_finite = np.full(len(rows), -np.inf), np.isfinite(rows).all(axis=1)
        if is_finite.any():
            values[is_finite] = _values(self.function, self.batched, self.layout, rows[is_finite])
        with np.errstate(over="ignore"):
            return values.astype(self.dtype).reshape(*points.shape[:-1], 1).view(np.uint32)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(on_host: _OnHost, x: Array) -> Array:
    words = jnp.asarray(x)[:, None].view(np.uint32)
    shape = jax.ShapeDtypeStruct(words.shape[1:], np.uint32)
    return jax.pure_callback(on_host, shape, words, vmap_method="expand_dims").view(x.dtype)[0]


@_evaluate.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise ValueError("a black box has no derivative")  # that of its words would pass for zero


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
