"""The edge between a user's pytree and the flat vector that the samplers work on."""

import enum
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stereojax.core.staging import is_traced
from stereojax.core.validate import unmasked

Position = Any
"""An array, or any pytree of arrays."""


def is_number_list(node: Any) -> bool:
    return (
        type(node) is list
        and len(node) > 0
        and all(isinstance(item, int | float | np.number) or is_number_list(item) for item in node)
    )


def check_pytree(tree: Any, name: str) -> None:
    try:
        jax.tree.structure(tree)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is not a pytree: JAX must be able to sort the keys of each dict. Use keys of "
            "one type, or a collections.OrderedDict."
        ) from error


def as_position(position: Any, name: str = "position") -> Position:
    """The same tree with array leaves of one float dtype. A list of numbers is one array."""
    check_pytree(position, name)
    unmasked(name, position)
    leaves, structure = jax.tree.flatten(position, is_leaf=is_number_list)
    try:
        arrays = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
    except ValueError as error:
        raise ValueError(f"{name} holds a ragged list; use a dict or a tuple of arrays") from error
    for leaf, array in zip(leaves, arrays, strict=True):
        if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
            raise TypeError(f"{name} must be made of real numbers, got {leaf!r}")
    if sum(array.size for array in arrays) == 0:
        raise ValueError(f"{name} must hold at least one number")
    # Python numbers and integers follow the float arrays beside them.
    floats = [x.dtype for x in leaves if jnp.issubdtype(getattr(x, "dtype", int), jnp.floating)]
    dtype = jnp.result_type(*map(jax.dtypes.canonicalize_dtype, floats), float)
    if dtype not in (jnp.float32, jnp.float64):
        raise TypeError(f"{name} must be float32 or float64, got {dtype}")
    return jax.tree.unflatten(structure, [array.astype(dtype) for array in arrays])


class Layout(NamedTuple):
    """Where each leaf of a position lies in the flat vector. Leading axes pass through."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, position: Position, leading: int = 0) -> "Layout":
        leaves, structure = jax.tree.flatten(position)
        return cls(structure, tuple(np.shape(leaf)[leading:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, position: Position) -> Any:
        # NumPy on the host, so that an eager call compiles nothing.
        xp = jnp if is_traced(position) else np
        pieces = []
        for leaf, shape in zip(jax.tree.leaves(position), self.shapes, strict=True):
            leading = leaf.shape[: leaf.ndim - len(shape)]
            pieces.append(xp.asarray(leaf).reshape((*leading, math.prod(shape))))
        return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces, axis=-1)

    def unflatten(self, x: Any) -> Position:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            piece = x if len(self.shapes) == 1 else x[..., start:stop]
            leaves.append(piece.reshape(x.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def names(self, root: str = "x") -> list[str]:
        """A label for each coordinate, such as ``beta[2]``."""
        tree = self.structure.unflatten(range(len(self.shapes)))
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(leaf_names(tree, root), self.shapes, strict=True)
            for index in np.ndindex(*shape)
        ]


def leaf_names(tree: Any, root: str = "x") -> list[str]:
    """A name for each leaf: its dotted path, under ``root`` if that starts with an index."""
    names = []
    for path, _ in jax.tree.leaves_with_path(tree):
        keys = [getattr(entry, "key", getattr(entry, "name", None)) for entry in path]
        parts = [
            str(key.name)
            if isinstance(key, enum.Enum)
            else jax.tree_util.keystr((entry,), simple=True)
            for key, entry in zip(keys, path, strict=True)
        ]
        is_named = path and (isinstance(keys[0], str) or not parts[0][:1].isdigit())
        names.append(".".join(parts if is_named else [root, *parts]) or root)
    return distinct(names)


def distinct(names: Sequence[str], reserved: Collection[str] = ()) -> list[str]:
    """``names``, with underscores after each that is reserved or repeats an earlier one."""
    wanted, taken, chosen = set(names), set(reserved), []
    for name in names:
        free = name
        while free in taken or (free != name and free in wanted):
            free += "_"
        taken.add(free)
        chosen.append(free)
    return chosen


def listed(names: Sequence[str], most: int = 8) -> str:
    """Names of coordinates in a phrase. Many entries of one array are counted, not named."""
    arrays: dict[str, list[str]] = {}
    for name in names:
        arrays.setdefault(name.partition("[")[0], []).append(name)
    parts = []
    for array, entries in arrays.items():
        is_short = len(entries) <= (most if len(arrays) == 1 else most // 2)
        parts += entries if is_short else [f"{len(entries)} entries of {array}"]
    if len(parts) > most:
        parts[most - 1 :] = [f"{len(parts) - most + 1} more"]
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
