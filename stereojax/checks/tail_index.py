"""Measure how heavy the tails are, for a `TailReport`."""

from typing import Any

import numpy as np

from stereojax.core.pytree import cast
from stereojax.density.target import Target
from stereojax.geometry.layer import preimage_of
from stereojax.geometry.projection import Projection
from stereojax.probe.tails import TailReport, walk


def measure_tails(target: Target, projection: Projection, draws: Any) -> TailReport:
    """Probe rays through the draws (n, d), and as many along the widest coordinate axes."""
    num_rays, dimension = draws.shape

    def least_indices(points: np.ndarray, target: Target) -> list[float]:
        """On the rays through the draws, and on the axes, which have one dimension."""
        centre = np.median(points, axis=0)
        spread = np.abs(points - centre).max(axis=0)
        axes = np.resize(np.argsort(-spread), num_rays)
        signs = np.where(np.arange(num_rays) // min(dimension, num_rays) % 2, -1, 1)
        along_axes = np.zeros_like(points)
        along_axes[np.arange(num_rays), axes] = signs * spread[axes]
        origins: Any = np.concatenate([np.broadcast_to(centre, points.shape), points])
        directions: Any = np.concatenate([points - centre, along_axes])
        indices = walk(target, origins, directions, np.repeat([dimension, 1], num_rays)).nu
        # A ray of no length, from chains that never moved, shows nothing.
        return np.where(directions.any(axis=1), indices, np.inf).reshape(2, -1).min(axis=1).tolist()

    with np.errstate(all="ignore"):
        rays, axis = least_indices(draws, target)
        index = min(rays, axis)
        # A light tail stays light inside the layers, and there a stride may reach an absurd point.
        if np.isfinite(index) and (layers := cast(projection._sequence[1:], draws.dtype)):
            w: Any = preimage_of(layers, draws)
            rays, axis = least_indices(w, target.inside(layers))
    last_slope = 1 if projection.radial is None else float(projection.radial.slopes[-1])
    return TailReport(max(index, 0.0), dimension - min(rays, axis + 1 - dimension) * last_slope)
