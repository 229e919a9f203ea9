"""A user's log density as a pytree, evaluated on flat vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from stereojax.core.position import Layout, Position
from stereojax.core.precision import full_precision
from stereojax.core.pytree import Pytree, static
from stereojax.core.staging import namespace
from stereojax.core.validate import unmasked
from stereojax.density.identity import Identified, identified

LogDensity = Callable[[Position], Any]

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def as_pytree(function: Any, name: str = "logdensity") -> Any:
    """``function`` as a pytree, so that data bound with ``Partial`` stay leaves."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    unmasked(f"The data of {name}", function)
    numbers = jax.Array | np.ndarray | np.generic | int | float
    if all(isinstance(leaf, numbers) for leaf in jax.tree.leaves(function)):
        return function
    return jax.tree_util.Partial(function.__call__ if _is_node(function) else function)


def _is_node(function: Any) -> bool:
    return not jax.tree_util.treedef_is_leaf(jax.tree.structure(function))


def identified_density(logdensity: LogDensity, position: Position) -> Identified:
    """``logdensity``, tied to the present values of whatever it reads.

    JAX would reuse the programs of an earlier call after a global changed, as it often does in a
    notebook.
    """
    return identified(logdensity, position, _scalar)


def _scalar(logdensity: LogDensity, position: Position) -> Array:
    try:
        value = logdensity(position)
    except _UNTRACEABLE as error:
        raise TypeError(
            "logdensity cannot be traced by JAX. Write it with jax.numpy, and use jnp.where "
            "in place of Python's `if`; or wrap outside code in jax.pure_callback."
        ) from error
    if not isinstance(value, jax.Array | np.ndarray | np.number | int | float):
        raise TypeError(f"logdensity must return a scalar, got {type(value).__name__}")
    if jnp.size(value) != 1:
        raise ValueError(
            f"logdensity must return a scalar, got shape {jnp.shape(value)}. Is a sum missing?"
        )
    if jnp.iscomplexobj(value):
        raise TypeError("logdensity must return a real scalar, got a complex one")
    return jnp.reshape(value, ()).astype(jax.tree.leaves(position)[0].dtype)


_call = jax.jit(_scalar)  # so that every program shares one trace of the user's function


class FlatDensity(Pytree):
    """A log density of flat vectors. NaN and +inf come back as -inf."""

    logdensity: LogDensity
    layout: Layout = static()
    dtype: Any = static(default=None)  # of the work, where callers may hold points in another
    is_serial: bool = static(default=False)  # whether ``vmap`` takes one point at a time

    @classmethod
    def of(cls, logdensity: LogDensity, position: Position) -> "FlatDensity":
        if isinstance(logdensity, FlatDensity):
            return logdensity
        return cls(logdensity, Layout.of(position))

    @full_precision()
    def _raw(self, x: Array) -> Array:
        call = _call if isinstance(self.logdensity, Identified) else _scalar
        return call(self.logdensity, self.layout.unflatten(x))

    @full_precision()
    def _raw_with_score(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self._raw)(x)

    def _apply(self, function: Callable[["FlatDensity", Array], Any], x: Array) -> Any:
        # The data must be arguments, since `vmap` may call the function after their trace is over.
        return (sequential_vmap(function) if self.is_serial else function)(self, x)

    def __call__(self, x: Array) -> Array:
        return finite_or_impossible(self._apply(FlatDensity._raw, x))

    def with_score(self, x: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        try:
            value, score = self._apply(FlatDensity._raw_with_score, x)
        except (ValueError, NotImplementedError, TypeError) as error:
            jax.eval_shape(self._raw, x)  # a density that fails without gradients says why itself
            raise NotDifferentiableError(
                "logdensity cannot be differentiated by JAX, and this method needs its gradient. "
                "Use 'auto', or a gradient-free method: 'sss', 'gsps' or 'smtm'."
            ) from error
        return finite_or_impossible(value), score


class NotDifferentiableError(TypeError):
    """The log density has no reverse-mode gradient."""


def finite_or_impossible(value: Array) -> Array:
    """Turn NaN and +inf into -inf, which every kernel rejects."""
    xp = namespace(value)
    return xp.where(xp.isfinite(value), value, -xp.inf)
