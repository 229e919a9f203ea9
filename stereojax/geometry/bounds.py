"""The bounds layer: a fixed map onto half-lines, intervals and circles that the user declares."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax.core.staging import namespace, special
from stereojax.geometry.layer import ArrayLayer

# While the log of the slope changes by less than this, four nodes integrate it to a double's
# precision, and three Newton steps invert the integral.
_NEAR = 0.1
_QUADRATURE = np.transpose(np.polynomial.legendre.leggauss(4)).tolist()
_NEWTON_STEPS = 3
_PEAK = (2 * math.pi) ** -0.5  # the slope of the normal distribution function at its middle
_BEND = 0.02  # of an interval, at each end of a straight stretch
_MOST_IN_BENDS = 0.005  # of the draws: an eighth of what a flat density has there


class _Kinds(NamedTuple):
    """For each coordinate."""

    has_two: Array  # bounds
    has_one: Array
    width: Array  # 1 unless it has two
    edge: Array  # its lower bound, or its only one
    side: Array  # 1 if it lies above that, and -1 if below
    straight: Any  # half the length of its straight stretch
    curved: Array  # the part of its width that is left for the two bends


class _Near(NamedTuple):
    """Within ``reach`` of the anchor, the log of the slope is a quadratic in the distance w."""

    reach: Array
    slope: Array
    linear: Array
    quadratic: Array

    def growth(self, w: Array) -> Array:
        return namespace(self, w).exp(w * (self.linear - self.quadratic * w))

    def integral(self, w: Array) -> Array:
        """Of `growth`, from 0."""
        terms = (b / 2 * self.growth(w * ((1 + a) / 2)) for a, b in _QUADRATURE)
        return w * sum(terms)

    def inverse(self, integral: Array) -> Array:
        w = integral
        for _ in range(_NEWTON_STEPS):
            w = w + (integral - self.integral(w)) / self.growth(w)
        return w

    def where(self, is_near: Array, function: Callable[["_Near", Array], Array], w: Any) -> Array:
        """``function`` of the values that are near, and 0 elsewhere. The host skips the others."""
        if (xp := namespace(self, w)) is not np:
            return function(self, xp.where(is_near, w, 0))
        if not (self.linear.any() or self.quadratic.any()):  # every interval is straight
            return xp.where(is_near, w, 0)
        found, columns = np.zeros_like(w), np.nonzero(is_near)[-1]
        found[is_near] = function(_Near(*(each[columns] for each in self)), w[is_near])
        return found  # type: ignore[return-value]


class Bounds(ArrayLayer):
    """The exponential for one bound, and the normal distribution function for two.

    The second makes a flat density exactly Gaussian. A periodic coordinate is an interval that is
    turned by ``turn`` and wrapped, so that its two ends can meet where there is least mass.

    It also bends a mode that lies clear of its bounds. So it may be cut at its middle, and a
    straight stretch put in, which reaches ``straight`` to each side.

    Those functions measure x from a bound, which rounds it coarsely if the bound is far away. So
    they are taken at ``offset + unit * w``, where w = 0 is the point ``anchor`` among the draws,
    and near it x is the anchor plus the integral of the slope. With no anchor, w is taken as it is.
    """

    low: Array
    high: Array
    is_periodic: Array
    turn: Array
    anchor: Any = None
    offset: Any = None
    unit: Any = None
    straight: Any = None

    def _kinds(self, xp: Any) -> _Kinds:
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        edge = xp.where(has_low, self.low, xp.where(has_high, self.high, 0))
        width = xp.where(has_low & has_high, self.high - self.low, 1)
        side = xp.where(has_high & ~has_low, -1, 1).astype(edge.dtype)
        straight = xp.zeros_like(width) if self.straight is None else self.straight
        curved = width / (1 + 2 * _PEAK * straight)
        return _Kinds(has_low & has_high, has_low ^ has_high, width, edge, side, straight, curved)

    def _log_slope(self, v: Array, kinds: _Kinds) -> Array:
        xp = namespace(v, kinds)
        between = xp.log(kinds.curved) + math.log(_PEAK) - _into_bend(v, kinds) ** 2 / 2
        return xp.where(kinds.has_two, between, xp.where(kinds.has_one, v, 0))

    def _slope(self, v: Any, kinds: _Kinds) -> Array:
        return kinds.side * namespace(v, kinds).exp(self._log_slope(v, kinds))

    def _near_anchor(self, kinds: _Kinds) -> _Near:
        xp, is_straight = namespace(self, kinds), kinds.straight > 0
        curved_reach = _NEAR / (1 + kinds.has_two * abs(self.offset))
        reach = xp.where(is_straight, kinds.straight - abs(self.offset), curved_reach)
        return _Near(
            reach * (kinds.has_two | kinds.has_one),
            self._slope(self.offset, kinds),
            _bend(self.offset, kinds),
            (kinds.has_two & ~is_straight).astype(self.offset.dtype) / 2,
        )

    @np.errstate(all="ignore")  # in the branches that are left out
    def _expand(self, w: Array) -> tuple[Array, Array, Any]:
        xp = namespace(self, w)
        has_two, has_one, _, edge, side, straight, curved = kinds = self._kinds(xp)
        v = w if self.anchor is None else self.offset + self.unit * w
        # From the nearer end, which keeps the precision that numbers have there.
        depth = straight + xp.where(v > 0, -v, v)
        bent = xp.where(depth > 0, 0, depth)
        gap = curved * (special(xp).ndtr(bent) + _PEAK * (depth - bent))
        between = xp.where(v > 0, xp.where(has_two, self.high, 0) - gap, edge + gap) + self.turn
        x = xp.where(
            has_two, between, _if_any(has_one, lambda: edge + side * xp.exp(v * has_one), v)
        )
        log_slope = self._log_slope(v, kinds)
        if self.anchor is not None:
            log_slope = log_slope + xp.log(self.unit)
            near, w = self._near_anchor(kinds), self.unit * w
            is_near = abs(w) < near.reach
            distance = near.slope * near.where(is_near, _Near.integral, w)
            x = xp.where(is_near, self.anchor + distance, x)
        return self.inside(x), log_slope.sum(axis=-1), v

    def _pull_back(self, saved: Any, score: Array) -> Array:
        kinds, unit = self._kinds(namespace(self, score)), 1 if self.anchor is None else self.unit
        return score * (unit * self._slope(saved, kinds)) + unit * _bend(saved, kinds)

    @np.errstate(all="ignore")
    def _preimage(self, x: Array) -> Array:
        xp = namespace(self, x)
        has_two, has_one, width, edge, side, straight, curved = kinds = self._kinds(xp)
        unturned = _if_any(self.is_periodic, lambda: edge + xp.mod(x - edge - self.turn, width), x)
        # A point on a bound must still have a finite place.
        tiny = float(xp.finfo(x.dtype).tiny)
        below, above = (
            xp.maximum(g / curved, tiny) for g in (unturned - edge, self.high - unturned)
        )
        gap = xp.minimum(below, above)
        depth = special(xp).ndtri(gap.clip(max=0.5)) + (gap - 0.5).clip(min=0) / _PEAK - straight
        beyond = _if_any(has_one, lambda: xp.log(xp.maximum(side * (x - edge), tiny)), x)
        v = xp.where(has_two, xp.where(below > above, -depth, depth), beyond)
        if self.anchor is None:
            return v
        near = self._near_anchor(kinds)
        distance = self._shortest(x - self.anchor) / near.slope
        is_near = abs(distance) < near.reach
        w = near.where(is_near, _Near.inverse, distance)
        return xp.where(is_near, w, v - self.offset) / self.unit

    def _shortest(self, distance: Array) -> Array:
        """``distance``, the short way round each circle."""
        xp = namespace(self, distance)
        period = xp.where(self.is_periodic, self.high - self.low, 1)
        return distance - xp.where(self.is_periodic, period * xp.round(distance / period), 0)

    def inside(self, x: Array) -> Array:
        """``x``, wrapped onto each circle, and moved off a bound onto which it has rounded."""
        xp = namespace(self, x)
        has_two, _, width, edge, *_ = self._kinds(xp)
        is_around = self.is_periodic & ((x < self.low) | (x >= self.high))
        # Compiled code takes the numbers below ``tiny`` for zero.
        tiny = float(xp.finfo(x.dtype).tiny)
        low, high = (
            xp.where(end == 0, sign * tiny, xp.nextafter(end, sign * xp.inf).astype(x.dtype))
            for end, sign in ((self.low.astype(x.dtype), 1), (self.high.astype(x.dtype), -1))
        )
        x = _if_any(is_around, lambda: edge + xp.mod(x - edge, width), x)
        return xp.where(xp.isfinite(x) | has_two, xp.clip(x, low, high), x)

    def guarded(self, evaluate: Any, x: Array) -> tuple[Array, Array]:
        """``evaluate(x)``, with -inf beyond a bound. It sees only points strictly inside."""
        xp = namespace(self, x)
        is_beyond = ((x < self.low) | (x > self.high)) & ~self.is_periodic
        points = xp.where(is_beyond, self.anchor, x).astype(self.low.dtype)
        logdensity, scores = evaluate(self.inside(points).astype(x.dtype))
        return xp.where(is_beyond.any(axis=-1), -xp.inf, logdensity), scores

    def unrolled(self) -> "Bounds":
        """The same, but with each circle as the whole line, on which its density repeats."""
        xp, periodic = namespace(self), self.is_periodic
        low, high = xp.where(periodic, -xp.inf, self.low), xp.where(periodic, xp.inf, self.high)
        turn, is_periodic = xp.zeros_like(low), xp.zeros_like(periodic)
        return self.replace(low=low, high=high, is_periodic=is_periodic, turn=turn)

    def anchored(self, point: Array, where: Any, keeps_units: bool = False) -> "Bounds":
        """The same, with w = 0 at ``point`` in some coordinates; circles are left as they are.

        With ``keeps_units`` the slope there is 1, as if there were no bounds.
        """
        xp, plain = namespace(self, point), self.replace(anchor=None)
        if self.anchor is None:
            zeros = xp.zeros_like(point)
            self = self.replace(anchor=plain.forward(zeros), offset=zeros, unit=zeros + 1)
            self = self.replace(straight=zeros)
        where &= (self.low < point) & (point < self.high) & ~self.is_periodic
        where &= xp.isfinite(self.low) | xp.isfinite(self.high)
        offset = xp.where(where, plain.inverse(point), self.offset)
        unit = xp.where(
            where & keeps_units, 1 / abs(self._slope(offset, self._kinds(xp))), self.unit
        )
        return self.replace(anchor=xp.where(where, point, self.anchor), offset=offset, unit=unit)

    def are_clear(self, x: Array) -> Array:
        """For each interval, whether the points (n, d) keep to where it could be straight."""
        kinds = self._kinds(np)
        is_in_bend = np.minimum(x - self.low, self.high - x) < _BEND * kinds.width
        return kinds.has_two & ~self.is_periodic & (is_in_bend.mean(axis=0) < _MOST_IN_BENDS)

    def straightened(self, where: Any) -> "Bounds":
        """On the host, the same near the anchor, but straight in just these intervals."""
        straight = np.where(where, (0.5 / _BEND - 1) / (2 * _PEAK), np.zeros_like(self.low))
        new, is_changed = self.replace(straight=straight), where != (self.straight > 0)
        offset = np.where(is_changed, new.replace(anchor=None).inverse(self.anchor), self.offset)
        ratio = self._slope(self.offset, self._kinds(np)) / new._slope(offset, new._kinds(np))
        return new.replace(offset=offset, unit=np.where(is_changed, ratio, 1) * self.unit)

    def turned_to(self, x: Array) -> "Bounds":
        """Each circle turned so that the points (n, d) are far from its ends."""
        xp, periodic = namespace(self, x), self.is_periodic
        low, width = (xp.where(periodic, v, 1) for v in (self.low, self.high - self.low))
        angles = 2 * xp.pi * (x - x[0]) / width
        mean = xp.arctan2(xp.sin(angles).mean(axis=0), xp.cos(angles).mean(axis=0))
        anchor = xp.where(periodic, self.inside(x[0] + mean / (2 * xp.pi) * width), self.anchor)
        return self.replace(turn=xp.where(periodic, anchor - low - width / 2, 0), anchor=anchor)

    def _describe(self, names: Sequence[str]) -> str:
        return f"It keeps to your {'bounds and periods' if self.is_periodic.any() else 'bounds'}."


def _if_any(flags: Array, value: Callable[[], Array], otherwise: Array) -> Array:
    """``where``. The host does not compute a value that nothing takes."""
    xp = namespace(flags, otherwise)
    return otherwise if xp is np and not flags.any() else xp.where(flags, value(), otherwise)


def _into_bend(v: Array, kinds: _Kinds) -> Array:
    xp = namespace(v, kinds)
    return xp.where(abs(v) < kinds.straight, 0, v - xp.sign(v) * kinds.straight)


def _bend(v: Array, kinds: _Kinds) -> Array:
    """The derivative of the log of the slope."""
    return namespace(v, kinds).where(kinds.has_two, -_into_bend(v, kinds), kinds.has_one)
