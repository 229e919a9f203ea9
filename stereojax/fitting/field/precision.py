"""Measure a field's sparse precision from scores, and factorise it, at many points at once."""

from typing import Any

import numpy as np

from stereojax.density.target import Target
from stereojax.fitting.field.sparsity import Pattern

_LEAST_DAMPING = 1e-4  # about what single precision loses of a difference
BLOCK = 2**20  # numbers that are evaluated, or factorised, at once


def measure_precision(
    pattern: Pattern, target: Target, points: Any, scores: Any, sizes: Any
) -> Any:
    """(row, entry), by one difference of scores for each colour."""
    (rows, columns), colours = pattern.entries, pattern.colours
    steps = 2 ** np.round(np.log2(pattern.step * sizes))  # which single precision adds exactly
    steps *= np.random.default_rng(0).choice([-1, 1], len(colours))  # so that errors do not add up
    values, count = np.empty((len(points), len(rows))), max(1, BLOCK // points.size)
    for first in range(0, colours.max() + 1, count):
        is_moved = colours == np.arange(first, min(first + count, colours.max() + 1))[:, None]
        moved = points[:, None] + is_moved * steps[:, None]
        changes = scores[:, None] - target(moved.reshape(-1, len(colours)))[1].reshape(moved.shape)
        if pattern.normal is not None:
            changes -= (moved - points[:, None]) @ pattern.normal[:, None] * pattern.normal
        read = np.flatnonzero(is_moved.any(axis=0)[columns])
        values[:, read] = changes[:, colours[columns[read]] - first, rows[read]]
    return values / steps[:, columns]


def factorised(pattern: Pattern, values: Any, damping: float = 1e-12) -> tuple[Any, Any, Any]:
    """A table's sizes, scales and coefficients. All rows are blocks of one sparse matrix.

    Where the density is not concave, the diagonal is raised until the precision is positive.
    """
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import splu

    (rows, columns), order, links = pattern.entries, pattern.order, pattern.links
    is_diagonal, shape = rows == columns, (len(values), len(pattern.colours))
    sizes, scales, place = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int32)
    sizes[:, rows[is_diagonal]] = np.nan_to_num(abs(values[:, is_diagonal]) ** -0.5, posinf=0)
    place[:, order] = np.arange(len(values) * len(order)).reshape(len(values), -1)
    units = np.clip(np.nan_to_num(values * sizes[:, rows] * sizes[:, columns]), -1, 1)
    units[:, is_diagonal] = (1 + damping) / 2
    half = sparse.csc_array((units.ravel(), (place[:, rows].ravel(), place[:, columns].ravel())))
    options = {"SymmetricMode": True, "Equil": False}
    try:
        factor = splu(half + half.T, "NATURAL", diag_pivot_thresh=0, options=options)
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error
    place = factor.perm_c[place]
    scales[:, order] = sizes[:, order] * (pivots := factor.U.diagonal()[place[:, order]]) ** -0.5
    children, parents, lower = links.children.ravel(), links.parents.ravel(), factor.L
    lower.sort_indices()
    found = lower[place[:, parents].ravel(), place[:, children].ravel()] if len(parents) else []
    found = -np.reshape(found, (len(values), -1)) * sizes[:, children] / sizes[:, parents]
    found = np.where((children != parents) & np.isfinite(found), found, 0)
    coefficients = found.reshape(len(values), *links.children.shape)
    # No entry exceeds 1, so a damping of d ends this.
    if (is_bad := (pivots < damping / 2).any(axis=1)).any() and damping < 2 * len(order):
        more = max(16 * damping, _LEAST_DAMPING)
        _, scales[is_bad], coefficients[is_bad] = factorised(pattern, values[is_bad], more)
    return sizes, scales, coefficients
