"""The normalising constant, by a bridge between the chains and the uniform law on the sphere."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.core import validate
from stereojax.core.blas import host_numerics
from stereojax.core.position import Layout
from stereojax.density.flat import (
    FlatDensity,
    LogDensity,
    as_pytree,
    finite_or_impossible,
    identified_density,
)
from stereojax.density.identity import Identified
from stereojax.density.workload import workload
from stereojax.engine.host_memory import check_room
from stereojax.geometry import sphere
from stereojax.geometry.mixture import Mixture
from stereojax.geometry.projection import Projection
from stereojax.inference.result import Result
from stereojax.inference.run import run
from stereojax.inference.trust import warn
from stereojax.probe.mass import bridge_sampling
from stereojax.storage.checkpoint import spheres

_BATCH_NUMBERS = 2**20  # in the density's largest array, over a batch of points
_LEAST_BATCH = 16  # as in sampling, so that the density's memory is no more
_MOST_NUMBERS = 2**24  # in the positions that are used
_LEAST_SHARED = 100  # effective draws in the overlap, below which the error is itself unsure
_POINT_BYTES = 64  # for a uniform point's key, its value and the bridge's arrays
_NOT_WHOLE = (
    "evidence needs whole positions, and the draws of this loaded result are not those of "
    "logdensity: it was made with keep=, by a bridge before release 0.4, or from another density. "
    "Call evidence on the result that sample returns, before saving it."
)
_ANOTHER = (
    "logdensity is another density than the one that this result was drawn from: the two differ "
    "by more than a constant. Sample it, and call evidence on that result."
)


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The log of a density's integral; for a model with all its constants, the marginal likelihood.

    Attributes:
        log_evidence: the estimate.
        error: its standard error.
        warnings: each reason not to trust the two; empty when none was found.
    """

    log_evidence: float
    error: float
    warnings: tuple[str, ...] = ()


def estimate(
    key: Array, result: Result, logdensity: LogDensity | None, num_draws: int | None
) -> Evidence:
    """`stereojax.evidence`, for a density of the positions that were sampled."""
    if logdensity is None and result.kernel is None:
        raise ValueError(
            "result was loaded, and files hold no code, so evidence needs the run's density: call "
            "evidence(key, result, logdensity), or for a bridge evidence(key, result, model)."
        )
    count = (
        result.logdensity.size if num_draws is None else validate.count("num_draws", num_draws, 2)
    )
    check_room(count * _POINT_BYTES, f"Evidence from num_draws={count}", "Lower num_draws.")
    for_chains, for_points = jax.random.split(validate.typed_key(key))
    layout, x, values = _positions(for_chains, result, logdensity)
    own = result.kernel and FlatDensity(result.kernel.logdensity, layout)
    density: Any = own
    if logdensity is not None:
        given = identified_density(as_pytree(logdensity), layout.unflatten(x[0, 0]))
        density = FlatDensity(given, layout)
    largest = workload(density, jax.ShapeDtypeStruct(x.shape[2:], x.dtype)).largest
    in_batches = functools.partial(_in_batches, max(_BATCH_NUMBERS // largest, _LEAST_BATCH))
    # A function that was not given can have changed only behind a callback, which a few draws show.
    checked = slice(-1 if logdensity is None else 0, None)
    again = in_batches(_at_position, density, np.concatenate(x[:, checked]))
    shift = _constant_shift(values[:, checked].ravel(), again, result)

    projection, dimension = result.fitted_projection or spheres(vars(result)), x.shape[2]
    with host_numerics():
        at_draws = values + projection._log_volume(x)
    on_spheres = _at_uniform_points(for_points, count, projection, x[0, 0], in_batches)
    at_points = on_spheres(density).astype(float) - shift
    log_area = sphere.log_area(dimension)
    log_mass, error, shared = _bridge(at_draws.astype(float) + log_area, at_points + log_area)
    if own and logdensity is not None:  # the two may differ where there is no draw
        of_run = on_spheres(own)
        matters = np.maximum(of_run, at_points) > at_draws.min()
        _constant_shift(np.append(of_run[matters], 0), np.append(at_points[matters], 0), result)
    problems = [f"It rests on draws with a warning: {text}" for text in result.warnings[:1]]
    if not result.modes.is_complete:
        problems.insert(0, "It covers only the modes that were sampled, so it is a lower bound.")
    problems += [
        f"It is the integral of the model's density, and no marginal likelihood: {text}"
        for text in result._unnormalised
    ]
    if not shared >= _LEAST_SHARED:
        problems.append(
            f"The learned projection overlaps the target too little: they share about {shared:.2g} "
            f"effective draws, and {_LEAST_SHARED} are needed. Raise num_draws here and in sample."
        )
    warn("This evidence", problems)
    return Evidence(log_mass + shift, error, tuple(problems))


def _positions(key: Array, result: Result, logdensity: Any) -> tuple[Layout, Any, Any]:
    """Whole, flat positions (chain, draw, d), with their layout and their log densities."""
    dimension, num_draws = len(result.projection.loc), result.logdensity.shape[1]  # type: ignore[arg-type]
    stride = -(-result.logdensity.size * dimension // _MOST_NUMBERS)
    if result._bridge and result._subsample and isinstance(logdensity, Identified):
        if len((layout := Layout.of(logdensity.origin.position)).names()) != dimension:
            raise ValueError(_ANOTHER)
        return layout, result._subsample[0], result._subsample[1]
    layout = Layout.of(result.draws, leading=2)
    # What keep= stored may still be the positions. In a file the density's values must show it.
    is_whole = len(layout.names()) == dimension and (result._has_positions or not result.kernel)
    if is_whole and not result._bridge:
        x = layout.flatten(jax.tree.map(lambda leaf: leaf[:, ::stride], result.draws))
        return layout, x.astype(result.logdensity.dtype), result.logdensity[:, ::stride]
    if result.kernel is None or result.states is None:
        raise ValueError(_NOT_WHOLE)
    if result._subsample is not None:
        x, values = result._subsample
        return Layout.of(result.states.position, leading=1), x, values
    # The draws are all from a checkpoint of a format that had no subsample.
    trace = jax.device_get(
        run(key, result.kernel, result.states, max(num_draws // stride, 1), stride)[1]
    )
    layout = Layout.of(trace.draws, leading=2)
    return layout, layout.flatten(trace.draws), trace.logdensity


def _constant_shift(of_run: np.ndarray, given: np.ndarray, result: Result) -> float:
    """By how much the given log density exceeds the run's, which must be the same everywhere."""
    with np.errstate(all="ignore"):
        differences, sizes = given.astype(float) - of_run, np.abs(given) + np.abs(of_run)
        eps = np.finfo(result.logdensity.dtype).eps
        tolerance = np.maximum(10 * eps**0.5, 32 * eps * sizes)
        # Without whole positions for certain, a constant may come from a shift of the draws.
        is_certain = result.kernel or result._subsample
        shift = np.median(differences) if result._has_positions is not False or is_certain else 0
        if np.isfinite(differences).all() and np.all(np.abs(differences - shift) <= tolerance):
            return float(shift)
    raise ValueError(_ANOTHER if result._has_positions or is_certain else _NOT_WHOLE)


def _at_position(density: FlatDensity, x: Array) -> Array:
    return density(x)


def _on_sphere(shared: tuple[FlatDensity, Projection, Array], key: Array) -> Array:
    density, projection, like = shared
    image = projection._image(sphere.uniform(key, len(like), like.dtype))
    return finite_or_impossible(density(image.x) + image.log_jacobian)


def _at_uniform_points(
    key: Array, count: int, projection: Projection | Mixture, like: Array, in_batches: Any
) -> Callable[[FlatDensity], Any]:
    """A function that gives a density's logs on the spheres, always at the same points."""
    if isinstance(projection, Projection):
        keys = jax.random.split(key, count)
        return lambda density: in_batches(_on_sphere, (density, projection, like), keys)
    # Every sphere must be inverted at each point, which the host does sooner than it compiles.
    with host_numerics():
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        x, log_volumes = projection.draw(generator, count, like)
    x = np.where(np.isfinite(log_volumes)[:, None], x, like)
    return lambda density: finite_or_impossible(in_batches(_at_position, density, x) + log_volumes)


def _in_batches(most: int, function: Any, shared: Any, rows: Any) -> np.ndarray:
    return np.asarray(_mapped(function, -(-len(rows) // most), shared, rows))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(function: Any, count: int, shared: Any, rows: Array) -> Array:
    batches = jnp.resize(jnp.arange(len(rows)), (count, -(-len(rows) // count)))
    values = jax.lax.map(jax.vmap(functools.partial(function, shared)), rows[batches])
    return values.ravel()[: len(rows)]


def _bridge(at_draws: np.ndarray, at_points: np.ndarray) -> tuple[float, float, float]:
    """Meng and Wong's optimal bridge, its standard error, and the draws that the two laws share.

    The arguments are logs of the target over the uniform law: (chain, draw), and independent.
    """
    finite = np.where(np.isfinite(at_draws), at_draws, np.inf)
    if np.isinf(middle := np.median(finite)):
        return math.nan, math.inf, 0.0
    centred = np.clip(finite - middle, -1e3, 1e3)
    num_effective = _ess(np.tanh(centred / (centred.std() + 1e-300)))
    log_mass, of_draws, of_points = bridge_sampling(at_draws, at_points, num_effective)
    with np.errstate(all="ignore"):
        variance = of_draws.var() / of_draws.mean() ** 2 / _ess(of_draws)
        variance += of_points.var() / of_points.mean() ** 2 / len(of_points)
    return log_mass, float(np.sqrt(np.nan_to_num(variance, nan=np.inf))), of_points.sum()


def _ess(series: np.ndarray) -> float:
    """Of the mean of (chain, draw), between the number of chains and the number of draws."""
    from arviz_stats.base import array_stats

    if series.shape[1] < 4 or np.ptp(series) == 0:
        return len(series)
    ess = np.nan_to_num(array_stats.ess(series / np.ptp(series), method="mean"))
    return float(np.clip(ess, len(series), series.size))
