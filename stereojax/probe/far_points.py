"""Independent points at every scale beyond a fitted sphere's, to find a slab round its target."""

import math
from typing import Any

import numpy as np

from stereojax.core.staging import namespace
from stereojax.geometry import sphere

NUM_POINTS = 1024  # of which a Gaussian's shell gets a dozen in a hundred dimensions
_FARTHEST = math.log(1000)  # times the median radius


def independent_points(projection: Any, normals: Any, is_far: Any = True) -> tuple[Any, Any]:
    """Positions from normals (n, d + 1), and the log of one over their density.

    Far ones are evenly spaced in the log radius. The others are uniform on the sphere.
    """
    xp, (count, size), dtype = namespace(normals), normals.shape, normals.dtype
    stretches = ((np.arange(count) + 0.5) * (_FARTHEST / count)).astype(dtype)
    # Each far point is on the equator of a wider sphere.
    point = sphere.normalise(xp.where(is_far & (np.arange(size) == size - 1), 0, normals))
    image = projection.replace(radius=projection.radius * xp.exp(is_far * stretches))._image(point)
    slope = 0 if projection.radial is None else projection.radial._correction(0 * stretches[0])[1]
    far = sphere.log_area(size - 2) + math.log(_FARTHEST) - xp.log1p(slope)
    return image.x, image.log_jacobian + xp.where(is_far, far, sphere.log_area(size - 1))


def mass_below(least: Any, logdensity: Any, log_weights: Any) -> Any:
    """Of the region with a log density under ``least``, by importance sampling."""
    xp = namespace(logdensity, log_weights)
    return all_but_largest(xp.where(logdensity < least, log_weights, -np.inf))


def all_but_largest(log_weights: Any) -> Any:
    """The weights' mean. Without the largest, no one point raises an alarm."""
    xp = namespace(log_weights)
    logs = xp.where(xp.isfinite(log_weights), log_weights, -np.inf)
    return xp.exp(xp.where(logs < logs.max(), logs, -np.inf)).mean()
