"""The arguments ``bounds`` and ``period``, as a layer."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from stereojax.core import validate
from stereojax.core.position import Layout, Position, is_number_list
from stereojax.core.staging import is_traced, namespace
from stereojax.geometry.bounds import Bounds

_FAR = 1e3  # times the start, from where a bound would cost the search for the bulk three digits


def as_pair(bounds: Any) -> tuple[Any, Any]:
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise TypeError(f"bounds must be a pair (low, high), got {bounds!r}")
    return (None, None) if bounds is None else (bounds[0], bounds[1])


def filled(name: str, given: Any, like: Position, default: float) -> Position:
    """``given`` in the structure of ``like``. It may stop short at any node, and omit dict keys."""
    leaves = jax.tree.leaves(_filled(name, given, like, default))
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _filled(name: str, given: Any, like: Position, default: float) -> Any:
    given = default if given is None else given
    if isinstance(given, np.ndarray):
        validate.unmasked(name, given)
    if isinstance(given, Mapping) and isinstance(like, Mapping):
        if unknown := [key for key in given if key not in like]:
            raise ValueError(f"{name} names {unknown[0]!r}, which position does not have")
        return [_filled(name, given.get(key), like[key], default) for key in _keys(like)]
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(like))
    if is_number_list(given) and is_leaf:
        given = np.asarray(given)
    try:
        if isinstance(given, int | float | np.number | np.ndarray | jax.Array):
            xp = namespace(given) if is_traced(given) else np
            return jax.tree.map(
                lambda x: xp.broadcast_to(xp.asarray(given, x.dtype), x.shape), like
            )
        pairs = list(zip(_children(given), _children(like), strict=True))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a number or have the position's structure; got {given!r} where the "
            f"position has shape {jax.tree.map(np.shape, like)}"
        ) from error
    return [_filled(name, part, child, default) for part, child in pairs]


def _keys(mapping: Mapping[Any, Any]) -> list[Any]:
    pairs = jax.tree.leaves_with_path(mapping, is_leaf=lambda node: node is not mapping)
    return [path[0].key for path, _ in pairs]


def _children(node: Any) -> list[Any]:
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(node)):
        raise TypeError("an array has no parts")
    return jax.tree.leaves(node, is_leaf=lambda child: child is not node)


def make_bounds(bounds: Any, period: Any, like: Position) -> tuple[Bounds, ...]:
    """The layer for these arguments, if they ask for one."""
    if bounds is None and period is None:
        return ()
    layout, (lows, highs) = Layout.of(like), as_pair(bounds)
    low, high, period = (
        layout.flatten(filled(name, given, like, default))
        for name, given, default in (
            ("bounds", lows, -np.inf),
            ("bounds", highs, np.inf),
            ("period", period, np.inf),
        )
    )
    xp = namespace(low, high, period, like if is_traced(like) else None)
    is_periodic = xp.isfinite(period)
    if not is_traced((low, high, period)):
        for is_bad, message in (
            (~(low < high), "bounds must have low < high"),
            (~(period > 0), "period must be positive, or None or inf where there is none"),
            (
                np.isfinite(period) & np.isfinite(high),
                "bounds may give only the low end of a period",
            ),
        ):
            if is_bad.any():
                raise ValueError(f"{message}; see {layout.names()[is_bad.argmax()]}")
    low = xp.where(is_periodic & xp.isinf(low), -period / 2, low)
    high = xp.where(is_periodic, low + xp.where(is_periodic, period, 0), high)
    with np.errstate(over="ignore"):  # such bounds exclude no number that the dtype has
        is_open = xp.isfinite(low) & xp.isfinite(high) & xp.isinf(high - low)
    low, high = xp.where(is_open, -np.inf, low), xp.where(is_open, np.inf, high)
    start = layout.flatten(like)
    is_far = xp.minimum(start - low, high - start) > _FAR * xp.maximum(xp.abs(start), 1)
    return (Bounds(low, high, is_periodic, xp.zeros_like(low)).anchored(start, is_far, True),)
