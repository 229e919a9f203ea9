"""Measure how heavy the tails are, for a `TailReport`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from stereojax._pytree import cast
from stereojax.fitting.tails import TailReport, walk
from stereojax.geometry.layer import image_of, preimage_of
from stereojax.geometry.projection import Projection


def measure_tails(
    logdensity: Callable[[Any], Any], projection: Projection, draws: np.ndarray
) -> TailReport:
    """Probe rays through the draws (n, d), and as many along the widest coordinate axes."""
    num_rays, dimension = draws.shape

    def least_indices(points: np.ndarray, density: Callable[[Any], Any]) -> tuple[float, float]:
        """On the rays through the draws, and on the axes, which have one dimension."""
        centre = np.median(points, axis=0)
        spread = np.abs(points - centre).max(axis=0)
        axes = np.resize(np.argsort(-spread), num_rays)
        signs = np.where(np.arange(num_rays) // min(dimension, num_rays) % 2, -1, 1)
        along_axes = np.zeros_like(points)
        along_axes[np.arange(num_rays), axes] = signs * spread[axes]

        def least(origins: Any, directions: Any, size: int) -> float:
            # A ray of no length, from chains that never moved, shows nothing.
            index = walk(density, origins, directions, size)[0].nu
            return float(np.min(index, where=directions.any(axis=1), initial=np.inf))

        return least(centre, points - centre, dimension), least(points, along_axes, 1)

    with np.errstate(all="ignore"):
        rays, axis = least_indices(draws, logdensity)
        index = min(rays, axis)
        # A light tail stays light inside the layers, and there a stride may reach an absurd point.
        if np.isfinite(index) and (layers := cast(projection._sequence[1:], draws.dtype)):

            def inside(w: Array) -> Array:
                image = image_of(layers, w)
                return logdensity(image.x) + image.log_jacobian

            rays, axis = least_indices(np.asarray(preimage_of(layers, draws)), inside)  # type: ignore[arg-type]
    last_slope = 1 if projection.radial is None else float(projection.radial.slopes[-1])
    return TailReport(max(index, 0.0), dimension - min(rays, axis + 1 - dimension) * last_slope)
