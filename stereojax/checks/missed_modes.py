"""Look for mass away from the draws, starting from every other place that the call knows.

Those places are where the chains were in each stage of warm-up, a survey of the box that bounds
declare, and some draws moved far outward. The best are climbed, and importance sampling then weighs
what lies around each.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from stereojax.adaptation.climb import climb
from stereojax.adaptation.start import outer_layers
from stereojax.checks.subsample import LEAST_DRAWS, LEAST_SHARE, Subsample
from stereojax.fitting import laplace
from stereojax.fitting.cloud import inside
from stereojax.fitting.curvature import measure_scales
from stereojax.geometry.layer import image_of, preimage_of

_SURVEYED = 4096  # points, and never more than half as many as there are draws
# A generous bound says little of the mass, and a solver may be slow far out. So the survey stays
# within so many times a coordinate's size, except that a few points go as many times farther.
_REACH, _FARTHER = 100, 32
# Of so many draws, moved so many times as far from their centre, one is likely to pass halfway to
# a like mode that is ten spreads away in any direction.
_SCATTERED, _SCATTER = 32, 4
_CLIMBED, _WEIGHED, _WEIGHTS = 16, 3, 128  # points, summits, and points around each


def missed_modes(seen: Subsample, visited: np.ndarray, logits: Sequence[str]) -> Iterator[str]:
    problem, generator = seen.problem, np.random.default_rng(0)
    layers, dtype = outer_layers(problem), seen.x.dtype
    evaluate = inside(layers, problem.values)

    def weigh(w: Any) -> tuple[np.ndarray, np.ndarray]:
        """The log density, if it is higher on the sphere than at any draw; and that height."""
        image = image_of(layers, w.astype(dtype))
        logdensity = problem.values(image.x)[0]
        heights = seen.on_sphere(image.x, logdensity)
        is_new = (heights > seen.heights.max()) & np.isfinite(logdensity + image.log_jacobian)
        return np.where(is_new, logdensity.astype(float) + image.log_jacobian, -np.inf), heights

    surveyed, origins = _survey(seen, logits, generator)
    known: Any = np.concatenate([visited, surveyed])
    draws: Any = preimage_of(layers, seen.x)
    w, sizes = draws[:0], draws.std(axis=0)
    if len(known):  # a checkpoint of an older format has none
        w = preimage_of(layers, known)
        rows = _promising(*weigh(w))[:_CLIMBED]
        if problem.score_cost and len(surveyed):
            apart = _beyond_a_valley(seen, surveyed, origins)[:_CLIMBED]
            rows = np.union1d(rows, len(visited) + apart)
        w = w[rows]
    if problem.score_cost == 1:  # only a climb tells these apart, which differences make too dear
        w = np.concatenate([w, _scattered(draws, evaluate, generator)])
    if not len(w):
        return
    if problem.score_cost:
        w, sizes, _ = climb(lambda sizes: problem.scored(evaluate, sizes), w)
        w = w[_promising(*weigh(w))]
    for _ in range(_WEIGHED):
        if not len(w):
            return
        if problem.score_cost:
            sizes = measure_scales(lambda s: problem.scored(evaluate, s), w[0], sizes)[0].sizes
        summit = laplace.Gaussian.around(w[0], sizes)
        if laplace.is_affordable(len(sizes), problem.score_cost):
            summit = laplace.fit_gaussian(problem.scored(evaluate, sizes), summit)[0]
        points, log_proposal = summit.draw(generator, _WEIGHTS)
        log_weights = weigh(points)[0] - log_proposal
        if (bounds := problem.bounds) is not None:  # the density repeats with each turn of a circle
            half_turns = np.where(bounds.is_periodic, (bounds.high - bounds.low) / 2, np.inf)
            log_weights[np.any(np.abs(points - summit.centre) > half_turns, axis=1)] = -np.inf
        share = 1 / (1 + np.exp(seen.log_total - laplace.log_mean_weight(log_weights)[0]))
        if share > max(LEAST_SHARE, LEAST_DRAWS / seen.num_draws) and _is_resolved(summit, dtype):
            place = image_of(layers, summit.centre.astype(dtype)[None]).x  # type: ignore[arg-type]
            yield (
                f"There is another mode, or a region that the chains hardly reach, near "
                f"{seen.place(place)}: about {share:.0%} of the mass lies there and is missing "
                "from the draws. Remove a symmetry with a constraint, or sample each mode by "
                "itself, from initial_positions."
            )
            return
        w = w[np.any(np.abs(w - w[0]) > 4 * np.maximum(points.std(axis=0), sizes), axis=1)]


def _is_resolved(summit: laplace.Gaussian, dtype: np.dtype) -> bool:
    """Whether it is wider than the rounding in every direction.

    Deep in a funnel all its points would round onto the ridge, and each weigh as much as the top.
    """
    gaps = np.spacing(np.abs(summit.centre).astype(dtype))
    if summit.axes.ndim == 1:
        return bool(np.all(summit.axes > gaps))
    return bool(np.linalg.norm(gaps[:, None] * np.linalg.pinv(summit.axes, rcond=0), 2) < 1)


def _promising(logdensity: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Rows in order. A tall mode ranks high by the first, and a wide, far one by the second."""
    rows = np.flatnonzero(logdensity > -np.inf)
    ranks = [np.argsort(np.argsort(-each[rows])) for each in (logdensity, heights)]
    return rows[np.argsort(np.minimum(2 * ranks[0], 2 * ranks[1] + 1))]


def _scattered(
    draws: np.ndarray, evaluate: laplace.HostEvaluate, generator: np.random.Generator
) -> np.ndarray:
    """Draws moved outward. One that meets a wall keeps to the range of each coordinate."""
    centre = np.median(draws, axis=0)
    points = centre + _SCATTER * (generator.choice(draws, _SCATTERED) - centre)
    if (is_out := ~np.isfinite(evaluate(points)[0])).any():
        points[is_out] = points[is_out].clip(draws.min(axis=0), draws.max(axis=0))
        is_out = ~np.isfinite(evaluate(points)[0])
    return points[~is_out]


def _beyond_a_valley(seen: Subsample, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Rows, the highest first, from which the density falls on the way back to the draws."""
    here, nearer = (seen.problem.values(x)[0] for x in (points, points + (origins - points) / 20))
    rows = np.flatnonzero(nearer < here - 1)
    return rows[np.argsort(-here[rows])]


def _survey(
    seen: Subsample, logits: Sequence[str], generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Some draws, with one or all coordinates that have two bounds put anywhere between them.

    Also those draws as they were.
    """
    from scipy.special import expit, logit

    x, layout = seen.x.astype(float), seen.problem.programs.density.layout
    is_logit = np.array([name.partition("[")[0] in logits for name in layout.names()])
    low, high = np.full((2, x.shape[1]), [[-np.inf], [np.inf]])
    if (bounds := seen.problem.bounds) is not None:
        low, high = bounds.low.astype(float), bounds.high.astype(float)
    x, low, high = (np.where(is_logit, expit(each), each) for each in (x, low, high))
    if not len(columns := np.flatnonzero(np.isfinite(high - low))):
        return seen.x[:0], seen.x[:0]
    middle = np.median(x, axis=0)
    size = np.where(is_logit, np.minimum(middle, 1 - middle), np.maximum(np.abs(middle), 1))
    count = min(_SURVEYED, len(x), seen.num_draws // 2)
    multiples = np.where(generator.permutation(count) < _FARTHER, _REACH**2, _REACH)
    reach = multiples[:, None] * np.maximum(size, x.std(axis=0))
    low, high = np.maximum(low, middle - reach), np.minimum(high, middle + reach)
    # One point in each of equal strips, so that no gap is wide by chance.
    strips = np.tile(np.arange(count)[:, None], len(columns))
    shares = (generator.permuted(strips, axis=0) + generator.random(strips.shape)) / count
    places = low[:, columns] + shares * (high - low)[:, columns]
    is_moved = strips % (2 * len(columns)) == np.arange(len(columns))
    is_moved |= ~is_moved.any(axis=1, keepdims=True)
    origins = seen.x[generator.permutation(len(x))[:count]]
    points = origins.copy()
    places = np.where(is_logit[columns], logit(places), places)
    points[:, columns] = np.where(is_moved, places, points[:, columns])
    return points, origins
