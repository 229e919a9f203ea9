"""Give each chain a start where the density is finite."""

from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax.adaptation.plan import GRADIENT_METHODS, MANY_CHAINS, num_superchains
from stereojax.adaptation.problem import Problem
from stereojax.core.blas import host_numerics
from stereojax.core.position import listed
from stereojax.core.pytree import select
from stereojax.core.staging import is_traced, namespace
from stereojax.core.warn import warn_caller
from stereojax.density import differences
from stereojax.density.target import Target
from stereojax.engine.programs import Chains
from stereojax.geometry.layer import image_of, preimage_of
from stereojax.probe.climb import climb
from stereojax.probe.curvature import first_sizes, measure_scales

# How far from the given position to look, in usual distances: ever nearer, at the position
# itself, and then all around.
_RADII = (1, 1, 0.5, 0.25, 0.05, 5e-3, 5e-4, 5e-6, 5e-9, 0) + (0.5, 1, 1, 5, 50) * 40
_USUAL_DISTANCE = 2.0
_MOST_SCALES = 30.0  # of the density's own, beyond which it may be flat or overflow
_UNUSABLE = 0.25  # a share of points with no gradient


class NoStartError(ValueError):
    """No point with a finite density was found."""


@host_numerics()
def start(problem: Problem) -> tuple[Problem, Chains]:
    """The chains at their starts; and the problem, without its gradient if that is of no use."""
    is_given = problem.request.initial_positions is not None
    x = problem.centres if is_given else _disperse(problem)
    xp, (logdensity, scores) = namespace(x), problem.target(x)
    found = logdensity > -np.inf
    if not is_traced(found) and is_given and not found.all():
        raise ValueError(
            f"logdensity is NaN or infinite at initial_positions of chain {np.argmin(found)}"
            + (", or that lies outside the bounds" if problem.bounds else "")
        )
    if not is_traced(found) and not found.any():
        raise NoStartError(
            "logdensity is NaN or infinite at position, and at every point tried near it. "
            "Give a position inside the support."
        )
    # A chain whose search failed joins one that succeeded.
    source = xp.where(found, xp.arange(len(x)), xp.argmax(found))
    chains = Chains(x[source], logdensity[source], xp.zeros((), int))
    return (problem, chains) if is_traced(found) else _checked(problem, chains, scores[source])


def _checked(problem: Problem, chains: Chains, scores: Array) -> tuple[Problem, Chains]:
    """The gradient is judged in the bulk, to which chains that lack it are taken first."""
    is_bad = ~np.isfinite(scores)
    if is_bad.any():  # a start may sit right on a kink, such as the origin of a norm
        is_bad &= _lacks_gradient(problem, chains.x, first_sizes(chains.x))
    if is_bad.any(axis=1).mean() < _UNUSABLE:
        return problem, chains
    if len(columns := np.flatnonzero(is_bad.any(axis=0))) <= differences.MAX_DIMENSION:
        layers = problem.outer_layers
        target = problem.target.inside(layers).without_gradient_in(columns)
        w, sizes = climb(target, preimage_of(layers, chains.x))
        x, nearby = image_of(layers, w).x, image_of(layers, w + sizes).x
        x = x if problem.bounds is None else problem.bounds.inside(x)
        if _lacks_gradient(problem, x, nearby - x).any(axis=1).mean() < _UNUSABLE:
            x = select(is_bad.any(axis=1), x, chains.x)
            return problem, chains.moved_to(x, problem.target)
    names = listed(
        [name for name, flag in zip(problem.names, is_bad.any(axis=0), strict=True) if flag]
    )
    cause = f"The log density is finite, but its gradient is NaN or infinite for {names}. "
    cause += NAN_GRADIENT_CURE
    if problem.request.use_gradient or problem.request.method in GRADIENT_METHODS:
        raise ValueError(f"{cause} Or use method='auto', which can do without it.")
    note = f"{cause} Meanwhile the run went on without gradients, which is right but can be slow."
    warn_caller(note)
    return problem.without_gradient(note), chains


def _lacks_gradient(problem: Problem, x: Array, sizes: Array) -> np.ndarray:
    """For each coordinate, at a point about so far from each of these."""
    offsets = np.random.default_rng(0).standard_normal(x.shape).astype(x.dtype)
    logdensity, scores = problem.target(x + sizes * offsets)
    # Beyond a wall there is nothing to see, so the point itself must answer.
    return ~np.isfinite(select(np.isfinite(logdensity), scores, problem.target(x)[1]))


NAN_GRADIENT_CURE = (
    "The usual cause is a NaN, such as missing data, in the branch that jnp.where leaves out: "
    "replace it before it is used, as in jnp.where(seen, y, 0)."
)


def _disperse(problem: Problem) -> Array:
    """Points near the position, inside the user's layers."""
    layers, x, key = problem.outer_layers, problem.centres, problem.programs.key
    xp, target = namespace(x), problem.target.inside(layers)
    centres = preimage_of(layers, x)
    if (bounds := problem.bounds) is not None:  # a position on a bound gives only the structure
        centres = xp.where(((x > bounds.low) & (x < bounds.high)) | bounds.is_periodic, centres, 0)
    distance, least = xp.full_like(x[0], _USUAL_DISTANCE), -np.inf
    if problem.score_cost:
        sizes, is_measured = measure_scales(target, centres[0])
        distance = xp.where(is_measured, xp.clip(distance, sizes, _MOST_SCALES * sizes), distance)
        # A fall that slope and curvature do not explain is a cliff, which may defeat the climb.
        (value,), (score,) = target.scored(sizes)(centres[:1])
        rounding = _MOST_SCALES * xp.finfo(x.dtype).eps * xp.abs(value)
        least = value - rounding - xp.sum(xp.abs(score) * distance + _MOST_SCALES**2)
        least = xp.where(xp.isfinite(least), least, -np.inf)
    w = _search(key, target, centres, distance, least)
    if problem.num_chains >= MANY_CHAINS:
        w = w[np.arange(len(w)) % num_superchains(problem.num_chains)]
    return image_of(layers, w).x


def _search(key: Array, target: Target, centres: Array, distance: Array, least: Any) -> Array:
    """Points whose log density is above ``least``."""
    xp, dtype = namespace(centres), centres.dtype

    def offsets(tries: Any) -> Any:
        if xp is np:  # compiling JAX's generator for this would take a second
            seed = [*np.asarray(jax.random.key_data(key)), tries]
            return np.random.default_rng(seed).uniform(-1, 1, centres.shape).astype(dtype)
        return jax.random.uniform(jax.random.fold_in(key, ~tries), centres.shape, dtype, -1, 1)

    def attempt(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        x, is_found, tries = carry
        trial = centres + xp.asarray(_RADII, dtype)[tries] * distance * offsets(tries)
        return select(is_found, x, trial), is_found | (target(trial)[0] > least), tries + 1

    def searching(carry: tuple[Array, Array, Any]) -> Any:
        return ~xp.all(carry[1]) & (carry[2] < len(_RADII))

    first = centres, xp.zeros(len(centres), bool), 0
    return target.ledger.while_loop(searching, attempt, first)[0]
