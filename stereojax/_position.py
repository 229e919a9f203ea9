"""The edge between a user's pytree and the flat vector that the samplers work on."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stereojax._staging import is_traced

Position = Any
"""An array, or any pytree of arrays."""


def _is_number_list(node: Any) -> bool:
    return (
        type(node) is list
        and len(node) > 0
        and all(isinstance(item, int | float | np.number) or _is_number_list(item) for item in node)
    )


def as_position(position: Any, name: str = "position") -> Position:
    """The same tree with array leaves of one float dtype. A list of numbers is one array."""
    leaves, structure = jax.tree.flatten(position, is_leaf=_is_number_list)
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

    def names(self) -> list[str]:
        """A label for each coordinate, such as ``beta[2]``."""
        tree = self.structure.unflatten(range(len(self.shapes)))
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(leaf_names(tree), self.shapes, strict=True)
            for index in np.ndindex(*shape)
        ]


def leaf_names(tree: Any) -> list[str]:
    """A name for each leaf: its dotted path, under ``x`` where the path has no name."""
    paths = [
        jax.tree_util.keystr(path, simple=True, separator=".")
        for path, _ in jax.tree.leaves_with_path(tree)
    ]
    return [f"x.{path}" if path[:1].isdigit() else path or "x" for path in paths]
