"""The bounds layer: a fixed map onto half-lines, intervals and circles that the user declares."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from stereojax._staging import namespace
from stereojax.geometry.layer import Layer


class Bounds(Layer):
    """The exponential for one bound, and the normal distribution function for two.

    The second makes a flat density exactly Gaussian. A periodic coordinate is an interval that is
    turned by ``turn`` and wrapped, so that its two ends can meet where there is least mass.
    """

    low: Array
    high: Array
    is_periodic: Array
    turn: Array

    learning_rate = 0.0

    def _parts(self) -> tuple[Array, Array, Array, Array, Array]:
        """Which coordinates have two bounds and one; the widths; that one bound, and its side."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        both, one = has_low & has_high, has_low ^ has_high
        edge = jnp.where(has_low, self.low, jnp.where(has_high, self.high, 0))
        return both, one, jnp.where(both, self.high - self.low, 1), edge, jnp.where(has_low, 1, -1)

    def forward(self, w: Array) -> Array:
        both, one, width, edge, side = self._parts()
        # From the nearer end, which keeps the precision that numbers have there.
        gap = width * ndtr(jnp.where(w > 0, -w, w))
        between = jnp.where(w > 0, jnp.where(both, self.high, 0) - gap, edge + gap)
        wrapped = edge + jnp.mod(between - edge + self.turn, width)
        beyond = edge + side * jnp.exp(jnp.where(one, w, 0))
        return jnp.where(
            self.is_periodic, wrapped, jnp.where(both, between, jnp.where(one, beyond, w))
        )

    def inverse(self, x: Array) -> Array:
        both, one, width, edge, side = self._parts()
        x = jnp.where(self.is_periodic, edge + jnp.mod(x - edge - self.turn, width), x)
        # A draw can round onto a bound, and must still have a finite place.
        tiny = jnp.finfo(x.dtype).tiny
        below, above = (jnp.maximum(gap / width, tiny) for gap in (x - edge, self.high - x))
        between = jnp.where(below > above, -1, 1) * ndtri(jnp.minimum(below, above).clip(max=0.5))
        beyond = jnp.log(jnp.maximum(side * (x - edge), tiny))
        return jnp.where(both, between, jnp.where(one, beyond, x))

    def log_jacobian(self, w: Array) -> Array:
        both, one, width, *_ = self._parts()
        between = jnp.log(width / (2 * jnp.pi) ** 0.5) - w**2 / 2
        return jnp.where(both, between, jnp.where(one, w, 0)).sum()

    def guarded(self, evaluate: Any, x: Array) -> tuple[Array, Array]:
        """``evaluate(x)``, with -inf for the points beyond a bound, which it never sees."""
        xp = namespace(self, x)
        is_beyond = ((x < self.low) | (x > self.high)) & ~self.is_periodic
        middle = self._expand(xp.zeros_like(x[0]))[0]
        logdensity, scores = evaluate(xp.where(is_beyond, middle, x))
        return xp.where(is_beyond.any(axis=-1), -xp.inf, logdensity), scores

    def unrolled(self) -> "Bounds":
        """The same, but with each circle as the whole line, on which its density repeats."""
        xp, periodic = namespace(self), self.is_periodic
        low, high = xp.where(periodic, -xp.inf, self.low), xp.where(periodic, xp.inf, self.high)
        return Bounds(low, high, xp.zeros_like(periodic), self.turn)

    def around(self, x: Array) -> tuple["Bounds", Array]:
        """Each circle turned so that the points (n, d) are far from its ends; and they, wrapped."""
        xp = namespace(self, x)
        low, width = (xp.where(self.is_periodic, v, 1) for v in (self.low, self.high - self.low))
        angles = 2 * xp.pi * (x - low) / width
        mean = xp.arctan2(xp.sin(angles).mean(axis=0), xp.cos(angles).mean(axis=0))
        turn = xp.where(self.is_periodic, (mean / (2 * xp.pi) - 0.5) * width, 0)
        return self.replace(turn=turn), xp.where(self.is_periodic, low + xp.mod(x - low, width), x)

    def _describe(self, names: Sequence[str]) -> str:
        return f"It keeps to your {'bounds and periods' if self.is_periodic.any() else 'bounds'}."
