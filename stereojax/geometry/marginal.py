"""The marginal layer: an increasing map of each coordinate, for its own tails and skew."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.staging import is_traced, namespace
from stereojax.geometry import spline as splines
from stereojax.geometry.layer import ArrayLayer

_LIGHTEST_TAIL = 1e-6  # sinh(τv)/τ is 0/0 at τ = 0


class Marginal(ArrayLayer):
    """``x = loc + scale * sinh(τv) / τ`` with ``v = w + skew * (sqrt(w² + 1) - 1)``.

    The sinh turns a polynomial tail in x into an exponential one in w. Each argument is a
    scalar or has one entry a coordinate. In a layer that warm-up learned, w first goes through an
    increasing ``spline``, for the finer shape.

    Args:
        loc: where w = 0 lands.
        scale: the positive slope there.
        left_tail: τ for v < 0; zero leaves the tail as it is.
        right_tail: τ for v > 0.
        skew: between -1 and 1; the two sides get slopes 1 - skew and 1 + skew.

    >>> marginal = sj.Marginal(left_tail=1.0, right_tail=1.0)
    >>> round(float(marginal.forward(jnp.array([3.0]))[0]), 2)
    10.02
    """

    loc: Array
    scale: Array
    left_tail: Array
    right_tail: Array
    skew: Array
    spline: Array | None = None

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        left_tail: ArrayLike = 0.0,
        right_tail: ArrayLike = 0.0,
        skew: ArrayLike = 0.0,
    ) -> None:
        self._set(
            loc=validate.real_array("loc", loc, 0, 1),
            scale=validate.real_array("scale", scale, 0, 1, positive=True),
            left_tail=validate.non_negative("left_tail", left_tail, 0, 1),
            right_tail=validate.non_negative("right_tail", right_tail, 0, 1),
            skew=validate.real_array("skew", skew, 0, 1),
            spline=None,
        )
        if not is_traced(self.skew) and (np.abs(self.skew) >= 1).any():
            raise ValueError(f"skew must lie strictly between -1 and 1, got {skew!r}")

    def _tail(self, side: Array) -> Array:
        xp = namespace(self, side)
        return xp.maximum(xp.where(side > 0, self.right_tail, self.left_tail), _LIGHTEST_TAIL)

    def _expand(self, w: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        xp = namespace(self, w)
        inner_slope: Any = 1
        inner_bend: Any = 0
        if self.spline is not None:
            w, inner_slope, inner_bend = splines.evaluate(self.spline, w)
        root = xp.sqrt(w * w + 1)
        v = w + self.skew * (root - 1)
        v_slope = 1 + self.skew * w / root
        tail = self._tail(w)
        sign = xp.copysign(xp.ones_like(w), w)
        grown = xp.expm1(tail * sign * v)
        decayed = 1 / (grown + 1)
        sinh, cosh = sign * grown * (1 + decayed) / 2, (grown + 1 + decayed) / 2
        slope = self.scale * cosh * v_slope
        bend = tail * v_slope * sinh / cosh + self.skew / (root**2 * root * v_slope)
        slope, bend = slope * inner_slope, bend * inner_slope + inner_bend / inner_slope
        return self.loc + self.scale * sinh / tail, xp.sum(xp.log(slope), axis=-1), (slope, bend)

    def _pull_back(self, saved: tuple[Array, Array], score: Array) -> Array:
        slope, bend = saved  # dx/dw, and the log Jacobian's gradient
        return score * slope + bend

    def _check(self, dimension: int) -> None:
        for leaf in jax.tree.leaves(self.replace(spline=None)):
            validate.fits_dimension("marginal", leaf, dimension)

    def _describe(self, names: Sequence[str]) -> str:
        return "A marginal layer gives each parameter its own skew and tails."

    def _preimage(self, x: Array) -> Array:
        xp = namespace(self, x)
        standard = (x - self.loc) / self.scale
        tail = self._tail(standard)
        shifted = xp.arcsinh(tail * standard) / tail + self.skew
        shrink = 1 - self.skew**2
        w = (shifted - self.skew * xp.sqrt(shifted**2 + shrink)) / shrink
        return w if self.spline is None else splines.invert(self.spline, w)
