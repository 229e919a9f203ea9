"""A field that presses on a bound is a truncated Gaussian, and far from one in its logs or logits.

So it is fitted on its own scale as if it had no bound, and the sampler rejects what lies beyond.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from stereojax.density.target import Evaluate, Target
from stereojax.fitting.field.hubs import most_hubs
from stereojax.fitting.learner import Arrival
from stereojax.geometry.truncation import Truncation

_MARGIN = 1e-3  # from a bound, within which a score has lost too many digits to the link
_STRIDE = 0.35  # between three places, from a bound inward
_MOST_BEND = 0.05  # of the scores over those, against their change
_WIDEST = 0.1  # of its range, in a coordinate's spread given the others


def find_truncations(target: Target, arrival: Arrival) -> tuple[Truncation, ...]:
    """One for each long variable that is nearly Gaussian on the scale of its bounds."""
    point, found = arrival.points[arrival.highest], []
    guarded = target.within(arrival.safe_radii, arrival.centre)
    for each, is_declared in _candidates(arrival):
        if each.is_bounded.sum() > most_hubs(len(point)):
            found += [each] * _is_gaussian(target if is_declared else guarded, point, each)
    return tuple(found)


def _candidates(arrival: Arrival) -> Iterator[tuple[Any, bool]]:
    """Also whether the bounds are known. Any other variable may be the log of a positive one."""
    point, bounds = arrival.points[arrival.highest], arrival.bounds
    layer: Any = Truncation  # whose arrays are NumPy's here
    offset, unit, counts = 0 * point, 0 * point + 1, 0 * point
    if bounds is not None:
        counts = np.isfinite([bounds.low, bounds.high]).sum(axis=0) + bounds.is_periodic
        offset, unit = offset + bounds.offset, unit * bounds.unit
    for number in np.flatnonzero(np.bincount(arrival.variables) > most_hubs(len(point))):
        flags = arrival.variables == number
        yield layer(flags & (counts == 2), offset, unit, "probit"), True
        yield layer(flags & (counts == 0) & arrival.is_logit, offset, unit, "logit"), True
        for count in (0, 1):
            own = flags & (counts == count) & ~arrival.is_logit
            top = np.max(offset + unit * point, where=own, initial=-np.inf) + np.log(2)
            yield layer(own, np.where(own, offset - top, 0), unit, "log"), bool(count)


def _is_gaussian(target: Target, point: Any, truncation: Truncation) -> bool:
    """Right up to the bounds, where a gamma or a beta law may hide much of its mass."""
    own, sides = truncation.is_bounded, np.random.default_rng(0).choice([-1, 1], len(point))
    first, moves = np.where(own, 0.5 - sides * (0.5 - _MARGIN), point), _STRIDE * own * sides
    values, scores = target.inside([truncation])(first + np.outer([0, 1, 2], moves))
    low, middle, high = scores[:, own]
    is_straight = np.abs(low + high - 2 * middle).sum() < _MOST_BEND * np.abs(low - high).sum()
    precision = np.mean((low - high) / moves[own]) / 2
    return bool(np.isfinite(values).all() and is_straight and precision > _WIDEST**-2)


def clipped(truncations: Sequence[Truncation], w: Any, margin: float = _MARGIN) -> Any:
    return functools.reduce(lambda w, each: each.clipped(w, margin), truncations, w)


def untruncated(truncations: Sequence[Truncation], target: Target) -> Target:
    """The density on their scale. Beyond a bound it is the parabola through three points within."""

    def continued(evaluate: Evaluate, w: Any) -> tuple[Any, Any]:
        near = clipped(truncations, w)
        values, scores = (each.astype(float) for each in evaluate(near))
        farthest = np.abs(w - near).max(axis=1)
        if len(rows := np.flatnonzero(farthest > 0)):
            t = np.minimum(1, (0.5 - _MARGIN) / farthest[rows])  # of the way out, for each step in
            inner = [evaluate(near[rows] + n * t[:, None] * (near - w)[rows]) for n in (1, 2)]
            weights = np.array([(1 + t) * (1 + 2 * t) / 2, -1 - 2 * t, (1 + t) / 2]) / t**2
            values[rows] = np.sum(weights * [values[rows], *(x[0] for x in inner)], axis=0)
            scores[rows] = np.sum(weights[..., None] * [scores[rows], *(x[1] for x in inner)], 0)
        return values, scores

    return target.inside(truncations).through(continued)
