"""Fit the radius and the radial layer, by matching quantiles of the whitened log radius."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from stereojax.core.staging import namespace
from stereojax.geometry.projection import Projection
from stereojax.geometry.radial import Radial
from stereojax.numerics.quantiles import normal_cdf, quantiles
from stereojax.probe.tails import Tail

_LEVELS = normal_cdf(np.linspace(-2.4, 2.4, 7))
_NUM_INNER, _NUM_OUTER = 2, 5  # knots past the draws, toward the South and the North Pole
_GROWTH = 2.5  # the most that a slope past the draws may exceed the one before it
_FLATTEST = 0.15  # a slope, about that of a Gaussian in one dimension at its 99 % quantile
_ROUGH = 0.1  # a roughness that suggests ridges that no ray met, and so a tail twice as heavy
_HARMLESS = float(np.log(5))  # five times the median radius is no absurd place
_LEAST_INDEX = 0.2  # a tail that is heavier still would overflow float32
_INDEX_MARGIN = 1.05  # for the error in a probe's ν
_NUM_NODES = 96
_ROUND = 0.3  # the most mean square change in log density between draws of neighbouring radii


@functools.cache
def _knots(dimension: int) -> np.ndarray:
    """The quantiles of s under the uniform law on the sphere, continued on both sides."""
    from scipy.special import betaincinv  # slow to import, and only warm-up needs it

    share = betaincinv(dimension / 2, dimension / 2, _LEVELS)  # of (1 + z[d]) / 2
    seen = np.log(share / (1 - share)) / 2
    gap = seen[-1] - seen[-2]
    outer = np.geomspace(seen[-1] + gap, max(4 * seen[-1], 2), _NUM_OUTER)
    return np.concatenate([seen[0] - gap * np.array([2.5, 1]), seen, outer])


@functools.cache
def _hardly_reached(dimension: int) -> float:
    """The s that one uniform point in 10⁸ passes."""
    from scipy.special import betaincinv

    share = betaincinv(dimension / 2, dimension / 2, 1e-8)
    return float(np.log((1 - share) / share) / 2)


def identity(like: Array) -> Radial:
    knots = namespace(like).asarray(_knots(len(like)), like.dtype)
    return Radial._unchecked(knots, 0 * knots + 1)


def _integrated_quantiles(log_radii: Array, logdensity: Array, dimension: int) -> tuple[Array, Any]:
    """The log radius's quantiles by quadrature over the draws, and whether they can be trusted.

    They can if the density depends on the radius alone, and then they have no sampling noise.
    """
    xp = namespace(log_radii, logdensity)
    order = xp.argsort(log_radii)
    nodes, heights = log_radii[order], (logdensity + dimension * log_radii)[order]
    masses = xp.diff(nodes) * xp.exp((heights[1:] + heights[:-1]) / 2 - heights.max())
    below = xp.concatenate([xp.zeros_like(masses[:1]), xp.cumsum(masses)]) / masses.sum()
    # About one draw's share of the mass lies beyond each end.
    levels = (_LEVELS * (len(nodes) + 1) - 1) / (len(nodes) - 1)
    found = xp.interp(xp.asarray(levels, nodes.dtype), below, nodes)
    is_round = xp.mean(xp.diff(heights) ** 2) < _ROUND
    # A wall cuts off mass that the values cannot show, so the draws' own ranks must agree.
    ranks = xp.linspace(0, 1, len(nodes), dtype=nodes.dtype)
    return found, is_round & (xp.max(xp.abs(below - ranks)) < 3 / len(nodes) ** 0.5)


def fit_radial(radii: Array, logdensity: Array, dimension: int) -> tuple[Array, Radial]:
    """The radius and the layer that send the uniform law on the sphere to that of ``radii``.

    ``logdensity`` is that of the draws in the space where the radii were measured.
    """
    xp = namespace(radii)
    logs = xp.log(xp.maximum(radii, 1e-30))
    integrated, is_round = _integrated_quantiles(logs, logdensity, dimension)
    log_radii = xp.where(is_round, integrated, quantiles(logs, _LEVELS))
    return _through(
        log_radii, xp.where(is_round, 5, 0.5).astype(radii.dtype) * len(radii), dimension
    )


def gaussian(median_radius: Array, dimension: int) -> tuple[Array, Radial]:
    """The radius and the layer for a Gaussian, where nothing better is known."""
    from scipy.special import gammaincinv

    xp, logs = namespace(median_radius), np.log(gammaincinv(dimension / 2, _LEVELS)) / 2
    logs = xp.asarray(logs - np.median(logs), median_radius.dtype)
    return _through(logs + xp.log(median_radius), 1e6, dimension)


def by_quadrature(
    logdensity: Callable[[Array], Array], radius: Array, index: Array, dimension: int
) -> tuple[Array, Radial]:
    """The radius and the layer for a round density with a power tail.

    ``logdensity`` takes logs of multiples of ``radius``. The curvature at such a density's mode
    says little of where its mass is: for a t, that is about sqrt(d / ν) times as far out.
    """
    xp = namespace(radius, index)
    index = xp.maximum(index, _LEAST_INDEX)
    grid = xp.asarray(np.linspace(0, 1, _NUM_NODES), radius.dtype)
    # Each round narrows the range to where the one before found the mass.
    # After a climb from afar, ``radius`` may as well be too large as too small.
    span = float(np.log(dimension)) + 2
    low, high = -span - 5 / dimension + 0 * index, span + 8 / index
    for _ in range(2):
        nodes = low + (high - low) * grid
        heights = xp.nan_to_num(logdensity(nodes) + dimension * nodes, nan=-np.inf)
        masses, gap = xp.exp(heights - heights.max()), nodes[1] - nodes[0]
        below = (xp.cumsum(masses) - masses / 2) / masses.sum()
        low, high = xp.interp(xp.asarray([1e-4, 1 - 1e-4], radius.dtype), below, nodes)
        low, high = low - gap, high + gap
    logs = xp.interp(xp.asarray(_LEVELS, radius.dtype), below, nodes)
    return _through(logs + xp.log(radius), 1e6, dimension)


def _through(log_radii: Array, num_effective: Any, dimension: int) -> tuple[Array, Radial]:
    """The radius and the layer with these quantiles, and the last slope of theirs beyond them."""
    xp, dtype = namespace(log_radii), log_radii.dtype
    knots = xp.asarray(_knots(dimension), dtype)
    seen = knots[_NUM_INNER:-_NUM_OUTER]
    slopes = xp.log(xp.clip(xp.diff(log_radii) / xp.diff(seen), _FLATTEST, 4 * dimension))
    # A slope from few draws leans on its inner neighbour.
    counts = xp.asarray(np.diff(_LEVELS), dtype) * num_effective
    middle = len(slopes) // 2
    neighbours = xp.concatenate([slopes[1 : middle + 1], slopes[middle - 1 : -1]])
    slopes = (counts * slopes + 4 * neighbours) / (counts + 4)
    # A smooth density has a slope of 1 + O(e^2s) toward the South Pole; any other makes a cusp.
    slopes = xp.exp(slopes * xp.minimum(xp.exp(seen[1:] + seen[:-1] + 1), 1))
    inner, outer = xp.stack([xp.sqrt(slopes[0]), slopes[0]]), xp.tile(slopes[-1], _NUM_OUTER + 1)
    radial = Radial._unchecked(knots, xp.concatenate([inner, slopes, outer]))
    # The equator, s = 0, goes to the median radius.
    return xp.exp(log_radii[middle] - radial.forward(seen[middle])), radial


def with_tail(projection: Any, tail: Tail, roughness: Any) -> Projection:
    """``projection``, with the radial slopes past the draws set by the probes of the tail.

    The sphere's own mass falls at the rate d tanh(s). So where the target's falls at the rate ν in
    the log radius, any slope under d tanh(s) / ν raises the density on the sphere. A shortfall of
    1 % adds up to d / 100 nats, which traps a chain that starts far out.
    """
    if (radial := projection.radial) is None:
        return projection
    xp, knots, dimension = namespace(radial, tail), radial.knots, len(projection.loc)
    seen, index = radial.slopes[: -_NUM_OUTER - 1], xp.maximum(tail.nu, _LEAST_INDEX)
    starts, hardly_reached = knots[-_NUM_OUTER - 1 :], _hardly_reached(dimension)
    rates = dimension * xp.tanh(xp.concatenate([starts[1:], starts[:1] + np.inf]))
    seen_rate = dimension * xp.tanh((knots[-_NUM_OUTER - 2] + starts[0]) / 2)

    # Where proposals land, the slopes are a Student t's, and keep the excess that the draws show.
    wanted = rates[:-1] / index + xp.maximum(seen[-1] - seen_rate / index, 0)
    # Too heavy a tail wastes at most the 1 % of the sphere out there; too light a one traps chains.
    least = xp.clip(1 + xp.nan_to_num(roughness) / _ROUGH, 1, 2)
    most = seen[-1] * xp.asarray(_GROWTH ** np.arange(1, _NUM_OUTER + 1), knots.dtype)
    wanted = xp.minimum(xp.maximum(wanted, least), most)
    # They stop short of where a light tail's mass is gone. The room goes to the nearest stretch
    # first, where a ridge would otherwise trap.
    used = radial.forward(starts[0]) - radial.forward(xp.zeros_like(starts[0]))
    room = xp.maximum(tail.reach, _HARMLESS) - used - _FLATTEST * (hardly_reached - starts[0])
    spans = xp.diff(starts)
    rises = xp.maximum(wanted - _FLATTEST, 0) * spans
    near = _FLATTEST + xp.minimum(xp.maximum(room - (xp.cumsum(rises) - rises), 0), rises) / spans

    # Where none lands, a steep slope costs nothing. So the mass is taken to fall no faster than
    # at the edge of the draws, however light the tail.
    slowest = xp.minimum(index / _INDEX_MARGIN, seen_rate / seen[-1])
    far = xp.maximum(rates / slowest, 1)
    outer = xp.where(starts[:-1] < hardly_reached, near, far[:-1])
    slopes = xp.concatenate([seen, outer, far[-1:]]).astype(knots.dtype)
    return projection.replace(radial=radial.replace(slopes=slopes))
