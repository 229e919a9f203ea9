"""An increasing cubic spline of each coordinate, for the marginal layer's finer shape.

A table of shape (4, pieces, d) holds each piece's coefficients, in powers of the distance from the
piece's origin. The first and the last piece are straight, and reach to infinity.
"""

import numpy as np
from jax import Array

from stereojax.core.staging import namespace, repeat

GAP = 0.6  # fine enough for the shoulders of a Cauchy
EDGES = GAP * np.arange(-8, 9)
ORIGINS = np.concatenate([EDGES[:1], EDGES])
_NEWTON_STEPS = 6


def _coefficients(table: Array, piece: Array) -> list[Array]:
    places = piece * table.shape[2] + np.arange(table.shape[2], dtype=np.int32)
    if namespace(table, piece) is np:
        return [row.take(places) for row in table]
    rows = namespace(table, piece).asarray(table).reshape(4, -1)
    return [
        row.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in rows
    ]


def _origin(piece: Array, dtype: np.dtype) -> Array:
    return GAP * (namespace(piece).maximum(piece, 1) - len(ORIGINS) // 2).astype(dtype)


def evaluate(table: Array, w: Array) -> tuple[Array, Array, Array]:
    """The spline and its first two derivatives."""
    xp, last = namespace(table, w), len(EDGES)
    piece = xp.clip(xp.clip(w / GAP + len(ORIGINS) // 2, 0, last).astype(np.int32), 0, last)
    (a, b, c, d), t = _coefficients(table, piece), w - _origin(piece, w.dtype)
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d), 2 * c + 6 * t * d


def invert(table: Array, v: Array) -> Array:
    """The w at which the spline is ``v``."""
    xp = namespace(table, v)
    piece = sum((v >= start).astype(np.int32) for start in table[0, 1:])
    a, b, c, d = _coefficients(table, piece)  # type: ignore[arg-type]
    low = xp.where(piece == 0, -np.inf, xp.zeros_like(v))
    high = xp.where(piece == len(EDGES), np.inf, xp.full_like(v, GAP))

    def newton(_: int, t: Array) -> Array:
        step = (a - v + t * (b + t * (c + t * d))) / (b + t * (2 * c + 3 * t * d))
        return xp.minimum(xp.maximum(t - step, low), high)

    return repeat(_NEWTON_STEPS, newton, xp.full_like(a - v, GAP / 2)) + _origin(piece, v.dtype)  # type: ignore[arg-type]
