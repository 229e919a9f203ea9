"""Find a field's hubs: the few coordinates that change the curvature among the others."""

from typing import Any

import numpy as np

from stereojax.fitting.basis import MAX_HUBS, STEP, whitened
from stereojax.fitting.cloud import Evaluate

_PROBES = 16
_SUSPECTS = 4
# In squares, as `_bends` measures it. The scale of m coordinates shows about 2 m, and the skew of
# a count of n about 1 / n.
_WORTH_A_HUB = 1.0
_ROUNDING = 0.01  # what float32 may show of a Gaussian
_FAR_FROM_GAUSSIAN = 16.0  # its own curvature then doubles within the step of a difference


def find_hubs(
    evaluate: Evaluate, point: Any, sizes: Any, known: dict[int, float], generator: Any
) -> list[int]:
    """At a typical point, where each coordinate's spread given the others is ``sizes``.

    Moves along single coordinates show the scales. With those held, the rest can be whitened, and
    its long moves show whatever else bends it. Empty if there are too many for a field.

    One point may hide a hub, so the ``known`` ones stay for as long as their spreads matter.
    """
    hubs = _extended([], evaluate, point, np.diag(sizes), generator)
    doubtful = [hub for hub in known if hub not in hubs]
    if len(hubs) == MAX_HUBS or (rows := whitened(evaluate, point, sizes, hubs + doubtful)) is None:
        return []
    bends = _bends(evaluate, point, generator.choice([-1, 1], (_PROBES, len(rows))) @ rows)
    kept = [hub for hub in doubtful if np.mean((bends[:, hub] * known[hub]) ** 2) > _WORTH_A_HUB]
    hubs = (hubs + kept)[:MAX_HUBS]
    if len(hubs) + len(rows) != len(point):
        rows = whitened(evaluate, point, sizes, hubs)
    return [] if rows is None else _extended(hubs, evaluate, point, rows, generator)


def _extended(hubs: list[int], evaluate: Evaluate, point: Any, rows: Any, generator: Any) -> Any:
    """Hold one coordinate after another, until moves along the rows no longer bend the density."""
    signs = generator.choice([-1, 1], (_PROBES, len(rows)))
    bends = _bends(evaluate, point, signs @ rows)
    while len(hubs) < min(MAX_HUBS, len(point) - 2):
        # Each coordinate moves by its own spread, and the others follow it.
        moves = (rows / (np.linalg.norm(rows, axis=0) + 1e-300)).T @ rows
        shown = np.mean((bends @ moves.T) ** 2, axis=0)
        suspects = np.argsort(-shown)[:_SUSPECTS]
        # Each is tried while it is held, so that its own skew does not count.
        held = [rows - np.outer(rows[:, i], moves[i] / (moves[i, i] + 1e-300)) for i in suspects]
        left = [_bends(evaluate, point, signs @ each) for each in held]
        effects = np.mean(np.einsum("spd,sd->sp", left, moves[suspects]) ** 2, axis=1)
        after = np.mean(np.sum((np.array(left) @ np.swapaxes(held, 1, 2)) ** 2, axis=2), axis=1)
        is_hub = (effects > _WORTH_A_HUB) | (shown[suspects] > _FAR_FROM_GAUSSIAN)
        # A slighter one is worth holding if the rest is then nearly Gaussian, even in a neck.
        before = np.mean(np.sum((bends @ rows.T) ** 2, axis=1))
        is_hub |= (after < before / 4) & (before > _ROUNDING)
        if not is_hub.any():
            break
        # A child of a small group shows as much as its hub, but holding it removes less.
        best = int(np.argmin(np.where(is_hub, after, np.inf)))
        hubs, rows, bends = [*hubs, int(suspects[best])], held[best], left[best]
        rows[:, hubs] = 0
    return hubs


def _bends(evaluate: Evaluate, point: Any, moves: Any) -> Any:
    """The gradient of the curvature along each move."""
    scores = evaluate(point + STEP * np.concatenate([moves, -moves, 0 * moves[:1]]))[1]
    up, down = np.split(scores[:-1] - scores[-1], 2)
    return np.nan_to_num((up + down) / STEP**2, posinf=0, neginf=0)
