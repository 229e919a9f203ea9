"""The normalising constant, by bridge sampling between the draws and uniform points."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax.checks.diagnosis import MOST_ROUNDING
from stereojax.checks.rounding import use_float64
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
from stereojax.density.rounding import rounding_error
from stereojax.density.target import Target
from stereojax.engine.batches import Batches
from stereojax.engine.host_memory import check_room
from stereojax.geometry import sphere
from stereojax.geometry.mixture import Mixture
from stereojax.geometry.projection import Projection
from stereojax.inference.result import Result
from stereojax.inference.run import run
from stereojax.inference.trust import warn
from stereojax.probe.mass import LEAST_SHARED, bridge_error, bridge_sampling
from stereojax.storage.checkpoint import spheres

_BLOCK = 2**20  # numbers, in the uniform points that are made at once
_MOST_NUMBERS = 2**24  # in the positions that are used
_POINT_BYTES = 64  # for a uniform point's value, and the estimate's arrays
_NOT_WHOLE = (
    "evidence needs whole positions, and the draws of this loaded result are not those of "
    "logdensity: it was made with keep=, from a model with no whole positions stored, or from "
    "another density. Call evidence on the result that sample returns, before saving it."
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
        error: its standard error, with that of rounding in float32.
        warnings: each reason not to trust the two; empty when none was found.
    """

    log_evidence: float
    error: float
    warnings: tuple[str, ...] = ()


def estimate(
    key: validate.Key, result: Result, logdensity: LogDensity | None, num_draws: int | None
) -> Evidence:
    """`stereojax.evidence`, for a density of the positions that were sampled."""
    if logdensity is None and result.kernel is None:
        raise ValueError(
            "result was loaded, and files hold no code, so evidence needs the run's density: call "
            "evidence(key, result, logdensity), or for a model evidence(key, result, model)."
        )
    count = (
        result.logdensity.size if num_draws is None else validate.count("num_draws", num_draws, 2)
    )
    check_room(count * _POINT_BYTES, f"Evidence from num_draws={count}", "Lower num_draws.")
    for_chains, for_points = jax.random.split(validate.typed_key(key))
    layout, x, values = _positions(for_chains, result, logdensity)
    densities = [result.kernel.logdensity] if result.kernel else []
    if logdensity is not None:
        densities.append(identified_density(as_pytree(logdensity), layout.unflatten(x[0, 0])))
    # The last is the one to integrate.
    targets = [
        Target.of(Batches.of(FlatDensity(each, layout, x.dtype)).evaluate) for each in densities
    ]
    # A function that was not given can have changed only behind a callback, which a few draws show.
    shift, checked = 0.0, slice(-1 if logdensity is None else 0, None)
    is_frozen = isinstance(densities[0], Identified) and not densities[0].program.identity.opaque
    if logdensity is not None or not is_frozen:
        again = targets[-1](np.concatenate(x[:, checked]))[0]
        shift = _constant_shift(values[:, checked].ravel(), again, result)

    projection, dimension = result.fitted_projection or spheres(vars(result)), x.shape[2]
    with host_numerics():
        at_draws = values + projection._log_volume(x)
    *of_run, at_points = _at_uniform_points(for_points, count, projection, x[0, 0], targets)
    at_points = at_points.astype(float) - shift
    log_area = sphere.log_area(dimension)
    log_mass, error, shared = _with_its_error(
        at_draws.astype(float) + log_area, at_points + log_area
    )
    for own in of_run:  # the two may differ where there is no draw
        matters = np.maximum(own, at_points) > at_draws.min()
        _constant_shift(np.append(own[matters], 0), np.append(at_points[matters], 0), result)
    problems = [f"It rests on draws with a warning: {text}" for text in result.warnings[:1]]
    if not result.modes.is_complete:
        problems.insert(0, "It covers only the modes that were sampled, so it is a lower bound.")
    problems += [
        f"It is the integral of the model's density, and no marginal likelihood: {text}"
        for text in result._unnormalised
    ]
    if not shared >= LEAST_SHARED:
        problems.append(
            f"Warm-up's fit overlaps the posterior too little: they share about {shared:.2g} "
            f"effective draws, and {LEAST_SHARED} are needed. Raise num_draws here and in sample."
        )
    rounding = float(rounding_error(FlatDensity(densities[-1], layout, x.dtype), x[:, -1]))
    if rounding > MOST_ROUNDING:
        problems.append(
            f"Rounding in float32 may shift it by about {rounding:.2g}, which its error includes. "
            + use_float64(x.dtype, "leave large constants out of the density.")
        )
    warn("This evidence", problems)
    return Evidence(log_mass + shift, math.hypot(error, rounding), tuple(problems))


def _positions(key: Array, result: Result, logdensity: Any) -> tuple[Layout, Any, Any]:
    """Whole, flat positions (chain, draw, d), with their layout and their log densities."""
    dimension, num_draws = len(result.projection.loc), result.logdensity.shape[1]  # type: ignore[arg-type]
    stride = -(-result.logdensity.size * dimension // _MOST_NUMBERS)
    if result._interface and result._subsample and isinstance(logdensity, Identified):
        if len((layout := Layout.of(logdensity.origin.position)).names()) != dimension:
            raise ValueError(_ANOTHER)
        return layout, result._subsample[0], result._subsample[1]
    layout = Layout.of(result.draws, leading=2)
    # What keep= stored may still be the positions. In a file the density's values must show it.
    is_whole = len(layout.names()) == dimension and (result._has_positions or not result.kernel)
    if is_whole and not result._interface:
        x = layout.flatten(jax.tree.map(lambda leaf: leaf[:, ::stride], result.draws))
        return layout, x.astype(result.logdensity.dtype), result.logdensity[:, ::stride]
    if result.kernel is None or result.states is None:
        raise ValueError(_NOT_WHOLE)
    if result._subsample is not None:
        x, values = result._subsample
        return Layout.of(result.states.position, leading=1), x, values
    # No whole position was stored, so new ones are drawn.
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


def _at_uniform_points(
    key: Array, count: int, spheres: Projection | Mixture, like: Array, targets: list[Target]
) -> np.ndarray:
    """Each target's log density on the spheres, at the same points."""
    mixture = Mixture.around(spheres)
    generator, blocks = np.random.default_rng(np.asarray(jax.random.key_data(key))), []
    for first in range(0, count, size := _BLOCK // len(like) + 1):
        with host_numerics():
            x, log_volumes = mixture.draw(generator, min(size, count - first), like)
            x = np.where(np.isfinite(log_volumes)[:, None], x, like)
            blocks.append([finite_or_impossible(each(x)[0] + log_volumes) for each in targets])
    return np.hstack(blocks)


def _with_its_error(at_draws: np.ndarray, at_points: np.ndarray) -> tuple[float, float, float]:
    """`bridge_sampling`, its standard error, and the draws that the two laws share.

    The arguments are logs of the target over the uniform law: (chain, draw), and independent.
    """
    finite = np.where(np.isfinite(at_draws), at_draws, np.inf)
    if np.isinf(middle := np.median(finite)):
        return math.nan, math.inf, 0.0
    centred = np.clip(finite - middle, -1e3, 1e3)
    num_effective = _ess(np.tanh(centred / (centred.std() + 1e-300)))
    log_mass, of_draws, of_points = bridge_sampling(at_draws, at_points, num_effective)
    with np.errstate(all="ignore"):
        error = bridge_error(of_draws, of_points, _ess(of_draws))
    return float(log_mass), float(error), of_points.sum()


def _ess(series: np.ndarray) -> float:
    """Of the mean of (chain, draw), between the number of chains and the number of draws."""
    from arviz_stats.base import array_stats

    if series.shape[1] < 4 or np.ptp(series) == 0:
        return len(series)
    ess = np.nan_to_num(array_stats.ess(series / np.ptp(series), method="mean"))
    return float(np.clip(ess, len(series), series.size))
