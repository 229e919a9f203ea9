"""Measure how fast a density decays, far beyond where any draw goes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from stereojax._pytree import Pytree, cast
from stereojax._staging import namespace
from stereojax.geometry.projection import Projection

LEAST_FITTED_INDEX = 0.2
_NEAR, _FAR = 1e4, 1e6  # multiples of a draw's distance from the centre


def far_points(centre: Any, draws: Any) -> Array:
    """Each draw, and two distant points on the ray from ``centre`` through it: (n, 3, d)."""
    multiples = np.array([[1], [_NEAR], [_FAR]], draws.dtype)
    return centre + multiples * (draws - centre)[:, None]


def indices(logdensity: Array, dimension: int) -> Array:
    """ν on each ray, if the density decays like r^-(d + ν); inf if it does so faster."""
    xp, (at_draw, near, far) = namespace(logdensity), logdensity.T
    decay = (near - far) / math.log(_FAR / _NEAR)
    # A ray can climb out of a deep trough, as when a noise scale overtakes the residuals. That
    # is no heavy tail, and the whole fall from the draw shows it.
    index = xp.maximum(decay, (at_draw - far) / math.log(_FAR) - 2) - dimension
    return xp.where(xp.isfinite(index) & (index < 1e3 * dimension), index, xp.inf)


class TailReport(Pytree):
    """How heavy the tails look, and what that means for the paper's theorems.

    It rests on a few rays, so it is evidence and not proof.

    Attributes:
        index: the smallest ν found, as in a Student t; moments from ν on do not exist. It is
            inf for tails lighter than any power, and at most zero for an improper density.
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


def measure_tails(
    logdensity: Callable[[Any], Any], projection: Projection, draws: np.ndarray
) -> TailReport:
    """Probe rays through the draws (n, d), and as many along the widest coordinate axes.

    ``logdensity`` takes points of shape (n, 3, d).
    """
    num_rays, dimension = draws.shape

    def decay(points: np.ndarray, density: Callable[[Any], Any]) -> tuple[float, float]:
        """The least exponent p in r^-p along the rays through the draws, and along the axes."""
        centre = np.median(points, axis=0)
        spread = np.abs(points - centre).max(axis=0)
        axes = np.resize(np.argsort(-spread), num_rays)
        along_axes = np.repeat(points[:, None], 3, axis=1)
        signs = np.where(np.arange(num_rays) // min(dimension, num_rays) % 2, -1, 1)
        along_axes[np.arange(num_rays), :, axes] += np.outer(signs * spread[axes], (0, _NEAR, _FAR))
        far = far_points(centre, points), along_axes
        # A ray of no length, from chains that never moved, shows nothing.
        lengths = np.abs(points - centre).max(axis=1), spread[axes]
        rays, axis = (
            float(np.min(indices(density(ray), dimension), where=length > 0, initial=np.inf))
            for ray, length in zip(far, lengths, strict=True)
        )
        return rays + dimension, axis + dimension

    with np.errstate(all="ignore"):
        rays, axis = decay(draws, logdensity)
        index = min(rays - dimension, axis - 1)
        if projection.marginal is not None:
            marginal = cast(projection.marginal, draws.dtype)

            def before_marginal(w: Array) -> Array:
                x, log_jacobian, _, _ = marginal._expand(w)
                return logdensity(x) + log_jacobian

            rays, axis = decay(np.asarray(marginal.inverse(draws)), before_marginal)  # type: ignore[arg-type]
    last_slope = 1 if projection.radial is None else float(projection.radial.slopes[-1])
    return TailReport(index, dimension - (min(rays, axis) - dimension) * last_slope)
