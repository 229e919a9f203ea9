"""Find a basis in which a field's precision stays diagonal as its hubs move."""

from typing import Any, NamedTuple

import numpy as np

from stereojax.fitting.cloud import Cloud, Evaluate
from stereojax.fitting.quantiles import spread

MAX_HUBS = 12
STEP = 0.25  # of a scale, in a difference of scores
_REACH = 1.5  # spreads that each hub is moved each way, which span most of its draws
_RESOLVED = 1e-3  # the least eigenvalue that differences show; a smaller one takes another pass
_PASSES = 5
_SWEEPS = 10  # at most; they end sooner when one gains under 2 %
_NEGLIGIBLE = 0.05  # squares off the diagonal, which add about as much to the roughness


class Basis(NamedTuple):
    hubs: list[int]
    centre: Any
    rows: Any  # (d - hubs, d): the field's directions, each as long as its spread at the centre

    def points(self, hubs: Any, field: Any) -> Any:
        """From the hubs' offsets from the centre, and the field in the basis."""
        points = self.centre + field @ self.rows
        points[:, self.hubs] += hubs
        return points


def whitened(evaluate: Evaluate, point: Any, sizes: Any, hubs: list[int]) -> Any:
    """Rows in which the precision at a point, given the hubs, is the identity; None if unknown."""
    rows = np.delete(np.diag(sizes), hubs, axis=0)
    for _ in range(_PASSES):
        if not np.isfinite(precision := _precision(evaluate, point, rows)).all():
            return None
        values, vectors = np.linalg.eigh(precision)
        rows = (vectors / np.sqrt(np.maximum(abs(values), _RESOLVED))).T @ rows
        if abs(values).min() > 100 * _RESOLVED:
            break
    return rows


def find_basis(cloud: Cloud, evaluate: Evaluate, sizes: Any, hubs: list[int]) -> Basis | None:
    """It may add hubs. None if the density is not finite where it looks."""
    centre = np.median(cloud.draws, axis=0)
    if (rows := whitened(evaluate, centre, sizes, hubs)) is None:
        return None
    # Each hub is moved each way, with the field's centre following it.
    moves = STEP * np.diag(np.maximum(spread(cloud.draws), sizes))[hubs]
    up, down = np.split(evaluate(centre + np.concatenate([moves, -moves]))[1], 2)
    moves = (moves + (up - down) / 2 @ rows.T @ rows) * _REACH / STEP
    ends = np.array([_precision(evaluate, centre + move, rows) for move in (*moves, *-moves)])
    if not np.isfinite(ends).all():
        return None
    whitening, changes = _changes(ends)
    rotation, changes = _diagonalise(changes)
    turn = rotation @ whitening
    while len(hubs) < MAX_HUBS and len(turn) > 2 and _left(changes) > _NEGLIGIBLE:
        # A coordinate that the basis cannot place, such as an intercept, may serve as a hub.
        gradients = turn @ rows / (np.linalg.norm(turn @ rows, axis=0) + 1e-300)
        extra = int(np.sum((_off_diagonal(changes) @ gradients) ** 2, axis=(0, 1)).argmax())
        others = np.linalg.qr(gradients[:, extra, None], mode="complete")[0][:, 1:].T
        rotation, smaller = _diagonalise(others @ changes @ others.T)
        if _left(smaller) > _left(changes) / 2:
            break
        hubs, turn, changes = [*hubs, extra], rotation @ others @ turn, smaller
    rows = turn / np.linalg.norm(turn, axis=1, keepdims=True) @ rows
    rows[:, hubs] = 0
    return Basis(hubs, centre, rows)


def _precision(evaluate: Evaluate, point: Any, rows: Any) -> Any:
    scores = evaluate(point + STEP * np.concatenate([np.zeros_like(rows[:1]), rows]))[1]
    matrix = (scores[0] - scores[1:]) @ rows.T / STEP
    return (matrix + matrix.T) / 2


def _changes(ends: Any) -> tuple[Any, Any]:
    """A whitening; and under it, the slope and the bend of the log precision along each hub.

    No basis suits three terms of a precision exactly. A misfit of a term that can grow without
    limit makes a neck, so the whitening is of a precision in which those terms have grown.
    """
    grown = np.eye(ends.shape[1]) + sum(_applied(abs, x) for x in np.subtract(*np.split(ends, 2)))
    whitening = _applied(lambda values: values**-0.5, grown)
    logs = [_applied(_bounded_log, whitening @ each @ whitening) for each in ends]
    up, down = np.split(logs + _applied(np.log, grown), 2)
    return whitening, np.concatenate([up - down, up + down]) / (8**0.5 * _REACH)


def _applied(function: Any, matrix: Any) -> Any:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def _bounded_log(values: Any) -> Any:
    return np.log(np.maximum(abs(values), _RESOLVED**2))


def _off_diagonal(changes: Any) -> Any:
    return changes * (1 - np.eye(changes.shape[-1]))


def _left(changes: Any) -> float:
    return float(np.sum(_off_diagonal(changes) ** 2))


def _diagonalise(changes: Any) -> tuple[Any, Any]:
    """A rotation that makes the matrices nearly diagonal, and what it makes of them.

    It starts from the eigenvectors of their most varied combination.
    """
    identity = np.eye(changes.shape[1])
    means = np.trace(changes, axis1=1, axis2=2)[:, None, None] / len(identity)
    flat = (changes - means * identity).reshape(len(changes), -1)
    weights = np.linalg.eigh(flat @ flat.T)[1][:, -1]
    rotation = np.linalg.eigh(np.tensordot(weights, changes, 1))[1].T
    turned = rotation @ changes @ rotation.T
    for _ in range(_SWEEPS):
        diagonals = np.diagonal(turned, axis1=1, axis2=2)
        gaps = diagonals[:, :, None] - diagonals[:, None]
        # Jacobi's best angle for each pair. All are taken at once, by half, in a Cayley transform.
        angles = np.arctan2(4 * np.sum(turned * gaps, 0), np.sum(gaps**2 - 4 * turned**2, 0)) / 4
        angles = np.triu(angles, 1) - np.triu(angles, 1).T
        step = np.linalg.solve(identity - angles / 4, identity + angles / 4)
        new = step @ turned @ step.T
        if not _left(new) < 0.98 * _left(turned):
            break
        rotation, turned = step @ rotation, new
    return rotation, turned
