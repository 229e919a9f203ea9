"""Quantiles, which the fits use because moments need not exist."""

import math

import numpy as np
from jax import Array

from stereojax.core.staging import namespace
from stereojax.core.threads import by_rows


def normal_cdf(points: np.ndarray) -> np.ndarray:
    return np.array([math.erfc(-point / math.sqrt(2)) / 2 for point in points])


def _ordered(values: Array) -> Array:
    """Sorted along the first axis."""
    return by_rows(namespace(values).sort, values.T).T


def quantiles(values: Array, levels: np.ndarray) -> Array:
    """Quantiles along the first axis, from one sort."""
    ordered = _ordered(values)
    rank = np.clip(levels * len(values) - 0.5, 0, len(values) - 1)
    below, above = np.floor(rank).astype(int), np.ceil(rank).astype(int)
    share = (rank - below).astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    return ordered[below] * (1 - share) + ordered[above] * share


def spread(values: Array) -> Array:
    """Each column's interquartile range, in units that make it a normal's standard deviation."""
    xp = namespace(values)
    ordered, quarter = _ordered(values), len(values) // 4
    middle = ordered[-1 - quarter] - ordered[quarter]
    return xp.where(middle > 0, middle, ordered[-1] - ordered[0]) / 1.349
