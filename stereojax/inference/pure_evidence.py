"""Inside a program: the evidence, and any mass that the draws lack, from independent points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.adaptation.problem import Problem
from stereojax.checks.flags import Measures, spread_out, unseen_mass
from stereojax.density.flat import finite_or_impossible
from stereojax.geometry.projection import Projection
from stereojax.probe.far_points import NUM_POINTS, independent_points, mass_below
from stereojax.probe.mass import LEAST_SHARED, bridge_error, bridge_sampling

_BLOCKS = 4  # of uniform points; the bridge takes as many draws as there are of those


class Points(NamedTuple):
    """The weights are logs of the density over that of the points."""

    uniform_weights: Array
    far_weights: Array
    far_logdensity: Array


def on_the_sphere(key: Array, problem: Problem, projection: Projection) -> Points:
    """Uniform points; and far ones, unless the density could raise or hang there."""
    shape, dtype = (NUM_POINTS, problem.centres.shape[1] + 1), problem.centres.dtype

    def block(number: Array) -> tuple[Array, Array]:
        normals = jax.random.normal(jax.random.fold_in(key, number), shape, "float32")
        x, log_volumes = independent_points(projection, normals.astype(dtype), number == _BLOCKS)
        logdensity = problem.programs.evaluate(x, False)[0]
        return logdensity, finite_or_impossible(logdensity + log_volumes).astype(dtype)

    values, weights = jax.lax.map(block, jnp.arange(_BLOCKS + problem.is_harmless))
    far = jnp.where(problem.is_harmless, weights[-1], -jnp.inf)
    return Points(weights[:_BLOCKS].ravel(), far, values[-1])


def evidence(
    logdensity: Array, on_sphere: Array, points: Points, found: Measures
) -> tuple[Array, Array, Array]:
    """The log evidence, its error, and the share of the mass that the draws seem to lack.

    The first two arguments are the draws' log densities, and their weights as uniform points.
    """
    at_points = points.uniform_weights
    at_draws = spread_out(on_sphere, len(at_points))
    num_effective = jnp.clip(found.ess.min(), 1, len(at_draws))
    log_mass, of_draws, of_points = bridge_sampling(at_draws, at_points, num_effective)
    error = jnp.hypot(bridge_error(of_draws, of_points, num_effective), found.rounding)
    beyond = mass_below(logdensity.min(), points.far_logdensity, points.far_weights - log_mass)
    unseen = jnp.maximum(unseen_mass(at_draws - log_mass, at_points - log_mass), beyond)
    has_overlap = of_points.sum() >= LEAST_SHARED
    return log_mass, jnp.where(has_overlap, error, jnp.inf), jnp.where(has_overlap, unseen, 0)
