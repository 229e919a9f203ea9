"""Sample a plain Python function that JAX cannot trace."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.core.position import Layout, Position, is_number_list
from stereojax.core.threads import usable_cores
from stereojax.density.flat import LogDensity
from stereojax.density.host_code import HostDensity, Rows
from stereojax.interop.host import density_on_host

_MOST_ROWS = 64  # in a call of a batched function, whose arrays may be that many times its data
_MOST_SHOWN = 20  # coordinates of a point, in an error


def black_box(
    function: Callable[[Any], Any],
    batched: bool = False,
    *,
    gradient: Callable[[Any], Any] | bool | None = None,
    pool: Any = None,
) -> LogDensity:
    """A log density for `sample` or any kernel, from a NumPy function.

    Args:
        function: position -> scalar. It gets float64 NumPy arrays in the position's structure,
            and must always give the same value for the same point. Without a ``pool``, no two
            calls overlap. NaN and a masked value are a density of zero.
        batched: ``function`` takes leaves with one more leading axis, and returns a value for each
            row, of up to 64. That saves a Python call for each. ``gradient`` is then batched too.
        gradient: position -> the gradient, in the position's structure; or ``True``, if
            ``function`` returns the value and the gradient. Without one, there is no HMC.
        pool: anything with a ``map``, such as a ``multiprocessing.Pool`` or any executor, to share
            out the points, often thousands at once. Each task is one point, or one batch.

    >>> import numpy as np
    >>> result = sj.sample(jax.random.key(0), sj.black_box(lambda x: -np.abs(x).sum()), np.ones(2))
    >>> result.draws.shape
    (16, 1000, 2)
    """
    if not callable(function):
        raise TypeError(f"function must be a function, got {function!r}")
    if not (callable(gradient) or gradient is None or isinstance(gradient, bool)):
        raise TypeError(f"gradient must be a function, True or None, got {gradient!r}")
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise TypeError(
            f"pool must have a map method, as a multiprocessing.Pool does; got {pool!r}"
        )
    return _BlackBox(function, gradient or None, pool, bool(batched), _Lock())


class _Lock:
    """JAX may run two callbacks at once, even on one device. A pickled copy has its own lock."""

    def __init__(self) -> None:
        self.held = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Lock, ()


@dataclasses.dataclass(frozen=True, eq=False)
class _BlackBox(HostDensity):
    function: Callable[[Any], Any]
    gradient: Any
    pool: Any
    batched: bool
    lock: _Lock

    def on_rows(self, layout: Layout, with_gradient: bool) -> Rows:
        return _Outside(**vars(self), layout=layout, with_gradient=with_gradient)

    def __call__(self, position: Position) -> Array:
        layout = Layout.of(position)
        both = self.on_rows(layout, True) if self.gradient else None
        value = density_on_host(self.on_rows(layout, False), both, layout.flatten(position))
        return jnp.where(jnp.isnan(value), value.dtype.type(-np.inf), value)


@dataclasses.dataclass(frozen=True, eq=False)
class _Outside:
    """The user's code, on rows. It is equal from trace to trace, so that programs are reused."""

    function: Callable[[Any], Any]
    gradient: Any
    pool: Any
    batched: bool
    layout: Layout
    with_gradient: bool
    lock: _Lock

    def _key(self) -> tuple[Any, ...]:
        objects = map(id, (self.function, self.gradient, self.pool))
        return *objects, self.batched, self.layout, self.with_gradient

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Outside) and self._key() == other._key()

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        with self.lock.held:
            return self._rows(rows)

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        least = max(1 if self.pool is None else usable_cores(), -(-len(rows) // _MOST_ROWS))
        blocks = (
            np.array_split(rows, min(least, len(rows))) if self.batched else list(rows[:, None])
        )
        returned = self._mapped(self.function, blocks)
        pairs = [_as_pair(each) if self.gradient is True else (each, None) for each in returned]
        values, gradients = zip(*pairs, strict=True)
        columns = [np.concatenate(list(map(self._values, blocks, values)))]
        if self.with_gradient:
            is_possible = np.isfinite(columns[0])
            found = gradients if self.gradient is True else self._gradients(is_possible, blocks)
            flat = np.concatenate(list(map(self._flat_gradient, blocks, found)))
            columns.append(np.where(is_possible[:, None], flat, 0))
        return np.column_stack(columns)

    def _position(self, block: np.ndarray) -> Position:
        return self.layout.unflatten(np.array(block if self.batched else block[0]))

    def _mapped(self, function: Any, blocks: list[np.ndarray]) -> list[Any]:
        """A task holds only the user's own objects, so that a worker need not import JAX."""
        positions = list(map(self._position, blocks))
        try:
            found = list((map if self.pool is None else self.pool.map)(function, positions))
            # The map of a Dask client gives futures.
            return [each.result() if hasattr(each, "add_done_callback") else each for each in found]
        except Exception as error:
            name = "log density" if function is self.function else "gradient"
            raise RuntimeError(
                self._blame(name, function, np.concatenate(blocks), error)
            ) from error

    def _blame(self, name: str, function: Any, rows: np.ndarray, error: Exception) -> str:
        """Find the point at which the user's code fails."""
        for row in rows:
            try:
                function(self._position(row[None]))
            except Exception as again:
                pairs = zip(self.layout.names(), row.tolist(), strict=True)
                shown = [f"{label} = {value!r}" for label, value in pairs]
                point = ", ".join(shown[:_MOST_SHOWN] + ["..."] * (len(shown) > _MOST_SHOWN))
                return (
                    f"Your {name} raised {again!r} at {point}. Return -inf where the density is "
                    "not defined, or keep the sampler out with bounds=."
                )
        where = f"on a batch of {len(rows)}" if self.pool is None else "in the pool"
        return f"Your {name} raised {error!r} {where}, but at none of its points alone."

    def _gradients(self, is_possible: np.ndarray, blocks: list[np.ndarray]) -> list[Any]:
        """The gradient need not be defined where the density is zero."""
        flags = np.split(is_possible, np.cumsum([len(block) for block in blocks[:-1]]))
        asked = [
            np.where(flag[:, None], block, block[flag.argmax()])
            for block, flag in zip(blocks, flags, strict=True)
            if flag.any()
        ]
        found = iter(self._mapped(self.gradient, asked))
        return [next(found) if flag.any() else None for flag in flags]

    def _values(self, block: np.ndarray, returned: Any) -> np.ndarray:
        if isinstance(returned, tuple) and not self.batched and len(returned) == 2:
            raise ValueError(
                "function returned a pair; if that has the gradient, say gradient=True"
            )
        if (values := _numbers(returned)).size != len(block):
            wanted = f"one value for each of {len(block)} rows" if self.batched else "a scalar"
            raise ValueError(f"function must return {wanted}, got shape {values.shape}")
        return values.ravel()

    def _flat_gradient(self, block: np.ndarray, returned: Any) -> np.ndarray:
        if returned is None:
            return np.full_like(block, np.nan)
        leaves, structure = jax.tree.flatten(returned, is_leaf=is_number_list)
        leading = block.shape[: self.batched]
        wanted, shapes = [(*leading, *s) for s in self.layout.shapes], list(map(np.shape, leaves))
        if structure != self.layout.structure or shapes != wanted:
            raise ValueError(
                f"gradient must be shaped as the position, {self.layout.structure} with shapes "
                f"{wanted}; got {structure} with {shapes}"
            )
        return np.hstack([_numbers(leaf).reshape(len(block), -1) for leaf in leaves])


def _numbers(returned: Any) -> np.ndarray:
    if isinstance(returned, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(returned), np.nan, returned.data)
    return np.asarray(returned, float)


def _as_pair(returned: Any) -> tuple[Any, Any]:
    if isinstance(returned, tuple | list) and len(returned) == 2:
        return returned[0], returned[1]
    if np.ndim(returned) == 0 and not np.isfinite(returned):  # a bare -inf, outside the support
        return returned, None
    raise ValueError("with gradient=True, function must return (value, gradient)")
