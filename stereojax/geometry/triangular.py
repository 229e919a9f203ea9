"""A triangular map of a few coordinates: each has a quantile function that the earlier ones set."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax.core.pytree import Pytree
from stereojax.core.staging import namespace, repeat
from stereojax.geometry.scale import matmul

_END, _GAP = 3.0, 0.75
KNOTS = np.arange(-_END, _END + _GAP / 2, _GAP)
STEPS = np.array([-2.25, -0.75, 0.75, 2.25])  # the places of each coordinate's features


class Parts(NamedTuple):
    """What a pass leaves for the way back. The last three have a final axis of knots."""

    features: Array
    u: Array
    slope: Array
    bend: Array  # of the log of the slope
    slopes: Array
    shares: Array  # of each knot's slope in the one at w
    areas: Array  # and in u


def _basis(w: Any) -> tuple[Any, Any, Any]:
    """Each knot's hat function, its derivative, and its integral from zero."""
    xp, knots = namespace(w), KNOTS.astype(w.dtype)
    inner = xp.clip(w, -_END, _END)[..., None]
    beyond, y, at_zero = w[..., None] - inner, (inner - knots) / _GAP, np.sign(knots)
    is_near, y = (y >= -1) & (y < 1), xp.clip(y, -1, 1)
    hats, growth = 1 - abs(y), abs(beyond) / _END
    rises = xp.where(y < 0, 1, -1) * is_near / xp.asarray(_GAP, w.dtype)
    areas = _GAP * (y - y * abs(y) / 2 + at_zero / 2) + hats * beyond * (1 + growth / 2)
    return hats * (1 + growth), xp.where(beyond == 0, rises, hats * xp.sign(beyond) / _END), areas


class Triangular(Pytree):
    """``x = u @ mixing``, where ``u[i]`` is an increasing function of ``w[i]``.

    Its slope is linear between knots, and beyond them grows as w does, so that each tail is
    exponential, like that of the log of a scale. Its median and the logs of its slopes at the knots
    are sums of smooth steps in each earlier coordinate of w.
    """

    weights: Array  # (1 + k steps, k, 1 + knots); zero where a step is not of an earlier coordinate
    mixing: Array
    inverse: Array

    def _conditionals(self, w: Array) -> tuple[Array, Array, Array]:
        """The features, the medians and the slopes at the knots."""
        xp = namespace(self, w)
        steps = xp.tanh(w[..., None] - STEPS.astype(w.dtype)).reshape(*w.shape[:-1], -1)
        features = xp.concatenate([xp.ones_like(w[..., :1]), steps], axis=-1)
        found = matmul(features, self.weights.reshape(len(self.weights), -1)).reshape(*w.shape, -1)
        return features, found[..., 0], xp.exp(found[..., 1:])

    def expand(self, w: Array) -> tuple[Array, Array, Parts]:
        xp, (features, medians, slopes) = namespace(self, w), self._conditionals(w)
        shares, _, areas = basis = _basis(w)
        slope, rise, u = (xp.sum(slopes * each, axis=-1) for each in basis)
        parts = Parts(features, medians + u, slope, rise / slope, slopes, shares, areas)
        log_jacobian = xp.log(slope).sum(axis=-1) + xp.log(abs(xp.diagonal(self.mixing))).sum()
        return matmul(parts.u, self.mixing), log_jacobian, parts

    def pull_back(self, parts: Parts, score: Array) -> Array:
        return self.to_w(parts, matmul(score, self.mixing.T))

    def to_outputs(self, parts: Parts, to_u: Array) -> Array:
        """The score of each median and log slope, Jacobian included, from that of u."""
        to_slopes = to_u[..., None] * parts.areas + parts.shares / parts.slope[..., None]
        return namespace(parts).concatenate([to_u[..., None], parts.slopes * to_slopes], axis=-1)

    def to_w(self, parts: Parts, to_u: Array) -> Array:
        to_outputs = self.to_outputs(parts, to_u).reshape(*to_u.shape[:-1], -1)
        to_steps = matmul(to_outputs, self.weights[1:].reshape(len(self.weights) - 1, -1).T)
        later = (to_steps * (1 - parts.features[..., 1:] ** 2)).reshape(*to_u.shape, -1)
        return to_u * parts.slope + parts.bend + later.sum(axis=-1)

    def preimage(self, x: Array) -> Array:
        xp, u = namespace(self, x), matmul(x, self.inverse)
        areas = _basis(KNOTS.astype(u.dtype))[2]

        def solved(_: Any, w: Array) -> Array:
            """Right in one more coordinate than w was."""
            _, medians, slopes = self._conditionals(w)
            rest, levels = (u - medians)[..., None], matmul(slopes, areas.T)
            low, high = slopes[..., :-1], slopes[..., 1:]
            filled = xp.clip(rest, levels[..., :-1], levels[..., 1:]) - levels[..., :-1]
            there = xp.sqrt(xp.maximum(low**2 + 2 * (high - low) * filled / _GAP, 0))
            beyond = xp.minimum(rest - levels, 0)[..., 0] / slopes[..., 0]
            beyond += xp.maximum(rest - levels, 0)[..., -1] / slopes[..., -1]
            inner = xp.sum(2 * filled / (low + there), axis=-1) - _END
            return inner + 2 * beyond / (1 + xp.sqrt(1 + 2 * abs(beyond) / _END))

        return repeat(u.shape[-1], solved, xp.zeros_like(u))
