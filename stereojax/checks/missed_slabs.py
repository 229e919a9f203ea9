"""Notice a wide slab round the draws that got no sphere. It has no peak, so no climb finds it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import Subsample
from stereojax.geometry.layer import image_of
from stereojax.probe.far_points import NUM_POINTS, independent_points, mass_below

_MOST_NUMBERS = 2**21  # in the points
_STRETCHES = 4.0 ** np.arange(2, 7)  # of one coordinate
_CONFIRMING = 256  # draws


def missed_slabs(seen: Subsample) -> Iterator[Finding]:
    """With several modes it is not asked, since the search has looked round each."""
    if not seen.problem.is_harmless or not seen.can_show_tails or seen.log_share:
        return
    if found := _in_all_coordinates(seen) or _in_one_coordinate(seen):
        yield Finding(
            Kind.MISSED_MODE,
            "The chains miss a wide, low region around the draws, such as the slab of a "
            f"spike-and-slab prior: about {found[0]:.0%} of the mass lies as far out as "
            f"{seen.place(found[1][None])}. Write the parameter as a scale times a standard "
            "normal, or sample the narrow and the wide part separately and weigh them by their "
            "evidence.",
        )


def _in_all_coordinates(seen: Subsample) -> tuple[float, Any] | None:
    """The share of the mass, and a position in it."""
    dimension, dtype = seen.x.shape[1], seen.x.dtype
    shape = min(NUM_POINTS, _MOST_NUMBERS // dimension + 2), dimension + 1
    normals = np.random.default_rng(0).standard_normal(shape).astype(dtype)
    x, log_volumes = independent_points(seen.projection, normals)
    logdensity = seen.target(np.where(np.isfinite(x), x, seen.x[0]))[0].astype(float)
    log_weights = np.where(np.isfinite(x).all(axis=1), logdensity + log_volumes, np.nan)
    mass = mass_below(seen.logdensity.min(), logdensity, log_weights - seen.log_total)
    if not (share := 1 - 1 / (1 + mass)) > 2 * seen.least_share:
        return None
    return share, x[np.nanargmax(np.where(logdensity < seen.logdensity.min(), log_weights, np.nan))]


def _in_one_coordinate(seen: Subsample) -> tuple[float, Any] | None:
    """The ratio of the densities after and before a stretch is an importance weight."""
    w, generator = seen.unbounded, np.random.default_rng(0)
    centre, dimension = np.median(w, axis=0), w.shape[1]
    distances = np.abs(w - centre)

    def stretched(rows: Any, columns: Any, stretches: Any) -> tuple[Any, Any]:
        moved, at = w[rows], (np.arange(len(rows)), columns)
        moved[at] = centre[columns] + stretches * (moved[at] - centre[columns])
        change = seen.unbounded_logdensity(moved) - seen.unbounded_logdensity(w[rows])
        return moved, np.nan_to_num(stretches * np.exp(change), posinf=0)

    columns = generator.permutation(dimension)[: _MOST_NUMBERS // (16 * dimension) + 1]
    usual = np.argmin(np.abs(distances[:64] - np.median(distances[:64], axis=0)), axis=0)
    columns, stretches = (each.ravel() for each in np.meshgrid(columns, _STRETCHES))
    moved, weights = stretched(usual[columns], columns, stretches)
    is_beyond = stretches * distances[usual[columns], columns] > distances.max(axis=0)[columns]
    if not (weights * is_beyond)[best := np.argmax(weights * is_beyond)] > seen.least_share:
        return None
    column, rows = columns[best], generator.integers(len(w), size=_CONFIRMING)
    moved, weights = stretched(rows, column, stretches[best])
    values, reached = distances[:, column], np.abs(moved[:, column] - centre[column])
    short = seen.shortfall(values, reached, weights / len(rows), np.median(values))
    if not (short and short.expected > 2 * seen.least_share):
        return None
    return short.expected, image_of(seen.bounds, moved[short.row].astype(seen.x.dtype)).x
