"""Look for mass away from the draws, starting from every other place that the call knows.

Those are where the chains were in each stage of warm-up, and where climbs of the search ended and
got no sphere. The best are climbed, and importance sampling then weighs what lies around each.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import LEAST_DRAWS, LEAST_SHARE, Subsample
from stereojax.geometry.layer import image_of
from stereojax.geometry.projection import Projection
from stereojax.probe.mass import importance_sampling
from stereojax.probe.moved_draws import MovedDraws

_CLIMBED, _WEIGHED, _WEIGHTS = 16, 3, 128  # points, maxima, and points around each


def missed_modes(seen: Subsample, visited: np.ndarray) -> Iterator[Finding]:
    problem, dtype = seen.problem, seen.x.dtype
    landscape = problem.landscape(0)

    def weigh(w: Any) -> tuple[np.ndarray, np.ndarray]:
        """The log density, if it is higher on the sphere than at any draw; and that height."""
        image = image_of(landscape.layers, w.astype(dtype))
        logdensity = seen.target(image.x)[0]
        heights = seen.on_sphere(image.x, logdensity)
        is_new = (heights > seen.heights.max()) & np.isfinite(logdensity + image.log_jacobian)
        return np.where(is_new, logdensity.astype(float) + image.log_jacobian, -np.inf), heights

    if not len(visited):
        return
    w, sizes = landscape.points(visited), landscape.points(seen.x).std(axis=0)
    w = w[_promising(*weigh(w))[:_CLIMBED]]
    if len(w) and problem.score_cost:
        w, sizes = landscape.climb(w)
        w = w[_promising(*weigh(w))]
    places, least = [], max(LEAST_SHARE, LEAST_DRAWS / seen.num_draws)
    for _ in range(_WEIGHED):
        if not len(w):
            break
        gaussian = landscape.gaussian(w[0], sizes)
        points, log_proposal = gaussian.draw(landscape.generator, _WEIGHTS)
        log_weights = weigh(points)[0] - log_proposal
        # The density repeats with each turn of a circle.
        is_round = np.any(np.abs(points - gaussian.centre) > landscape.periods / 2, axis=1)
        log_weights[is_round] = -np.inf
        share = _share(importance_sampling(log_weights)[0] - seen.log_total)
        if share > least and gaussian.is_resolved(dtype):
            yield _finding(seen, landscape.positions(gaussian.centre[None]), share)
            return
        places.append(gaussian.centre)
        w = w[np.any(np.abs(w - w[0]) > 4 * np.maximum(points.std(axis=0), sizes), axis=1)]
    is_single = isinstance(seen.projection, Projection)
    if places and is_single and (moved := MovedDraws.of(landscape, seen.projection, seen.x)):
        log_ratio, top = moved.heaviest(np.array(places), lambda w: weigh(w)[0])
        if (share := _share(log_ratio)) > least:
            yield _finding(seen, landscape.positions(top[None]), share)


def _share(log_ratio: float) -> float:
    return float(np.exp(-np.logaddexp(0, -log_ratio)))


def _finding(seen: Subsample, place: Any, share: float) -> Finding:
    return Finding(
        Kind.MISSED_MODE,
        "There is another mode, or a region that the chains hardly reach, near "
        f"{seen.place(place)}: about {share:.0%} of the mass lies there and is "
        "missing from the draws. Start some chains there with initial_positions, "
        "raise search=, or reparameterise.",
    )


def _promising(logdensity: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Rows in order. A tall mode ranks high by the first, and a wide, far one by the second."""
    rows = np.flatnonzero(logdensity > -np.inf)
    ranks = [np.argsort(np.argsort(-each[rows])) for each in (logdensity, heights)]
    return rows[np.argsort(np.minimum(2 * ranks[0], 2 * ranks[1] + 1))]
