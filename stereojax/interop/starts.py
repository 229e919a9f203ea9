"""Carry starts from a model's own scale to the position that is sampled."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stereojax.core.position import as_position
from stereojax.interop.interface import Interface, Values

# As in Stan and NumPyro, for the parameters that are left out but on which a given one depends.
_TRIES, _RADIUS = 100, 2.0


def positions(interface: Interface, parameters: Any, argument: str, given: Any) -> Values:
    """Positions for values on the model's scale. What is not given is at the model's start."""
    is_stacked = argument == "initial_positions"
    given, leading = _checked(interface, argument, given, is_stacked)
    free = {leaf: value for leaf, value in given.items() if leaf not in interface.leaves}
    named = {name: given[name] for name in interface.leaves if name in given}

    def one_pass(position: Values, named: Values) -> tuple[Values, Values]:
        mapped = interface.unconstrain(parameters(position) | named)
        position, is_inside = dict(position), {}
        for name in named:
            leaf = interface.leaves[name]
            flags = [jnp.isfinite(x).all() for x in jax.tree.leaves(mapped[leaf])]
            is_inside[name] = flag = jnp.all(jnp.array(flags))
            choose = jax.tree_util.Partial(jnp.where, flag)
            position[leaf] = jax.tree.map(choose, mapped[leaf], position[leaf])
        return position, is_inside

    step = jax.jit(jax.vmap(one_pass) if is_stacked else one_pass)
    first = jax.tree.map(lambda x: np.broadcast_to(x, (*leading, *np.shape(x))), interface.start)
    found, generator, blamed = first | free, np.random.default_rng(0), None
    for _ in range(_TRIES):
        # A support may hang on a parameter that was left out, and that one on one that was given.
        for _ in range(len(named) + 1):
            before, (found, is_inside) = found, jax.device_get(step(found, named))
            if jax.tree.all(jax.tree.map(np.array_equal, before, found)):
                break
        if not (outside := [name for name in named if not is_inside[name].all()]):
            return found
        blamed, is_placed = blamed or outside[0], np.all(list(is_inside.values()), axis=0)

        def retried(start: Any, placed: Any, is_placed: Any = is_placed) -> np.ndarray:
            moved = start + generator.uniform(-_RADIUS, _RADIUS, start.shape).astype(start.dtype)
            return np.where(is_placed.T, placed.T, moved.T).T

        found = jax.tree.map(retried, first, found) | free
    raise ValueError(f"{argument}[{blamed!r}] must lie strictly inside its support")


def _checked(
    interface: Interface, argument: str, given: Any, is_stacked: bool
) -> tuple[Values, tuple[int, ...]]:
    """The values that are parameters, and their leading axes."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict with the model's names, got {given!r}")
    reported = jax.eval_shape(interface.describe(()).constrain, interface.start)  # type: ignore[arg-type]
    for name, value in given.items():
        # Stan has no name for a variable with no entries.
        if name not in reported and name not in interface.start and np.size(value):
            raise ValueError(f"{argument} names {name!r}, which the model does not have")
    # A leaf with a name of its own, such as PyMC's tau_log__, says on which scale it is.
    like = interface.start | {name: reported[name] for name in interface.leaves}
    given = {name: given[name] for name in given if name in like}
    given = as_position((given, 0.0), argument)[0]  # which may have no number
    leading = next((x.shape[:1] for x in jax.tree.leaves(given)), ()) if is_stacked else ()
    if is_stacked and not given:
        raise ValueError(f"{argument} must name at least one of the model's parameters")
    for name, tree in given.items():
        wanted = jax.tree.map(lambda x: (*leading, *np.shape(x)), like[name])
        if jax.tree.map(np.shape, tree) != wanted or len(leading) < is_stacked:
            raise ValueError(
                f"{argument}[{name!r}] must have the shape {jax.tree.map(np.shape, like[name])}"
                f"{', after an axis of length num_chains' * is_stacked}; got "
                f"{jax.tree.map(np.shape, tree)}"
            )
    return given, leading
