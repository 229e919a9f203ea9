"""Find the bulk of a field's hubs, by Newton's method on their marginal.

The field is integrated out as a Gaussian for each value of the hubs, and the hubs are given a
Gaussian too. Each step raises the variational bound of that approximation.
"""

from typing import Any, NamedTuple

import numpy as np

from stereojax.fitting.basis import Basis
from stereojax.fitting.cloud import Cloud, Evaluate
from stereojax.fitting.field import find_field
from stereojax.fitting.table import Table, draw, tabulate

_MAX_ROUNDS = 12  # a spread can grow by half a million in them
_GROWTH = 3.0  # of the hubs' spread in a round, and their longest move, in spreads
_NOISE = 0.5  # nats, in the bound


class Approximation(NamedTuple):
    basis: Basis
    cloud: Cloud  # draws from it
    bound: float  # up to a constant of the basis


def approximate(cloud: Cloud, evaluate: Evaluate, generator: Any) -> Approximation | None:
    """From any draws that lie close together. None if there is no field."""
    best: Approximation | None = None
    for _ in range(_MAX_ROUNDS):
        known = best.basis.hubs if best else []
        if (basis := find_field(cloud, evaluate, known, generator)) is None:
            return None
        table = tabulate(basis, evaluate, cloud.draws, generator)
        best = _drawn(basis, table, evaluate, generator)
        for trust in 1, 1 / 3, 1 / 9:
            points, is_settled = _newton_step(basis, table, trust, generator)
            new = _drawn(basis, tabulate(basis, evaluate, points, generator), evaluate, generator)
            if new.bound > best.bound - _NOISE:
                break
        else:
            break
        best, cloud = new, new.cloud
        if is_settled:
            break
    return best if best and np.isfinite(best.bound) else None


def _drawn(basis: Basis, table: Table, evaluate: Evaluate, generator: Any) -> Approximation:
    cloud, logs = draw(basis, table, evaluate, generator)
    finite = Cloud(*(each[logs > -np.inf] for each in cloud[:3]), True)  # type: ignore[call-arg]
    return Approximation(basis, finite, np.median(logs) + np.log(np.diag(_root(table))).sum())


def _root(table: Table) -> Any:
    return np.linalg.cholesky(np.atleast_2d(np.cov(table.offsets.T)))


def _newton_step(basis: Basis, table: Table, trust: float, generator: Any) -> tuple[Any, bool]:
    """Points toward the Gaussian whose scores best match the hubs'; and whether that is near.

    The field at those points is a linear guess.
    """
    centre, root = table.offsets.mean(axis=0), _root(table)
    inputs = np.linalg.solve(root, (table.offsets - centre).T).T
    design, roots = np.insert(inputs, 0, 1, axis=1), np.sqrt(table.weights)[:, None]
    outputs = np.column_stack([table.hub_scores @ root, table.mean])
    found = np.linalg.lstsq(design * roots, outputs * roots, rcond=None)[0]
    scores, field = np.split(found, [len(centre)], axis=1)
    precisions, axes = np.linalg.eigh(-(scores[1:] + scores[1:].T) / 2)
    widths = np.clip(precisions, _GROWTH**-2, _GROWTH**2) ** -0.5
    step = scores[0] @ axes * widths  # in those widths
    shift = trust * np.clip(step * widths, -_GROWTH, _GROWTH)
    inputs = (shift + generator.standard_normal(inputs.shape) * widths**trust) @ axes.T
    is_settled = bool(np.all(abs(step) < 1) and np.all(np.maximum(widths, 1 / widths) < 1.5))
    return basis.points(centre + inputs @ root.T, field[0] + inputs @ field[1:]), is_settled
