"""Call NumPy code from a compiled program, with the points of all chains at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from stereojax.density.host_code import Rows, at_finite_rows
from stereojax.engine.callbacks import noting_errors


def on_host(function: Rows, x: Array, width: int) -> Array:
    """``function`` of a vector; NaN unless that is finite. Equal functions share programs."""
    return _call(_Callback(function, np.dtype(x.dtype), width), x)


@dataclasses.dataclass(frozen=True)
class _Callback:
    """Numbers cross as 32-bit words. JAX may call it on a thread of its own, which would round them
    to float32 if only the caller's thread has ``enable_x64``.
    """

    function: Rows
    dtype: np.dtype
    width: int

    def __call__(self, words: Any) -> np.ndarray:
        with noting_errors():
            return self._words(words)

    def _words(self, words: Any) -> np.ndarray:
        points = np.ascontiguousarray(words).view(self.dtype)
        values = at_finite_rows(self.function, points.reshape(-1, points.shape[-1]), self.width)
        return values.reshape(*points.shape[:-1], self.width).view(np.uint32)


class _InPlace(_Callback):
    def __call__(self, context: Any, out: Any, words: Any) -> None:  # type: ignore[override]
        np.asarray(out)[...] = super().__call__(np.asarray(words))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(callback: _Callback, x: Array) -> Array:
    words = jnp.asarray(x).view(np.uint32)
    shape = jax.ShapeDtypeStruct((callback.width * callback.dtype.itemsize // 4,), np.uint32)
    words = jax.lax.platform_dependent(
        words,
        # On a CPU nothing need be copied, for a tenth of the overhead.
        cpu=buffer_callback(_InPlace(**vars(callback)), shape, vmap_method="expand_dims"),
        default=functools.partial(jax.pure_callback, callback, shape, vmap_method="expand_dims"),
    )
    return words.view(callback.dtype)


@_call.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise ValueError("outside code has no derivative")  # that of its words would pass for zero


def density_on_host(values: Rows, with_gradients: Rows | None, x: Array) -> Array:
    """A log density. Each row of ``with_gradients`` has the value, and then the gradient."""

    def value(x: Array) -> Array:
        return on_host(values, x, 1)[0]

    return value(x) if with_gradients is None else gradient_on_host(value, with_gradients, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def gradient_on_host(value: Callable[[Array], Array], with_gradients: Rows, x: Array) -> Array:
    """``value(x)``, whose derivative comes from the host."""
    return value(x)


@gradient_on_host.defjvp
def _derivative(value: Any, with_gradients: Rows, primals: Any, tangents: Any) -> Any:
    both = on_host(with_gradients, primals[0], 1 + len(primals[0]))
    return both[0], jnp.sum(both[1:] * tangents[0])
