"""Frozen dataclasses that are pytrees, and small helpers for trees of arrays."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from stereojax.core.staging import namespace

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the tree's structure: changing it compiles again."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree:
    """Subclasses become frozen dataclasses whose fields are the children of a pytree.

    JAX rebuilds trees from tracers and placeholders, so rebuilding skips ``__init__`` and
    whatever checks it makes.
    """

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        moving = [field.name for field in fields if field.name not in fixed]

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(tree, n) for n in moving], tuple(getattr(tree, n) for n in fixed)

        def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            keys = map(jax.tree_util.GetAttrKey, moving)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
            tree = object.__new__(cls)
            tree._set(**dict(zip(fixed + moving, (*structure, *children), strict=True)))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def _unchecked(cls, *values: Any) -> Self:
        """An instance from the values of all its fields, in order, with no checks."""
        tree = object.__new__(cls)
        names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        tree._set(**dict(zip(names, values, strict=True)))
        return tree

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. The new values are not checked."""
        if unknown := changes.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}")
        copy = object.__new__(type(self))
        copy._set(**{**vars(self), **changes})
        return copy


def select(condition: Any, if_true: T, if_false: T) -> T:
    """``where`` over two trees; ``condition`` lines up with the leading axes."""
    xp = namespace(condition, if_true, if_false)

    def pick(first: Any, second: Any) -> Any:
        if first is second:
            return first
        trailing = (1,) * (xp.ndim(first) - xp.ndim(condition))
        return xp.where(xp.reshape(condition, xp.shape(condition) + trailing), first, second)

    return jax.tree.map(pick, if_true, if_false)


def cast(tree: T, dtype: Any) -> T:
    """Give every floating-point leaf the dtype of the work."""
    xp = namespace(tree)

    def convert(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return xp.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(convert, tree)


def zeros_like(shapes: T, leading: tuple[int, ...] = ()) -> T:
    """Zeros for a tree from ``jax.eval_shape``, with optional leading axes."""
    return jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), shapes)
