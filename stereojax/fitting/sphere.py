"""Fit the innermost part of a projection: its affine and radial layers."""

from typing import Any

from stereojax._pytree import select
from stereojax._staging import namespace
from stereojax.fitting import radial
from stereojax.fitting.cloud import Cloud
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import Scale
from stereojax.geometry.sphere import direction_and_length, dot

# At stationarity the virial, -x·score / d, averages 1. A cloud under this has yet to spread out
# from a mode, and a sphere of its size would trap it.
_CRAMPED = 0.6


def fit_sphere(
    cloud: Cloud, loc: Any, scale: Scale, with_radial: bool, may_be_cramped: Any
) -> tuple[Projection, Any]:
    """The projection with this affine fit; and whether it was made wider than the cloud."""
    xp, dimension = namespace(cloud), len(loc)
    radii = direction_and_length(scale.solve(cloud.draws - loc))[1]
    virial = -xp.mean(dot(cloud.draws - loc, cloud.scores)) / dimension
    is_cramped = may_be_cramped & cloud.has_scores & (virial > 0) & (virial < _CRAMPED)
    radius, layer = xp.median(radii) / xp.sqrt(xp.where(is_cramped, virial, 1)), None
    if with_radial:
        fitted = radial.fit_radial(radii, cloud.logdensity, dimension)
        radius, layer = select(is_cramped, radial.gaussian(radius, dimension), fitted)
    return Projection._unchecked(loc, scale, radius, layer, None, ()), is_cramped


def around(loc: Any, scale: Scale, radius: Any, with_radial: bool) -> Projection:
    """The projection for a Gaussian with this median radius."""
    radius, layer = radial.gaussian(radius, len(loc)) if with_radial else (radius, None)
    return Projection._unchecked(loc, scale, radius, layer, None, ())
