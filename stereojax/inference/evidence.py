"""The normalising constant, by a bridge between the chains and the uniform law on the sphere."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax import _checks
from stereojax._density import FlatDensity, LogDensity, as_pytree, finite_or_impossible
from stereojax._position import Layout
from stereojax._staging import host_numerics
from stereojax.geometry import sphere
from stereojax.geometry.projection import Projection
from stereojax.inference.result import Result
from stereojax.inference.run import run
from stereojax.inference.trust import warn

_BATCH = 16  # points at once, as in sampling, so that the density's memory is the same
_MOST_NUMBERS = 2**24  # in the positions that are used
_LEAST_SHARED = 100  # effective draws in the overlap, below which the error is itself unsure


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


def evidence(
    key: Array,
    result: Result,
    logdensity: LogDensity | None = None,
    *,
    num_draws: int | None = None,
) -> Evidence:
    """Estimate the normalising constant of the density that `sample` was given.

    It raises one `SamplingWarning` if the estimate looks unreliable. For a result from a bridge,
    or one made with ``keep``, it first runs the chains on, to get whole positions.

    Args:
        key: a random key.
        result: from `sample` or a bridge.
        logdensity: the run's density. Only a loaded result needs it, since files hold no code.
        num_draws: uniform points to evaluate; by default as many as ``result`` has draws.

    >>> result = sj.sample(jax.random.key(0), lambda x: -jnp.sum(jnp.abs(x)), jnp.zeros(2))
    >>> round(sj.evidence(jax.random.key(1), result).log_evidence, 1)  # log 4
    1.4
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what sample returned, got {type(result).__name__}")
    if logdensity is None and result.kernel is None:
        raise ValueError(
            "result was loaded, and files hold no code, so evidence needs the run's density: call "
            "evidence(key, result, logdensity). For a result from a bridge, call it before saving."
        )
    count = (
        result.logdensity.size if num_draws is None else _checks.count("num_draws", num_draws, 2)
    )
    function = result.kernel.logdensity if logdensity is None else as_pytree(logdensity)  # type: ignore[union-attr]
    for_chains, for_points = jax.random.split(_checks.typed_key(key))
    density, x, values = _positions(for_chains, result, function)
    projection, dimension = result.fitted_projection or result.projection, x.shape[2]
    with host_numerics():
        at_draws = values + projection._image(projection._preimage(x)).log_jacobian
    keys = jax.random.split(for_points, count)
    at_points = np.asarray(_on_sphere(density, projection, keys, x[0, 0]), float)
    log_area = (
        math.log(2) + (dimension + 1) / 2 * math.log(math.pi) - math.lgamma((dimension + 1) / 2)
    )
    estimate, error, shared = _bridge(at_draws.astype(float) + log_area, at_points + log_area)
    problems = [f"It rests on draws with a warning: {text}" for text in result.warnings[:1]]
    if not shared >= _LEAST_SHARED:
        problems.append(
            f"The learned projection overlaps the target too little: they share about {shared:.2g} "
            f"effective draws, and {_LEAST_SHARED} are needed. Raise num_draws here and in sample."
        )
    warn("This evidence", problems)
    return Evidence(estimate, error, tuple(problems))


def _positions(key: Array, result: Result, function: Any) -> tuple[FlatDensity, Any, Any]:
    """The flat density, and whole positions (chain, draw, d) with their log densities."""
    dimension, num_draws = len(result.projection.loc), result.logdensity.shape[1]  # type: ignore[arg-type]
    stride = -(-result.logdensity.size * dimension // _MOST_NUMBERS)
    layout = Layout.of(result.draws, leading=2)
    is_alike = result.states is None or layout == Layout.of(result.states.position, leading=1)
    if is_alike and len(layout.names()) == dimension:
        x = layout.flatten(jax.tree.map(lambda leaf: leaf[:, ::stride], result.draws))
        density, values = FlatDensity(function, layout), result.logdensity[:, ::stride]
        again = jax.vmap(density)(x[:_BATCH, -1].astype(values.dtype))
        tolerance = np.finfo(values.dtype).eps ** 0.5
        if np.allclose(again, values[:_BATCH, -1], rtol=tolerance / 10, atol=10 * tolerance):
            return density, x, values
    if result.kernel is None or result.states is None:
        raise ValueError(
            "evidence needs whole positions, and the draws of this loaded result are not those of "
            "logdensity: it was made with keep=, by a bridge, or from another density. Call "
            "evidence on the result that sample returns, before saving it."
        )
    trace = jax.device_get(
        run(key, result.kernel, result.states, max(num_draws // stride, 1), stride)[1]
    )
    layout = Layout.of(trace.draws, leading=2)
    return FlatDensity(function, layout), layout.flatten(trace.draws), trace.logdensity


@jax.jit
def _on_sphere(density: FlatDensity, projection: Projection, keys: Array, like: Array) -> Array:
    def at_uniform_point(key: Array) -> Array:
        image = projection._image(sphere.uniform(key, len(like), like.dtype))
        return finite_or_impossible(density(image.x) + image.log_jacobian)

    batches = jnp.resize(jnp.arange(len(keys)), (-(-len(keys) // _BATCH), _BATCH))
    return jax.lax.map(jax.vmap(at_uniform_point), keys[batches]).ravel()[: len(keys)]


def _bridge(at_draws: np.ndarray, at_points: np.ndarray) -> tuple[float, float, float]:
    """Meng and Wong's optimal bridge, its standard error, and the draws that the two laws share.

    The arguments are logs of the target over the uniform law: (chain, draw), and independent.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    middle = np.median(at_draws)
    at_draws, at_points = (
        np.clip(at_draws - middle, -1e3, 1e3),
        np.clip(at_points - middle, -1e3, 1e3),
    )
    num_effective = _ess(np.tanh(at_draws / (at_draws.std() + 1e-300)))
    odds = math.log(num_effective / len(at_points))

    def shares(estimate: float) -> tuple[np.ndarray, np.ndarray]:
        """The chance that each draw, and each point, came from the other law."""
        return expit(estimate - odds - at_draws), expit(at_points + odds - estimate)

    def imbalance(estimate: float) -> float:
        of_draws, of_points = shares(estimate)
        return num_effective * of_draws.mean() - of_points.sum()

    estimate = brentq(imbalance, -2e3, 2e3)
    of_draws, of_points = shares(estimate)
    with np.errstate(all="ignore"):
        variance = of_draws.var() / of_draws.mean() ** 2 / _ess(of_draws)
        variance += of_points.var() / of_points.mean() ** 2 / len(of_points)
    return (
        float(estimate + middle),
        float(np.sqrt(np.nan_to_num(variance, nan=np.inf))),
        of_points.sum(),
    )


def _ess(series: np.ndarray) -> float:
    """Of the mean of (chain, draw), between the number of chains and the number of draws."""
    from arviz_stats.base import array_stats

    if series.shape[1] < 4 or np.ptp(series) == 0:
        return len(series)
    ess = np.nan_to_num(array_stats.ess(series / np.ptp(series), method="mean"))
    return float(np.clip(ess, len(series), series.size))
