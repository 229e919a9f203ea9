"""Follow the mass into places to which the projection gives too little room, in few dimensions.

A learned layer knows a curved ridge only as far as the draws go. Beyond that the density on the
sphere soars, and no kernel enters. Walkers that use no layer are driven up to ever higher levels of
it, as in multilevel splitting. Importance sampling around their paths then weighs what they found.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import Subsample
from stereojax.geometry.layer import image_of

_MAX_DIMENSION = 10  # beyond which the weights are too uneven to show anything
_FIRST_LEVEL = 0.02  # of the draws lie above it
_RISE = 2.0  # nats from the median draw to the highest, under which no kernel is held back
_WALKERS, _LEVELS, _STEPS = 256, 16, 4
_SURVIVING = 0.75  # of the walkers at each level, so many that several ridges keep some
_CENTRES, _WEIGHTS = 256, 4096  # Gaussians of the proposal, and its points

Weigh = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # the log density, and the height


def missed_ridges(seen: Subsample) -> Iterator[Finding]:
    heights, dtype = seen.heights, seen.x.dtype
    middle, level, top = np.quantile(heights, [0.5, 1 - _FIRST_LEVEL, 1])
    if seen.x.shape[1] > _MAX_DIMENSION or not seen.can_show_tails or not top - middle > _RISE:
        return
    layers, generator = seen.bounds, np.random.default_rng(0)
    draws = seen.unbounded
    sizes = np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0))

    def image(z: np.ndarray) -> Any:
        return image_of(layers, (z * sizes).astype(dtype))

    def weigh(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, log_jacobian = (found := image(z)).x, found.log_jacobian
        logdensity = seen.target(x)[0].astype(float)
        return logdensity + log_jacobian + np.log(sizes).sum(), seen.on_sphere(x, logdensity)

    starts = generator.choice(draws[heights >= level], _WALKERS) / sizes
    if len(paths := _walk_upward(generator, weigh, starts, level)) < _CENTRES:
        return
    points, log_proposal = _around(generator, paths)
    logdensity, reached = weigh(points)
    weights = np.nan_to_num(np.exp(logdensity - log_proposal - seen.log_total), posinf=0)
    if short := seen.shortfall(heights, reached, weights / _WEIGHTS, level):
        place = seen.place(image(points[short.row, None]).x)
        yield Finding(
            Kind.NARROW_REGION,
            "The chains miss a narrow region, such as a neck or the end of a curved ridge, "
            f"near {place}: at least {short.expected:.1%} of the mass lies in such places, "
            f"but {short.found:.1%} of the draws. Raise num_warmup, or reparameterise.",
        )


def _nearest(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each point, the rows of ``among`` from the nearest on."""
    from scipy.spatial.distance import cdist

    return np.argsort(cdist(points, among), axis=1)


def _walk_upward(
    generator: np.random.Generator, weigh: Weigh, z: np.ndarray, level: float
) -> np.ndarray:
    """The points that Metropolis steps accept, above a level that keeps rising.

    A step is a multiple of the difference of two walkers, near or far, so it follows any ridge.
    """
    (logdensity, heights), count, paths = weigh(z), len(z), []
    for _ in range(_LEVELS):
        fixed, neighbours = z.copy(), _nearest(z, z)
        for _ in range(_STEPS):
            one, rank = generator.integers(count, size=count), count ** generator.random(count)
            difference = fixed[one] - fixed[neighbours[one, rank.astype(int)]]
            new = z + generator.normal(size=(count, 1)) * difference
            value, height = weigh(new)
            moves = (value - logdensity > -generator.exponential(size=count)) & (height >= level)
            z[moves], logdensity[moves], heights[moves] = new[moves], value[moves], height[moves]
            paths.append(new[moves & difference.any(axis=1)])
        order = np.argsort(-heights)[: int(_SURVIVING * count)]
        rows = np.append(order, generator.choice(order, count - len(order)))
        z, logdensity, heights, level = z[rows], logdensity[rows], heights[rows], heights[order[-1]]
    return np.concatenate(paths)


def _around(generator: np.random.Generator, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws of a mixture whose Gaussians each cover a stretch of the paths; and its density."""
    from scipy.special import logsumexp

    paths, dimension = generator.permutation(paths), paths.shape[1]
    gaussians, points = [], []
    for number, rows in enumerate(_nearest(paths[:_CENTRES], paths)):
        near = paths[rows[: (4 * dimension + 8) * (1, 4)[number % 2]]]
        _, spreads, axes = np.linalg.svd(near - (mean := near.mean(axis=0)), full_matrices=False)
        spreads = np.maximum(spreads, 1e-9 * spreads[0] + 1e-30) * (2 / len(near)) ** 0.5
        normals = generator.normal(size=(_WEIGHTS // _CENTRES, dimension))
        points.append(mean + normals * spreads @ axes)
        gaussians.append((mean, axes.T / spreads, np.log(spreads * (2 * np.pi) ** 0.5).sum()))
    z = np.concatenate(points)
    logs = [-(((z - mean) @ whiten) ** 2).sum(axis=1) / 2 - log for mean, whiten, log in gaussians]
    return z, logsumexp(logs, axis=0) - np.log(_CENTRES)
