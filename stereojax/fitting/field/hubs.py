"""Find a field's hubs: the few coordinates that change the curvature among the others."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stereojax.density.target import Target
from stereojax.fitting.field.table import Table

_STEP = 0.25  # of a move, in a second difference of scores
_PROBES = 16
_SUSPECTS = 4
_AT_ONCE = 3  # new hubs, after which the field's Gaussian is found anew
# In squares, as `_bends` measures it. The scale of m coordinates shows about 2 m, and the skew of
# a count of n about 1 / n.
_WORTH_A_HUB = 1.0
_GAUSSIAN = 1e-4  # moves along single coordinates may show only this much of a hub
_ROUNDING = 0.01  # what float32 may show of a Gaussian
_FAR_FROM_GAUSSIAN = 16.0  # its own curvature then doubles within the step of a difference


def most_hubs(dimension: int) -> int:
    """More are no field, but scales of single coordinates; and a fit grows as their square."""
    return min(dimension // 2, 6 + dimension // 32, 12)


def is_gaussian(target: Target, point: Any, sizes: Any, generator: Any) -> bool:
    """Near a point, where each coordinate's spread given the others is ``sizes``."""
    moves = sizes * generator.choice([-1, 1], (_PROBES, len(point)))
    return bool(
        np.mean((_bends(target, point[None], moves) * sizes) ** 2, axis=0).max() < _GAUSSIAN
    )


def find_scales(target: Target, point: Any, sizes: Any, degrees: Any, generator: Any) -> Any:
    """The hubs that moves along single coordinates show. ``degrees`` counts their couplings.

    Far from the bulk many may be skewed. Then only those are tried that touch most others.
    """
    most = most_hubs(len(point))
    for is_tried in degrees > 0, (degrees > len(point) / 4) & (degrees > 2 * np.median(degrees)):
        moves = sizes * generator.choice([-1, 1], (_PROBES, len(point)))
        hubs = _held(target, point[None], moves, lambda rows: rows * sizes**2, most + 1, is_tried)
        if len(hubs) <= most and (hubs or is_tried.all()):
            return hubs
    return None


def find_more(target: Target, row: Table, generator: Any, only: int | None = None) -> list[int]:
    """A few that the long moves of a field show, given the hubs of a table of one row.

    ``only`` limits the search to one coordinate. Each move starts from a draw, since symmetry
    may hide a hub at the mode.
    """
    moves = row.spread(generator.choice([-1, 1], (_PROBES, row.points.size)))
    is_tried = only is None or np.arange(row.points.size) == only
    points = row.points + row.spread(generator.standard_normal(moves.shape))
    return _held(target, points, moves, lambda v: row.spread(row.whitened(v)), _AT_ONCE, is_tried)


def _held(
    target: Target,
    points: Any,
    moves: Any,
    covariance: Callable[[Any], Any],
    most: int,
    is_tried: Any = True,
) -> list[int]:
    """Hold one coordinate after another, until the moves no longer bend the density.

    ``covariance`` multiplies rows by that of the moves.
    """
    dimension = moves.shape[1]
    hubs, lines, bends = list[int](), np.zeros((0, dimension)), _bends(target, points, moves)
    is_free = moves.any(axis=0)

    def given_hubs(rows: Any) -> Any:
        return is_free * (covariance(rows) - rows @ lines.T @ lines)

    for _ in range(min(most, is_free.sum() - 2)):
        # Each coordinate moves by its own spread, and the others follow it.
        followed = given_hubs(bends)
        shown = np.mean(followed**2, axis=0) / (np.mean(moves**2, axis=0) + 1e-300)
        if not len(suspects := np.flatnonzero(is_free & is_tried)):
            break
        suspects = suspects[np.argsort(-shown[suspects])[:_SUSPECTS]]
        columns = given_hubs(1.0 * (suspects[:, None] == np.arange(dimension)))
        spreads = np.sqrt(np.diagonal(columns[:, suspects]))[:, None] + 1e-300
        columns /= spreads
        # Each is tried while it is held, so that its own skew does not count.
        held = moves - (moves[:, suspects].T / spreads)[..., None] * columns[:, None]
        left = np.array([_bends(target, points, each) for each in held])
        effects = np.einsum("spd,sd->sp", left, columns) ** 2
        squares = left * given_hubs(left.reshape(-1, dimension)).reshape(left.shape)
        after = np.mean(squares.sum(axis=2) - effects, axis=1)
        is_hub = np.median(effects, axis=1) > _WORTH_A_HUB
        is_hub |= np.median((bends @ columns.T) ** 2, axis=0) > _FAR_FROM_GAUSSIAN
        # A slighter one is worth holding if the rest is then nearly Gaussian, even in a neck.
        before = np.sum(bends * followed) / _PROBES
        is_hub |= (after < before / 4) & (before > _ROUNDING)
        if not is_hub.any():
            break
        # A child of a small group shows as much as its hub, but holding it removes less.
        best = int(np.argmin(np.where(is_hub, after, np.inf)))
        hubs.append(int(suspects[best]))
        is_free[hubs] = False
        moves, bends, lines = is_free * held[best], left[best], np.vstack([lines, columns[best]])
    return hubs


def _bends(target: Target, points: Any, moves: Any) -> Any:
    """The gradient of the curvature along each move."""
    scores = target(np.concatenate([points + _STEP * moves, points - _STEP * moves, points]))[1]
    up, down, middle = np.split(scores, [len(moves), 2 * len(moves)])
    return np.nan_to_num((up + down - 2 * middle) / _STEP**2, posinf=0, neginf=0)
