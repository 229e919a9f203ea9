"""Fit the innermost part of a projection: its affine and radial layers."""

from typing import Any

from stereojax.core.staging import namespace
from stereojax.density.cloud import Cloud
from stereojax.fitting import radial
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import Scale
from stereojax.geometry.sphere import direction_and_length


def fit_sphere(cloud: Cloud, loc: Any, scale: Scale, with_radial: bool) -> Projection:
    """The projection with this affine fit."""
    radii = direction_and_length(scale.solve(cloud.draws - loc))[1]
    if not with_radial:
        return around(loc, scale, namespace(radii).median(radii), False)
    radius, layer = radial.fit_radial(radii, cloud.logdensity, len(loc))
    return Projection._unchecked(loc, scale, radius, layer, None, ())


def around(loc: Any, scale: Scale, radius: Any, with_radial: bool) -> Projection:
    """The projection for a Gaussian with this median radius."""
    radius, layer = radial.gaussian(radius, len(loc)) if with_radial else (radius, None)
    return Projection._unchecked(loc, scale, radius, layer, None, ())
