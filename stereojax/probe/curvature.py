"""The density's own scales near one point, for use before there are any draws."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax.core.pytree import select
from stereojax.core.staging import namespace
from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.geometry.scale import Scale
from stereojax.numerics import affine

_NUM_SIGNS = 15  # with the centre, one evaluation for each of 16 chains
_GROWTH = 8.0  # the most that a scale grows at once, so no probe lands far past what was seen
_MAX_ROUNDS = 24
_UNCORRELATED = 0.01  # a Fisher divergence that a dense scale would not repay


class Scales(NamedTuple):
    """For each coordinate, a distance over which the log density bends by about 1."""

    sizes: Array
    is_measured: Array  # false where the density was flat or straight, or a wall came first


def first_sizes(centre: Array) -> Array:
    """A guess that is too small, since a probe that is too long may ask for an absurd point."""
    return 1e-4 * namespace(centre).where(centre == 0, 1, abs(centre))


def measure_scales(target: Target, centre: Array, guess: Array | None = None) -> Scales:
    """Move all coordinates at once by random signs, and even out how much their scores change."""
    xp = namespace(centre)
    signs = np.random.default_rng(0).choice([-1, 1], (1 + _NUM_SIGNS, len(centre)))
    signs = (signs * (np.arange(len(signs)) > 0)[:, None]).astype(centre.dtype)
    finest = 4 * xp.finfo(centre.dtype).eps * xp.abs(centre) + xp.finfo(centre.dtype).tiny ** 0.5

    def adjust(carry: tuple[Scales, Array, Any, Any]) -> tuple[Scales, Array, Any, Any]:
        known, sizes, _, count = carry
        logdensity, scores = target.scored(sizes)(centre + signs * sizes)
        changes = xp.abs(scores[1:] - scores[0]) * sizes
        is_usable = xp.isfinite(changes) & xp.isfinite(logdensity[1:, None])
        counts = xp.maximum(is_usable.sum(axis=0), 1).astype(sizes.dtype)
        bend = xp.where(is_usable, changes, 0).sum(axis=0) / counts
        factor = xp.clip(bend**-0.5, 1 / _GROWTH**3, _GROWTH)
        # Where nothing bends, or the slope alone is steep, there is no reason to look far.
        may_grow = (sizes < 1) | ((bend > 0) & (xp.abs(scores[0]) * sizes < 1))
        factor = xp.where(may_grow, factor, xp.minimum(factor, 1))
        new = xp.maximum(sizes * factor, finest)
        is_walled = is_usable.mean() < 0.25
        is_busy = ~is_walled & xp.any(xp.abs(xp.log(new / sizes)) > 0.7)
        return select(is_walled, known, Scales(new, bend > 0.1)), new, is_busy, count + 1

    sizes = xp.maximum(first_sizes(centre) if guess is None else guess, finest)
    start = Scales(xp.maximum(sizes, 1), xp.zeros(len(centre), bool)), sizes, xp.asarray(True), 0
    return target.ledger.while_loop(lambda c: c[2] & (c[3] < _MAX_ROUNDS), adjust, start)[0]


def fit_curvature(form: str, target: Target, centre: Array, sizes: Array) -> tuple[Scale, Array]:
    """The Gaussian with the curvature at ``centre``: a scale, and its factor.

    Where there is no curvature, ``sizes`` stand in.
    """
    dimension = len(centre)
    is_dense = form in ("auto", "dense") and dimension <= affine.MAX_DENSE_DIMENSION
    # Any fixed directions in general position will do.
    shape = 2 * dimension + 16 if is_dense else 64, dimension
    points: Any = centre + sizes * np.random.default_rng(0).normal(0, 0.1, shape).astype(
        centre.dtype
    )
    scores: Any = target.scored(sizes)(points)[1]
    offsets = points - centre
    # Less their mean, the scores are those of a Gaussian with this curvature.
    offsets, scores = offsets - offsets.mean(axis=0), scores - scores.mean(axis=0)
    bends = np.abs(scores).mean(axis=0) * sizes
    scores = np.where(np.isfinite(bends) & (bends > 1e-6), scores, -offsets / sizes**2)
    cloud = Cloud(offsets, offsets[:, 0], scores, True)

    loc, scale = affine.fit_affine(form, cloud, False)

    def compared(scale: Scale) -> tuple[Any, Any]:
        outward, inward = scale.solve(offsets), scale.transpose(scores)
        ratio = np.abs(outward).mean() / np.abs(inward).mean()
        return ratio, dimension * np.mean((outward + ratio * inward) ** 2) / np.mean(outward**2)

    if is_dense and (form == "dense" or not compared(scale)[1] < _UNCORRELATED):
        scale = affine.fit_dense(cloud, loc, scale.diagonal)[1]
    return scale, np.sqrt(compared(scale)[0])
