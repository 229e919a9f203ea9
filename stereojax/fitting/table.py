"""Tabulate a field's Gaussian, in its basis, at many values of its hubs."""

from typing import Any, NamedTuple

import numpy as np

from stereojax.fitting.basis import Basis
from stereojax.fitting.cloud import Cloud, Evaluate

_ROUNDS = 5, 10  # of Newton's method: as a rule, and while a row's scales still double
_LEAST_PRECISION = 0.25  # so that a scale at most doubles in a round


class Table(NamedTuple):
    """Each array has a row for each value of the hubs."""

    offsets: Any  # of the hubs from the centre
    mean: Any
    log_scale: Any
    hub_scores: Any  # of their marginal, which are the Gaussian's means of the scores
    weights: Any  # at most 1, and small where Newton's method has not settled


def draw(basis: Basis, table: Table, evaluate: Evaluate, generator: Any) -> tuple[Cloud, Any]:
    """A point from each row's Gaussian, and the log marginal of its hubs that the point implies."""
    noise = generator.standard_normal(table.mean.shape)
    points = basis.points(table.offsets, table.mean + np.exp(table.log_scale) * noise)
    logdensity, scores = evaluate(points)
    logs = logdensity + np.sum(table.log_scale + noise**2 / 2, axis=1)
    is_finite = np.isfinite(logs) & np.isfinite(scores).all(axis=1)
    return Cloud(points, logdensity, scores, True), np.where(is_finite, logs, -np.inf)


def tabulate(basis: Basis, evaluate: Evaluate, points: Any, generator: Any) -> Table:
    """At the hubs of each point, starting from its field.

    The precision is nearly diagonal, so a step of a scale in all coordinates at once measures it.
    """
    hubs, centre, rows = basis
    is_child, offsets = ~np.isin(np.arange(len(centre)), hubs), points - centre
    mean = np.linalg.solve(rows[:, is_child].T, offsets[:, is_child].T).T

    def scores(field: Any) -> tuple[Any, Any]:
        found = evaluate(basis.points(offsets[:, hubs], field))[1]
        return found @ rows.T, found[:, hubs]

    log_scale = np.zeros_like(mean)
    for count in range(1, _ROUNDS[1] + 1):
        scale, signs = np.exp(log_scale), generator.choice([-1.0, 1.0], mean.shape)
        (up, above), (down, below) = (scores(mean + side * scale * signs) for side in (1, -1))
        precision = np.maximum(scale * signs * (down - up) / 2, _LEAST_PRECISION)
        slope = scale * (up + down) / 2
        step = slope / precision
        # What is off the diagonal may make the step too long, so its own curvature is measured.
        curvature = np.sum(step * scale * (up - scores(mean + scale * (signs + step))[0]), axis=1)
        length = np.sum(step * slope, axis=1) / np.maximum(curvature, 1e-30)
        step *= np.nan_to_num(np.clip(length, 0, 2))[:, None]
        change = np.nan_to_num(-np.log(precision) / 2, nan=-1, neginf=-1)
        mean = mean + scale * np.nan_to_num(step, posinf=0, neginf=0)
        log_scale = log_scale + np.maximum(change, -3)
        if count >= _ROUNDS[0] and not np.all(precision == _LEAST_PRECISION, axis=1).any():
            break
    hub_scores = np.nan_to_num((above + below) / 2, posinf=0, neginf=0)
    errors = np.nan_to_num(np.sum(change**2 + step**2, axis=1), nan=np.inf)
    weights = np.nan_to_num(1 / (1 + errors / (np.median(errors) + 0.01)))
    return Table(offsets[:, hubs], mean, log_scale, hub_scores, weights)
