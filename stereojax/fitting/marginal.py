"""Fit the marginal layer, by matching each coordinate's quantiles to a table of shapes.

The logs of the gaps between sample quantiles are nearly independent, with variances that do not
depend on the distribution. So their weighted squared distance from a shape's is about twice the
divergence from that shape, and one matrix product searches the whole table.
"""

import functools
import itertools

import numpy as np
from jax import Array

from stereojax.core.pytree import cast
from stereojax.core.staging import namespace
from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.fitting import spline
from stereojax.fitting.learner import Learner
from stereojax.geometry.marginal import Marginal
from stereojax.geometry.scale import matmul
from stereojax.numerics.quantiles import normal_cdf, quantiles

_GRID = np.linspace(-2.6, 2.6, 11)
_TAILS = np.array([0, 0.25, 0.4, 0.52, 0.63, 0.74, 0.85, 0.97, 1.1, 1.25, 1.45, 1.7, 2.0, 2.5])
_SKEWS = np.linspace(-0.9, 0.9, 19)
_LEAST_LOG = -50.0  # of a likelihood, so that no product is subnormal, which is slow


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Each shape's (left tail, right tail, skew) and its log gaps; the identity comes first."""
    shapes = np.array([(0, 0, 0), *itertools.product(_TAILS, _TAILS, _SKEWS)])
    layer = Marginal._unchecked(0.0, 1.0, *shapes.T[:, :, None], None)
    return shapes, np.log(np.diff(layer.forward(_GRID), axis=1))  # type: ignore[arg-type]


class MarginalLearner(Learner):
    name, layer, finds = "marginal", Marginal, "skews"

    def blank(self, like: Array) -> Marginal:
        zeros = namespace(like).zeros_like(like)
        return Marginal._unchecked(zeros, zeros + 1, zeros, zeros, zeros, spline.identity(like))

    def fit(self, cloud: Cloud, target: Target, last: Marginal) -> Marginal:
        return fit_marginal(cloud)

    def fit_price(self, dimension: int, score_price: float) -> float:
        return 5e6 + 4e5 * dimension


def fit_marginal(cloud: Cloud) -> Marginal:
    """The layer that makes each column of the draws nearest to standard normal."""
    xp, draws, num_effective = namespace(cloud), cloud.draws, len(cloud.draws) / 2
    levels = normal_cdf(_GRID)
    shapes, table, weights = (xp.asarray(a, draws.dtype) for a in (*_table(), np.diff(levels)))
    weights = weights / weights.sum()
    points = quantiles(draws, levels).T
    gaps = points[:, 1:] - points[:, :-1]
    # A stuck chain repeats one value, which must not read as an infinitely sharp peak.
    gaps = xp.log(xp.maximum(gaps, 0.05 * xp.median(gaps, axis=1, keepdims=True) + 1e-30))
    level, table_level = matmul(gaps, weights), matmul(table, weights)
    gaps, table = gaps - level[:, None], table - table_level[:, None]
    # The search passes often over a large array, and single precision is enough for it.
    gaps, table, weights, shapes, table_level = cast(
        (gaps, table, weights, shapes, table_level), np.float32
    )
    distance = matmul(table**2, weights) - 2 * matmul(gaps * weights, table.T)
    logs = num_effective / 2 * (xp.min(distance, axis=1, keepdims=True) - distance)
    posterior = _pool(xp.exp(xp.maximum(logs, _LEAST_LOG)), shapes)
    median, scale = points[:, len(_GRID) // 2], xp.exp(level - matmul(posterior, table_level))
    coarse = Marginal._unchecked(median, scale, *matmul(posterior, shapes).T, None)
    coarse = cast(coarse, draws.dtype)
    rows = spline.fit_spline(cloud.inside(coarse), num_effective)
    return coarse.replace(spline=rows)


def _pool(likelihood: Array, shapes: Array) -> Array:
    """Each coordinate's posterior over the shapes, under a prior learned from the others.

    Coordinates are often alike, and one tail that looks light by chance would trap chains.
    """
    xp = namespace(likelihood)
    mild = xp.exp(-xp.sum(shapes**2, axis=1))
    base = mild / mild.sum() + (xp.arange(len(shapes)) == 0)  # as much again on the identity
    prior = base
    for _ in range(3):
        posterior = prior * likelihood
        posterior = posterior / posterior.sum(axis=1, keepdims=True)
        prior = base + xp.maximum(posterior.sum(axis=0) - posterior, 0)
    return posterior
