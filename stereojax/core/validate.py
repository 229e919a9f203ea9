"""Argument checks whose errors name the argument. Traced values get shape checks only."""

import numbers
import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stereojax.core.forks import check_fork
from stereojax.core.staging import is_traced


def unmasked(name: str, tree: Any) -> None:
    """Refuse masked entries, since a conversion would take the numbers under the mask."""
    # JAX would sort a dict's keys, and a model's data may have keys of several types.
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
    for mapping in (leaf for leaf in leaves if isinstance(leaf, dict)):
        unmasked(name, list(mapping.values()))
    if any(map(np.ma.is_masked, leaves)):
        raise ValueError(
            f"{name} must have no masked entry, which is no number. Leave it out, or fill it in."
        )


def real_array(name: str, value: Any, *ndims: int, positive: bool = False) -> Any:
    """``value`` as a finite floating-point array with one of the given ranks."""
    array: Any
    if is_traced(value):
        array = jnp.asarray(value)
        array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    else:
        unmasked(name, value)
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers") from error
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{name} must be made of real numbers, got {value!r}")
        array = array if array.dtype.kind == "f" else array.astype(float)
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, got {value!r}")
        if positive and not (array > 0).all():
            raise ValueError(f"{name} must be positive, got {value!r}")
    if ndims and array.ndim not in ndims:
        kinds = " or ".join(("a scalar", "a vector", "a matrix")[ndim] for ndim in ndims)
        raise ValueError(f"{name} must be {kinds}, got shape {array.shape}")
    return array


def positive(name: str, value: Any) -> Any:
    """``value`` as a positive scalar."""
    return real_array(name, value, 0, positive=True)


def non_negative(name: str, value: Any, *ndims: int) -> Any:
    """``value`` as an array with no negative entry; a scalar unless ranks are given."""
    array = real_array(name, value, *(ndims or (0,)))
    if not is_traced(array) and (array < 0).any():
        raise ValueError(f"{name} must not be negative, got {value!r}")
    return array


def share(name: str, value: Any) -> Any:
    """``value`` as a scalar from 0 to 1."""
    array = non_negative(name, value)
    if not is_traced(array) and array > 1:
        raise ValueError(f"{name} must be at most 1, got {value!r}")
    return array


def count(name: str, value: Any, minimum: int = 1) -> int:
    """``value`` as a Python integer of at least ``minimum``."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array's size, so it must be static under jit or vmap")
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # people write 1e4
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if (number := operator.index(value)) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    return number


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    """``value``, if it is among ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def fits_dimension(name: str, array: Any, dimension: int) -> None:
    """Refuse a vector or matrix that was made for another dimension."""
    if np.ndim(array) and np.shape(array)[0] != dimension:
        raise ValueError(
            f"{name} has shape {np.shape(array)}, but the position has {dimension} coordinates"
        )


Key = jax.Array | int
"""A JAX random key, or an integer seed."""

# Generators that `vmap` maps key by key, and whose keys are too wide to collide in a long run.
_SOUND_GENERATORS = ("threefry2x32", "threefry4x32", "philox4x32")


def given_key(key: Any) -> jax.Array:
    """One typed random key, from a typed or a raw one, or from an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not 0 <= (seed := int(key)) < 2**64:
            raise ValueError(f"a seed must be from 0 to 2**64 - 1, got {seed}")
        # As `jax.random.key` makes it, which without float64 would drop the upper half.
        return jax.random.wrap_key_data(
            jnp.array(divmod(seed, 2**32), np.uint32), impl="threefry2x32"
        )
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        # A raw key does not say what made it, so its length must.
        is_default = key.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape
        other = {1: "philox2x32", 2: "threefry2x32", 4: "rbg"}.get(len(key))
        if not is_default and other is None:
            raise ValueError(f"key must be a single key, got an array of shape {key.shape}")
        key = jax.random.wrap_key_data(key, impl=None if is_default else other)
    elif dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be an integer seed or a JAX random key, got {key!r}")
    if key.shape != ():
        raise ValueError(f"key must be a single key, got an array of shape {key.shape}")
    return key


def typed_key(key: Any) -> jax.Array:
    """`given_key`, hashed into a Threefry key unless its own generator is as sound."""
    check_fork()  # every call that would hang takes a key
    key = given_key(key)
    if str(jax.random.key_impl(key)) in _SOUND_GENERATORS:
        return key
    sound = jax.random.key(0, impl="threefry2x32")
    for word in jax.random.key_data(key).ravel():
        sound = jax.random.fold_in(sound, word)
    return sound
