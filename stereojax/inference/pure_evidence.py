"""Inside a program: the evidence, and any mass that the draws lack, from independent points."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.adaptation.problem import Problem
from stereojax.checks.flags import Measures, spread_out, unseen_mass
from stereojax.density.flat import finite_or_impossible
from stereojax.geometry import sphere
from stereojax.geometry.projection import Projection
from stereojax.probe.mass import LEAST_SHARED, bridge_error, bridge_sampling

_BLOCKS, _BLOCK = 4, 1024  # of uniform points; the bridge takes as many draws as there are points
_FARTHEST = math.log(1000)  # times the median radius, up to which one more block is spread


class Points(NamedTuple):
    """The weights are logs of the density over that of the points."""

    uniform_weights: Array
    far_weights: Array
    far_logdensity: Array
    log_area: float


def on_the_sphere(key: Array, problem: Problem, projection: Projection) -> Points:
    """Uniform points; and far ones, unless the density could raise or hang there."""
    dimension, dtype = problem.centres.shape[1], problem.centres.dtype
    stretches = (jnp.arange(_BLOCK, dtype=dtype) + 0.5) * (_FARTHEST / _BLOCK)

    def block(number: Array) -> tuple[Array, Array]:
        normals = jax.random.normal(
            jax.random.fold_in(key, number), (_BLOCK, dimension + 1), "float32"
        )
        # The far points are on the equators of ever wider spheres.
        is_far = number == _BLOCKS
        point = sphere.normalise(normals.at[:, -1].multiply(~is_far).astype(dtype))
        image = projection.replace(radius=projection.radius * jnp.exp(is_far * stretches))._image(
            point
        )  # type: ignore[operator]
        logdensity = problem.programs.evaluate(image.x, False)[0]
        return logdensity, finite_or_impossible(logdensity + image.log_jacobian)

    values, heights = jax.lax.map(block, jnp.arange(_BLOCKS + problem.is_harmless))
    slope = 0 if projection.radial is None else projection.radial._correction(0 * stretches[0])[1]
    far = heights[-1] - jnp.log1p(slope) + sphere.log_area(dimension - 1) + math.log(_FARTHEST)
    area, far = sphere.log_area(dimension), jnp.where(problem.is_harmless, far, -jnp.inf)
    return Points(heights[:_BLOCKS].ravel() + area, far, values[-1], area)


def evidence(
    logdensity: Array, heights: Array, points: Points, found: Measures
) -> tuple[Array, Array, Array]:
    """The log evidence, its error, and the share of the mass that the draws seem to lack.

    The first two arguments are the draws' log densities, in R^d and on the sphere.
    """
    at_points = points.uniform_weights
    at_draws = spread_out(heights, len(at_points)) + points.log_area
    num_effective = jnp.clip(found.ess.min(), 1, len(at_draws))
    log_mass, of_draws, of_points = bridge_sampling(at_draws, at_points, num_effective)
    error = jnp.hypot(bridge_error(of_draws, of_points, num_effective), found.rounding)
    beyond = jnp.where(points.far_logdensity < logdensity.min(), points.far_weights, -jnp.inf)
    unseen = unseen_mass(at_draws - log_mass, at_points - log_mass, beyond - log_mass)
    has_overlap = of_points.sum() >= LEAST_SHARED
    return log_mass, jnp.where(has_overlap, error, jnp.inf), jnp.where(has_overlap, unseen, 0)
