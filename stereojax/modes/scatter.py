"""Spread points over all that the user has said is possible, and choose which of them to climb."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stereojax.density.cloud import Cloud
from stereojax.geometry.scale import DenseScale, DiagonalScale
from stereojax.modes.scope import Scope
from stereojax.numerics import affine
from stereojax.probe.landscape import Landscape, LocalMaximum

# A solver or outside code may hang or raise far out, and a generous bound says little of the mass.
# So most points stay within so many times a coordinate's size; a few go as many times farther.
_REACH, _FARTHER = 100, 1 / 32
# Of 32 draws, moved so many times as far from their centre, one is likely to pass halfway to a like
# mode that is ten spreads away in any direction.
_SCATTER = 4
_USUAL_DISTANCE, _MOST_SPREADS = 2.0, 30.0  # as for the starts
_PRIOR_DRAWS, _PRIOR_NUMBERS = 64, 2**12  # of a round; further points mix their coordinates
_TOWARD_A_MODE = 0.5  # a cosine between the score and the way to a mode


def spread(scope: Scope, draws: Any, count: int) -> tuple[Any, bool]:
    """Positions in the box, from the prior and around the draws; and whether the prior gave any."""
    generator = scope.landscape.generator
    origins = generator.choice(draws, count)
    places = _in_the_box(scope, draws, count, generator)
    around, has_prior = _around(scope, draws, count), False
    # Far points would pile up in the corners of a box, and take most of the climbs.
    around = np.where((around < places.min(0)) | (around > places.max(0)), places, around)
    around = around.astype(draws.dtype)
    if scope.prior is not None:
        from_prior = _from_the_prior(scope, draws, count, generator)
        is_used = np.isfinite(from_prior) & (np.isnan(places) | (np.arange(count) % 4 > 0)[:, None])
        places, has_prior = np.where(is_used, from_prior, places), bool(is_used.any())
    if not len(columns := np.flatnonzero(np.isfinite(places).any(axis=0))):
        return around, has_prior
    # Half of the points move one coordinate alone, which keeps all that the others have found.
    turn = generator.permutation(count) % (2 * len(columns))
    is_moved = (turn >= len(columns))[:, None] | (
        np.arange(draws.shape[1]) == columns[turn % len(columns), None]
    )
    moved = np.where(is_moved & np.isfinite(places), places, origins).astype(draws.dtype)
    return np.concatenate([moved[count // 8 :], around[: count // 8]]), has_prior


def _in_the_box(scope: Scope, draws: Any, count: int, generator: np.random.Generator) -> Any:
    """Uniform values for each coordinate that has two bounds, and NaN for the others."""
    from scipy.special import expit, logit

    is_logit = scope.is_logit
    low, high = np.full((2, len(is_logit)), [[-np.inf], [np.inf]])
    if (bounds := scope.landscape.bounds) is not None:
        low, high = bounds.low.astype(float), bounds.high.astype(float)
    x, low, high = (np.where(is_logit, expit(each), each) for each in (draws, low, high))
    middle, is_boxed = np.median(x, axis=0), np.isfinite(high - low)
    size = np.where(is_logit, np.minimum(middle, 1 - middle), np.maximum(np.abs(middle), 1))
    share, farthest = (0.5, np.inf) if scope.is_harmless else (_FARTHER, _REACH**2)
    multiples = np.where(generator.permutation(count) < share * count, farthest, _REACH)
    reach = multiples[:, None] * np.maximum(size, x.std(axis=0))
    low, high = np.maximum(low, middle - reach), np.minimum(high, middle + reach)
    # One point in each of equal strips, so that no gap is wide by chance.
    strips = generator.permuted(np.tile(np.arange(count)[:, None], len(is_logit)), axis=0)
    places = low + (strips + generator.random(strips.shape)) / count * (high - low)
    return np.where(is_boxed, np.where(is_logit, logit(places), places), np.nan)


def _from_the_prior(scope: Scope, draws: Any, count: int, generator: Any) -> Any:
    prior: Any = scope.prior
    try:
        drawn = prior(
            int(generator.integers(2**31)),
            max(min(_PRIOR_DRAWS, _PRIOR_NUMBERS // draws.shape[1]), 4),
        )
    except Exception:  # a model need not be able to draw; the result says where it looked
        return np.full((count, draws.shape[1]), np.nan)
    places = np.resize(drawn.astype(float), (count, draws.shape[1]))
    places[len(drawn) :] = generator.permuted(places[len(drawn) :], axis=0)
    if (bounds := scope.landscape.bounds) is not None:
        places[((places <= bounds.low) | (places >= bounds.high)) & ~bounds.is_periodic] = np.nan
    if scope.is_harmless:
        return places
    middle, reach = np.median(draws, axis=0), np.maximum(_SCATTER * draws.std(0), _USUAL_DISTANCE)
    reach = np.minimum(reach, _MOST_SPREADS * draws.std(axis=0))
    return np.clip(places, middle - reach, middle + reach)


def _around(scope: Scope, draws: Any, count: int) -> Any:
    """Draws moved outward; if that is harmless, also much farther, and by their own size."""
    generator, w = scope.landscape.generator, scope.landscape.points(draws)
    centre = np.median(w, axis=0)
    offsets = _SCATTER * (generator.choice(w, count) - centre)
    if scope.is_harmless:
        kinds = np.arange(count)[:, None] % 6
        sized = np.maximum(np.abs(centre), 1) * generator.standard_normal(offsets.shape)
        offsets = np.where(kinds < 3, offsets, sized) * float(_SCATTER) ** (kinds % 3)
    return scope.landscape.positions(centre + offsets)


def whitening(draws: Cloud) -> tuple[Any, Any]:
    """A mode's centre and scale, on the scale of the positions."""
    is_small = draws.draws.shape[1] <= affine.MAX_DENSE_DIMENSION
    return affine.fit_affine("auto", draws, is_small)


def maximum_whitening(landscape: Landscape, maximum: LocalMaximum) -> tuple[Any, Any]:
    """The same for a mode that has no draws yet."""
    centre, axes = maximum.gaussian.centre, maximum.gaussian.axes
    matrix = (
        (landscape.positions(centre + axes / 2) - landscape.positions(centre - axes / 2))
        .astype(float)
        .T
    )
    if axes.ndim == 1:
        return landscape.positions(centre), DiagonalScale(matrix)
    parts: Any = matrix, np.linalg.pinv(matrix), np.linalg.slogdet(matrix)[1]
    return landscape.positions(centre), DenseScale(*parts)


def choose(scope: Scope, x: Any, shapes: Sequence[tuple[Any, Any]], count: int) -> Any:
    """The positions that are least likely to climb to a mode with one of these whitenings.

    Whatever its tails, an elliptical mode's scores point straight at it once it is whitened. So
    the choice alternates among the highest points whose scores do not, those whose scores do so
    least, and any.
    """
    landscape = scope.landscape
    logdensity, scores = landscape.target(x)
    is_finite = np.isfinite(logdensity)
    x, logdensity, scores = x[is_finite], logdensity[is_finite], scores[is_finite]
    distances, cosines = np.zeros((2, len(shapes), len(x)))
    for number, (centre, scale) in enumerate(shapes):
        inward, uphill = scale.solve(centre - x), scale.transpose(scores)
        distances[number] = np.linalg.norm(inward, axis=1)
        cosines[number] = (
            np.sum(inward * uphill, 1) / distances[number] / np.linalg.norm(uphill, axis=1)
        )
    nearest, highest = distances.argmin(axis=0), np.argsort(-logdensity)
    if not scope.has_gradient and len(x):  # where each climb is costly
        centres = np.array([centre for centre, _ in shapes])[nearest]
        nearer = landscape.target((x + (centres - x) / 20).astype(x.dtype))[0]
        return x[highest[(nearer < logdensity - 0.1)[highest]][:count]]
    cosines = np.nan_to_num(cosines, nan=1, posinf=1, neginf=1)
    is_astray = cosines[nearest, np.arange(len(x))] < _TOWARD_A_MODE
    ranks = np.full(len(x), np.inf)
    orders = (
        highest[is_astray[highest]],
        np.argsort(cosines.max(axis=0)),
        landscape.generator.permutation(len(x)),
    )
    for order, stride in zip(orders, (2, 4, 4), strict=True):
        ranks[order] = np.minimum(ranks[order], stride * np.arange(len(order)))
    return x[np.argsort(ranks, kind="stable")[:count]]
