"""Quantiles, which the fits use because moments need not exist."""

import math

import numpy as np
from jax import Array

from stereojax.core.staging import namespace


def normal_cdf(points: np.ndarray) -> np.ndarray:
    return np.array([math.erfc(-point / math.sqrt(2)) / 2 for point in points])


def quantiles(values: Array, levels: np.ndarray) -> Array:
    """Quantiles along the first axis, from one sort."""
    xp = namespace(values)
    ordered = xp.sort(values, axis=0)
    rank = np.clip(levels * len(values) - 0.5, 0, len(values) - 1)
    below, above = np.floor(rank).astype(int), np.ceil(rank).astype(int)
    share = (rank - below).astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    return ordered[below] * (1 - share) + ordered[above] * share


def spread(values: Array) -> Array:
    """Each column's interquartile range, in units that make it a normal's standard deviation."""
    xp = namespace(values)
    ordered, quarter = xp.sort(values, axis=0), len(values) // 4
    middle = ordered[-1 - quarter] - ordered[quarter]
    return xp.where(middle > 0, middle, ordered[-1] - ordered[0]) / 1.349
