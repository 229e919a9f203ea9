"""From a bounded variable's own scale to the unbounded one on which it is sampled."""

import math
from typing import Any

from jax import Array

from stereojax.core.pytree import static
from stereojax.core.staging import namespace, special
from stereojax.geometry.layer import ArrayLayer

_EDGE = 2.0**-16  # from a bound; float32 still has 256 numbers between that and 1
_BEYOND = 64 * _EDGE


class Truncation(ArrayLayer):
    """``x = (link(w) - offset) / unit`` in some coordinates, with the link's tangent near a bound.

    So it maps the whole line, and a point beyond a bound gets an x at which the density is nil.
    """

    is_bounded: Array
    offset: Array
    unit: Array
    link: str = static()  # "log", for w over 0; or "logit" or "probit", for w from 0 to 1

    def clipped(self, w: Array, margin: float) -> Array:
        """With the bounded coordinates so far inside their bounds."""
        xp, high = namespace(self, w), math.inf if self.link == "log" else 1 - margin
        return xp.where(self.is_bounded, xp.clip(w, margin, high), w)

    def is_beyond(self, w: Array) -> Array:
        """Whether a point's image is within 1e-32 of a bound, where a Gaussian has no mass."""
        return (self.clipped(w, -_BEYOND) != w).any(axis=-1)

    def _linked(self, p: Array) -> tuple[Array, Array, Array]:
        """The link, its slope, and the derivative of the log of that."""
        xp = namespace(p)
        if self.link == "log":
            return xp.log(p), 1 / p, -1 / p
        if self.link == "logit":
            return xp.log(p / (1 - p)), (slope := 1 / (p * (1 - p))), (2 * p - 1) * slope
        slope = math.sqrt(2 * math.pi) * xp.exp((v := special(xp).ndtri(p)) ** 2 / 2)
        return v, slope, v * slope

    def _expand(self, w: Array) -> tuple[Array, Array, Any]:
        xp = namespace(self, w)
        near = xp.where(self.is_bounded, self.clipped(w, _EDGE), 0.5)
        v, slope, bend = self._linked(near)
        x = xp.where(self.is_bounded, (v + slope * (w - near) - self.offset) / self.unit, w)
        slope = xp.where(self.is_bounded, slope / self.unit, 1)
        return x, xp.log(slope).sum(axis=-1), (slope, bend * (self.is_bounded & (near == w)))

    def _pull_back(self, saved: Any, score: Array) -> Array:
        slope, bend = saved
        return score * slope + bend

    def _preimage(self, x: Array) -> Array:
        xp = namespace(self, x)
        inverse = {"log": xp.exp, "logit": special(xp).expit, "probit": special(xp).ndtr}[self.link]
        v = xp.where(self.is_bounded, self.offset + self.unit * x, 0)
        near = self.clipped(inverse(v), _EDGE)
        at_near, slope, _ = self._linked(xp.where(self.is_bounded, near, 0.5))
        return xp.where(self.is_bounded, near + (v - at_near) / slope, x)
