"""Fit the radius and the radial layer, by matching quantiles of the whitened log radius."""

import functools
from typing import Any

import numpy as np
from jax import Array

from stereojax._staging import namespace
from stereojax.adaptation.quantiles import normal_cdf, quantiles
from stereojax.geometry.radial import Radial

_LEVELS = normal_cdf(np.linspace(-2.4, 2.4, 7))
_NUM_INNER, _NUM_OUTER = 2, 5  # knots past the draws, toward the South and the North Pole
_GROWTH = 2.5  # the most that a slope past the draws may exceed the one before it
_ROUND = 0.01  # the most mean square change in log density between draws of neighbouring radii


@functools.cache
def _knots(dimension: int) -> np.ndarray:
    """The quantiles of s under the uniform law on the sphere, continued on both sides."""
    from scipy.special import betaincinv  # slow to import, and only warm-up needs it

    share = betaincinv(dimension / 2, dimension / 2, _LEVELS)  # of (1 + z[d]) / 2
    seen = np.log(share / (1 - share)) / 2
    gap = seen[-1] - seen[-2]
    outer = np.geomspace(seen[-1] + gap, max(4 * seen[-1], 2), _NUM_OUTER)
    return np.concatenate([seen[0] - gap * np.array([2.5, 1]), seen, outer])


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


def fit_radial(
    radii: Array, logdensity: Array, dimension: int, num_effective: Any, tail_index: Array
) -> tuple[Array, Radial]:
    """The radius and the layer that send the uniform law on the sphere to that of ``radii``.

    ``logdensity`` is that of the draws in the space where the radii were measured. No draw shows
    the far tail, so there the slopes follow ``tail_index``: those of a Student t with that many
    degrees of freedom.
    """
    xp, dtype = namespace(radii), radii.dtype
    knots = xp.asarray(_knots(dimension), dtype)
    seen = knots[_NUM_INNER:-_NUM_OUTER]
    logs = xp.log(xp.maximum(radii, 1e-30))
    integrated, is_round = _integrated_quantiles(logs, logdensity, dimension)
    log_radii = xp.where(is_round, integrated, quantiles(logs, _LEVELS))
    num_effective = xp.where(is_round, 10, 1).astype(dtype) * num_effective
    slopes = xp.log(xp.clip(xp.diff(log_radii) / xp.diff(seen), 0.2, 4 * dimension))
    # A slope from few draws leans on its inner neighbour.
    counts = xp.asarray(np.diff(_LEVELS), dtype) * num_effective
    middle = len(slopes) // 2
    neighbours = xp.concatenate([slopes[1 : middle + 1], slopes[middle - 1 : -1]])
    slopes = (counts * slopes + 4 * neighbours) / (counts + 4)
    # A smooth density has a slope of 1 + O(e^2s) toward the South Pole; any other makes a cusp.
    slopes = xp.exp(slopes * xp.minimum(xp.exp(seen[1:] + seen[:-1] + 1), 1))

    # Too heavy a tail wastes at most the 1 % of the sphere out there; too light a one traps chains.
    wanted = xp.maximum(dimension * xp.tanh(knots[-_NUM_OUTER:]) / tail_index, 1)
    most = slopes[-1] * xp.asarray(_GROWTH ** np.arange(1, _NUM_OUTER + 1), dtype)
    outer = xp.maximum(xp.minimum(wanted, most), slopes[-1])
    # From d / ν on the density on the sphere is bounded; the rest is for error in ν.
    last = xp.maximum(1.05 * dimension / tail_index, outer[-1:])
    inner = xp.stack([xp.sqrt(slopes[0]), slopes[0]])
    radial = Radial._unchecked(knots, xp.concatenate([inner, slopes, outer, last]))
    # The equator, s = 0, goes to the median radius.
    return xp.exp(log_radii[middle] - radial.forward(seen[middle])), radial
