"""Measure how fast a density decays, going only as far out as it gives reason to."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax.core.pytree import Pytree, cast, select
from stereojax.core.staging import namespace
from stereojax.density.target import Target
from stereojax.geometry.layer import preimage_of
from stereojax.geometry.sphere import direction_and_length

NUM_RAYS = 16
_GONE = 40.0  # nats by which the mass along a ray falls before there is nothing left to find
_FIRST_STRIDE = math.log(1.5)  # in log distance
_LONGEST_STRIDE = math.log(100)
_FARTHEST = math.log(1e6)
_MAX_STRIDES = 48  # the farthest point is within reach even at the first stride
# The decay exponent of e^-r grows as r does, and that of a power not at all.
_STEEPENING = 0.8


class Tail(NamedTuple):
    """What rays found."""

    nu: Array  # ν, if the density decays like r^-(d + ν); inf if it does so faster
    reach: Array  # the log of how much farther out a light tail has nothing left; else inf


def unknown(like: Array) -> Tail:
    return Tail(*namespace(like).full(2, np.inf, like.dtype))


class _Walk(NamedTuple):
    distance: Array  # its log, from 0 at the start
    value: Array
    exponent: Array  # p in r^-p over the last stride
    stride: Array
    is_walking: Array
    is_light: Array


def walk(target: Target, origins: Array, directions: Array, dimension: Any) -> Tail:
    """Walk out from ``origins + directions``, (n, d).

    Strides lengthen only while the decay looks like a power. A ray on which it keeps steepening
    ends as soon as its mass is gone, so a light tail is never asked for an absurd point.
    """
    xp, first = namespace(origins, directions), target(origins + directions)[0]

    def stride_on(carry: tuple[_Walk, Any]) -> tuple[_Walk, Any]:
        last, count = carry
        distance = last.distance + last.stride
        asked = xp.where(last.is_walking, distance, 0)
        value = target(origins + xp.exp(asked)[:, None] * directions)[0]
        exponent = (last.value - value) / last.stride
        steepens = (exponent > 0) & (
            exponent > last.exponent * math.exp(_STEEPENING * _FIRST_STRIDE)
        )
        change, net = xp.abs(exponent - last.exponent), xp.abs(exponent - dimension)
        is_steady = change <= 0.1 * xp.minimum(xp.abs(exponent), net) + 1e-3
        is_gone = first - value - dimension * distance > _GONE
        is_light = ~xp.isfinite(value) | (steepens & is_gone)
        stride = xp.where(is_steady, xp.minimum(2 * last.stride, _LONGEST_STRIDE), _FIRST_STRIDE)
        moved = _Walk(
            distance, value, exponent, stride, ~is_light & (distance < _FARTHEST), is_light
        )
        return select(last.is_walking, cast(moved, first.dtype), last), count + 1

    zeros, is_finite = xp.zeros_like(first), xp.isfinite(first)
    # One stride cannot show a steepening, and in it a power of high index loses its mass too.
    start = _Walk(zeros, first, zeros + np.inf, zeros + _FIRST_STRIDE, is_finite, ~is_finite)
    end, _ = target.ledger.while_loop(
        lambda carry: xp.any(carry[0].is_walking) & (carry[1] < _MAX_STRIDES), stride_on, (start, 1)
    )
    # A ray can climb out of a deep trough, as when a noise scale overtakes the residuals. That
    # is no heavy tail, and the whole fall from the start shows it.
    index = xp.maximum(end.exponent, (first - end.value) / end.distance - 2) - dimension
    index = xp.where(~end.is_light & (index < 1e3 * dimension), index, xp.inf)
    return Tail(index, xp.where(end.is_light, end.distance, xp.inf))


def to_equator(projection: Any, draws: Array) -> Array:
    """Rays from the projection's centre to its equator toward the draws, before its layers."""
    xp = namespace(draws)
    offsets = projection.scale.solve(preimage_of(projection.layers, draws) - projection.loc)
    radius = projection.radius * xp.exp(projection.radial.forward(xp.zeros_like(projection.radius)))
    # Chains at a mode give no direction.
    generic = np.random.default_rng(0).standard_normal(draws.shape).astype(draws.dtype)
    directions = direction_and_length(offsets + 1e-3 * radius / draws.shape[1] ** 0.5 * generic)[0]
    return projection.scale.apply(radius * directions)


def one_a_ray(draws: Array) -> Array:
    """`NUM_RAYS` of the draws, evenly spaced."""
    return draws[np.arange(NUM_RAYS) * len(draws) // NUM_RAYS]


def heaviest(rays: Tail) -> Tail:
    return Tail(rays.nu.min(), rays.reach.max())


def along_equator(projection: Any, target: Target, draws: Array) -> Tail:
    """The heaviest tail on the rays `to_equator`."""
    directions = to_equator(projection, one_a_ray(draws))
    return heaviest(walk(target, projection.loc, directions, draws.shape[1]))


class TailReport(Pytree):
    """How heavy the tails look, and what that means for the paper's theorems.

    It rests on a few rays, so it is evidence and not proof.

    Attributes:
        index: the smallest ν found, as in a Student t; moments from ν on do not exist. It is
            inf for tails lighter than any power, and zero for an improper density.
        growth: the steepest slope, toward the North Pole, of the log density on the sphere
            against the plain projection's log radius.
    """

    index: float
    growth: float

    @property
    def is_bounded(self) -> bool:
        """Theorem 2.1: the density on the sphere is bounded, so SPS is uniformly ergodic."""
        return bool(self.growth <= 0.05)

    @property
    def suits_sbps(self) -> bool:
        """Theorem 2.2: it grows slowly enough for SBPS to be uniformly ergodic."""
        return bool(self.growth < 0.5)

    def __str__(self) -> str:
        index = "lighter than any power" if np.isinf(self.index) else f"of index {self.index:.3g}"
        sps, sbps = ("hold" if ok else "fail" for ok in (self.is_bounded, self.suits_sbps))
        return (
            f"The tails look {index}. Under this projection the condition for uniform ergodicity "
            f"appears to {sps} for SPS and to {sbps} for SBPS."
        )
