"""The radial layer: an increasing map of the log radius, which removes any radial tail."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.pytree import Pytree
from stereojax.core.staging import is_traced, namespace, repeat

_NEWTON_STEPS = 12


class Radial(Pytree):
    """Sends the log radius s of the plain projection to f(s).

    f is the broken line that starts as f(s) = s and takes the slope ``slopes[k]`` from
    ``knots[k]`` on, with each corner rounded by a cubic as far as the nearer neighbouring knot.
    So f has two continuous derivatives and leaves the South Pole exactly as it was. A target
    that decays like r^-(d + ν) is bounded on the sphere when the last slope is at least d / ν.

    Args:
        knots: increasing, shape (k,) with k >= 2.
        slopes: positive, shape (k,).

    >>> float(sj.Radial(knots=[-1.0, 0.0], slopes=[1.0, 3.0]).forward(2.0))
    6.0
    """

    knots: Array
    slopes: Array

    def __init__(self, knots: ArrayLike, slopes: ArrayLike) -> None:
        self._set(
            knots=validate.real_array("knots", knots, 1),
            slopes=validate.real_array("slopes", slopes, 1, positive=True),
        )
        if self.knots.shape != self.slopes.shape or len(self.knots) < 2:
            raise ValueError("knots and slopes must have the same length, of at least 2")
        if not is_traced(self.knots) and not (np.diff(self.knots) > 0).all():
            raise ValueError("knots must be increasing")

    def _correction(self, s: ArrayLike) -> tuple[Array, Array, Array]:
        """``f(s) - s`` and its first two derivatives, elementwise."""
        xp = namespace(self, s)
        gaps = self.knots[1:] - self.knots[:-1]
        width = xp.minimum(xp.concatenate([gaps[:1], gaps]), xp.concatenate([gaps, gaps[-1:]]))
        change = self.slopes - xp.concatenate([xp.ones_like(self.slopes[:1]), self.slopes[:-1]])
        past = xp.asarray(s)[..., None] - self.knots
        near = xp.maximum(1 - xp.abs(past) / width, 0)
        ramp = xp.maximum(past, 0) + width * near**2 * near / 6  # NumPy's cube is slow
        rise = xp.where(past > 0, 1 - near**2 / 2, near**2 / 2)
        return (
            xp.sum(change * ramp, axis=-1),
            xp.sum(change * rise, axis=-1),
            xp.sum(change * near / width, axis=-1),
        )

    def forward(self, s: ArrayLike) -> Array:
        """f(s), elementwise."""
        return self._correction(s)[0] + s

    def inverse(self, log_radius: Array) -> Array:
        """The s with f(s) = ``log_radius``, elementwise."""
        xp = namespace(self, log_radius)
        first, last = self.knots[:2], self.knots[-2:]
        edges = xp.concatenate([2 * first[:1] - first[1:], self.knots, 2 * last[1:] - last[:1]])
        below = self.forward(edges) <= log_radius[..., None]
        low = xp.max(xp.where(below, edges, -xp.inf), axis=-1)
        high = xp.min(xp.where(below, xp.inf, edges), axis=-1)
        # f is linear beyond the edges, so there the first Newton step is exact.
        start = xp.clip((low + high) / 2, edges[0], edges[-1])

        def newton(_: int, s: Array) -> Array:
            shift, extra_slope, _curvature = self._correction(s)
            proposal = s - (s + shift - log_radius) / (1 + extra_slope)
            return xp.clip(proposal, low, high)

        if xp is not np:
            return repeat(_NEWTON_STEPS, newton, start)
        # On the host, those along the last axis stop once their next step would be rounding.
        s: Any = start
        is_open: Any = True
        for _ in range(_NEWTON_STEPS):
            s, last = np.where(is_open, newton(0, s), s), s
            has_moved = np.abs(s - last) > np.finfo(s.dtype).eps ** 0.5 / 100
            if not np.any(is_open := np.any(has_moved, axis=-1, keepdims=True)):
                break
        return s
