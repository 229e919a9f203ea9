"""Write array code once, and run it in NumPy on concrete values or in JAX on traced ones.

Warm-up fits its projection a dozen times, to a few thousand draws. NumPy does that in
milliseconds, whereas compiling the same code takes longer than the rest of the call. Under
``jit`` or ``vmap`` that code is traced instead, with no callback to the host.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

T = TypeVar("T")


def namespace(*trees: Any) -> Any:
    """``jax.numpy`` if any leaf is a JAX array or a tracer, and otherwise ``numpy``."""
    for leaf in jax.tree_util.tree_leaves(trees):
        # The first test is many times quicker, and the fits ask this at every turn.
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):
            return jnp
    return np


def special(xp: Any) -> Any:
    """The special functions for an array module."""
    if xp is not np:
        return jax.scipy.special
    import scipy.special  # slow to import

    return scipy.special


def is_traced(tree: Any) -> bool:
    """Whether some leaf's value is hidden by ``jit``, ``vmap`` or another transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded and not run, as in ``jit``, even those on constants."""
    return is_traced(jax.device_put(np.False_))


def varying(tree: T) -> T:
    """Inside ``shard_map``, ``tree`` with the type of a value that differs between the devices.

    There a loop's carry must have that type from the start, and so must both sides of a branch.
    """
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree

    def converted(leaf: Any) -> Any:
        known = jax.typeof(leaf).manual_axis_type.varying
        return jax.lax.pcast(leaf, tuple(x for x in axes if x not in known), to="varying")

    return jax.tree.map(converted, tree)


def varying_shapes(shapes: T) -> T:
    """`varying`, for a tree of ``jax.ShapeDtypeStruct``."""
    return (
        jax.eval_shape(varying, shapes) if jax.sharding.get_abstract_mesh().manual_axes else shapes
    )


def to_host(tree: T) -> T:
    """A program's outputs as NumPy arrays, unless they are traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond``, or Python's ``if`` when the condition is known."""
    if is_traced(condition):
        return jax.lax.cond(condition, lambda: varying(if_true()), lambda: varying(if_false()))
    return if_true() if condition else if_false()


def repeat(count: Any, body: Callable[[Any, T], T], carry: T) -> T:
    """``lax.fori_loop``, or Python's ``for`` when the carry is on the host."""
    if namespace(carry, count) is jnp:
        count = count if is_traced(count) else int(count)
        return jax.lax.fori_loop(0, count, lambda *a: varying(body(*a)), varying(carry))
    for index in range(count):
        carry = body(index, carry)
    return carry


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """``lax.while_loop``, or Python's ``while`` when the carry is on the host."""
    if namespace(carry) is jnp:
        return jax.lax.while_loop(condition, lambda last: varying(body(last)), varying(carry))
    while condition(carry):
        carry = body(carry)
    return carry


def scan(
    body: Callable[[T, Any], tuple[T, Any]], carry: T, steps: Any, reverse: bool = False
) -> tuple[T, Any]:
    """``lax.scan``, or Python's ``for`` when everything is on the host."""
    if namespace(carry, steps) is jnp:
        return jax.lax.scan(lambda *a: varying(body(*a)), varying(carry), steps, reverse=reverse)
    structure: Any
    leaves, structure = jax.tree.flatten(steps)
    order, outputs = slice(None, None, -1 if reverse else 1), []
    for step in [*zip(*leaves, strict=True)][order]:
        carry, output = body(carry, structure.unflatten(step))
        outputs.append(output)
    return carry, jax.tree.map(lambda *each: np.stack(each), *outputs[order])


def among(flags: Any, most: int | None = None) -> Any:
    """The indices of the set flags on the host. Under a trace, all; or ``most``, set ones first."""
    if namespace(flags) is np:
        return np.flatnonzero(flags)
    return jnp.arange(len(flags)) if most is None else jnp.argsort(~flags, stable=True)[:most]


def put(array: Any, rows: Any, values: Any) -> Any:
    """A copy of ``array`` with these rows replaced."""
    if namespace(array, rows, values) is jnp:
        return jnp.asarray(array).at[rows].set(values)
    array = array.copy()
    array[rows] = values
    return array


def add_at(array: Any, columns: Any, values: Any) -> Any:
    """A copy of ``array`` with ``values`` added along its last axis; columns may repeat."""
    if namespace(array, columns, values) is jnp:
        return jnp.asarray(array).at[..., columns].add(values, mode="promise_in_bounds")
    width = array.shape[-1]
    places = np.arange(0, array.size, width)[:, None] + columns % width
    sums = np.bincount(places.ravel(), values.ravel(), array.size)
    return array + sums.reshape(array.shape).astype(array.dtype)
