"""Fit the marginal layer's spline, to the draws and their scores together.

A coordinate's marginal score is the mean of its scores at that place. Where coordinates are nearly
independent that has almost no noise, even in a tail with three draws. Where they are not, the
likelihood of the draws takes over. Both are summed in narrow bins first.
"""

import functools
from typing import Any

import numpy as np
from jax import Array

from stereojax.core.pytree import cast
from stereojax.core.staging import add_at, namespace, repeat
from stereojax.core.threads import by_rows
from stereojax.density.cloud import Cloud
from stereojax.geometry import spline
from stereojax.geometry.scale import matmul
from stereojax.numerics import linear

_BIN = 0.2
_CENTRES = _BIN * np.arange(-25, 26)
_ITERATIONS = 3
_LEAST_NOISE = 0.01  # in the scores, about what the spline cannot follow anyway
_SLOPE_PRIOR, _BEND_PRIOR = 0.7, 0.1  # standard deviations of a slope, and of a second difference
_CHANCE = 20.0  # twice the χ² that noise alone gives, under that prior
_SLOPES = 0.25, 4.0  # their range
_TAIL_MARGIN = 1.1  # too heavy a tail wastes a few proposals; too light a one traps chains


_KNOTS = spline.EDGES[1:-1]
_NUM_ROWS = len(_KNOTS) + 2  # an offset, and a slope before, between and after the knots
_BASIS_SIZE = _NUM_ROWS * len(_CENTRES)  # for each coordinate


@functools.cache
def _basis() -> np.ndarray:
    """The table of each row: a broken line with each corner rounded as far as the next knot."""
    rows, offsets = np.eye(_NUM_ROWS), spline.GAP * np.linspace(0, 1, 4)
    w = (
        spline.ORIGINS[:, None]
        + offsets
        - np.where(np.arange(len(spline.ORIGINS)) == 0, spline.GAP, 0)[:, None]
    )
    middle = len(_KNOTS) // 2
    values = rows[0] + rows[1 + middle] * w[..., None]
    for index, knot in enumerate(_KNOTS):
        past = (w[..., None] - knot) * (1 if index >= middle else -1)
        ramp = (
            np.maximum(past, 0) + spline.GAP / 6 * np.maximum(1 - np.abs(past) / spline.GAP, 0) ** 3
        )
        values = values + (rows[index + 2] - rows[index + 1]) * ramp
    powers = (w - spline.ORIGINS[:, None])[..., None] ** np.arange(4)
    basis = np.linalg.solve(powers, values).swapaxes(0, 1)
    basis[2:, [0, -1]] = 0
    return basis


def _table(rows: Array) -> Array:
    return matmul(namespace(rows).asarray(_basis(), rows.dtype), rows)


def _straight(like: Array) -> Array:
    xp = namespace(like)
    return xp.ones_like(like) * xp.asarray(np.arange(_NUM_ROWS) > 0, like.dtype)[:, None]


def identity(like: Array) -> Array:
    return _table(_straight(like))


def _prior() -> np.ndarray:
    slopes = np.eye(_NUM_ROWS)[1:]
    bends = np.diff(slopes, 2, axis=0)
    return slopes.T @ slopes / _SLOPE_PRIOR**2 + bends.T @ bends / _BEND_PRIOR**2


def _binned(cloud: Cloud) -> tuple[Array, Array, Array]:
    """Each coordinate's counts and mean scores, (d, bin); and the variance about those means."""
    xp, dimension = namespace(cloud), cloud.draws.shape[1]
    v = xp.clip(xp.nan_to_num(cloud.draws), _CENTRES[0].item(), _CENTRES[-1].item())
    # What is left of a normal's score hardly changes within a bin.
    left = xp.clip(xp.nan_to_num(cloud.scores + cloud.draws), -100, 100)
    places = (
        xp.round(v / _BIN).astype(int) + len(_CENTRES) // 2 + len(_CENTRES) * xp.arange(dimension)
    )
    empty = xp.zeros(dimension * len(_CENTRES), v.dtype)
    counts, sums = (add_at(empty, places.ravel(), x.ravel()) for x in (xp.ones_like(left), left))
    means = sums / xp.maximum(counts, 1)
    noise = ((left - means[places]) ** 2).sum(axis=0) / xp.maximum(
        len(v) - (counts > 0).reshape(dimension, -1).sum(axis=1), 1
    )
    return (
        counts.reshape(dimension, -1),
        means.reshape(dimension, -1) - _CENTRES.astype(v.dtype),
        noise.astype(v.dtype),
    )


def fit_spline(cloud: Cloud, num_effective: Any) -> Array:
    """The table of a spline that makes each column standard normal, given that it nearly is."""

    def fitted(draws: Array, scores: Array) -> Array:
        return _fitted(cloud._replace(draws=draws.T, scores=scores.T), num_effective).T

    return _table(by_rows(fitted, cloud.draws.T, cloud.scores.T, row_size=_BASIS_SIZE).T)


def _fitted(cloud: Cloud, num_effective: Any) -> Array:
    xp, dtype = namespace(cloud), np.float32  # for the search; the pieces must then join exactly
    counts, scores, noise = cast(_binned(cloud), dtype)
    counts = counts * (num_effective / len(cloud.draws))
    trust = xp.where(cloud.has_scores, 1 / (noise + _LEAST_NOISE), 0)[:, None]
    start, prior = _straight(noise), xp.asarray(_prior(), dtype)
    centres = xp.zeros_like(counts) + _CENTRES.astype(dtype)
    basis, eye = xp.asarray(_basis(), dtype), xp.eye(_NUM_ROWS, dtype=dtype)

    def iterate(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = carry[0]
        w = spline.invert(_table(rows), centres.T)
        w, slope, bend = (each.T for each in (w, *spline.evaluate(_table(rows), w)[1:]))
        # Each row moves the points by some u. That changes the log density by w u - u'.
        shapes = spline.evaluate(basis, w[..., None])
        shape, shape_slope, shape_bend = (xp.moveaxis(each, -1, 0) for each in shapes)
        u = shape / slope
        u_slope = (shape_slope - u * bend) / slope
        in_density = (w * u - u_slope).swapaxes(0, 1)
        in_score = (u + w * u_slope - (shape_bend - 2 * u_slope * bend) / slope).swapaxes(0, 1)
        residual = scores * slope + bend / slope + w
        gradient = ((in_density + in_score * (trust * residual)[:, None]) * counts[:, None]).sum(
            axis=2
        )
        information = matmul(in_density * counts[:, None], in_density.swapaxes(1, 2))
        information += matmul(in_score * (trust * counts)[:, None], in_score.swapaxes(1, 2))
        information = xp.nan_to_num(information) + 1e-3 * eye
        gradient = xp.nan_to_num(gradient - matmul((rows - start).T, prior))
        step = linear.solve(information + prior, gradient[..., None])[..., 0].T
        rows = rows + step / xp.maximum(2 * xp.abs(step).max(axis=0), 1)
        return xp.concatenate([rows[:1], xp.clip(rows[1:], *_SLOPES)]), information

    rows, information = repeat(_ITERATIONS, iterate, (start, prior + 0 * trust[..., None]))
    # A change that noise could have made is shrunk away.
    change = (rows - start).T
    evidence = (change * matmul(information, change[..., None])[..., 0]).sum(axis=1)
    rows = start + xp.maximum(1 - _CHANCE / (evidence + 1e-6), 0) * change.T
    rows = rows.astype(cloud.draws.dtype)
    left, right = (
        _TAIL_MARGIN * xp.maximum(rows[end], rows[inner]) for end, inner in ((1, 2), (-1, -2))
    )
    return xp.concatenate([rows[:1], left[None], rows[2:-1], right[None]])
