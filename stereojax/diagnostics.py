"""Diagnostics for draws with leading axes (chain, draw), in any pytree, from `run` or `sample`."""

from typing import Any

import jax
import numpy as np

from stereojax.checks.convergence import as_columns
from stereojax.checks.tail_index import measure_tails
from stereojax.core import validate
from stereojax.core.position import Layout
from stereojax.density.flat import FlatDensity, LogDensity, as_pytree, identified_density
from stereojax.density.target import Target
from stereojax.engine.batches import Batches
from stereojax.geometry.projection import Projection, resolve
from stereojax.geometry.switch import settle
from stereojax.inference.summary import summary
from stereojax.probe.tails import TailReport

__all__ = ["autocorrelation", "esjd", "latitude", "summary", "tails"]

_NUM_RAYS = 32


def esjd(draws: Any) -> float:
    """The mean squared distance between successive draws, summed over coordinates.

    >>> sj.diagnostics.esjd(jnp.array([[[0.0, 0.0], [3.0, 4.0], [3.0, 4.0]]]))
    12.5
    """
    values = as_columns(draws)[1].astype(float)
    if values.shape[1] < 2:
        raise ValueError("draws must hold at least 2 draws a chain")
    return float(np.mean(np.sum(np.diff(values, axis=1) ** 2, axis=-1)))


def autocorrelation(draws: Any, max_lag: int = 50) -> Any:
    """Each quantity's autocorrelation at lags 0 to ``max_lag``, averaged over the chains.

    The result has the structure of ``draws``, with the lag in place of (chain, draw).

    >>> sj.diagnostics.autocorrelation(jnp.tile(jnp.array([1.0, -1.0]), (1, 500)), 2).round(2)
    array([ 1., -1.,  1.])
    """
    from arviz_stats.base import array_stats

    values = as_columns(draws)[1].astype(float)
    if validate.count("max_lag", max_lag, 0) >= values.shape[1]:
        raise ValueError(f"max_lag must be less than the {values.shape[1]} draws, got {max_lag}")
    covariances = array_stats.autocov(values, axis=1).mean(axis=0)[: max_lag + 1]
    with np.errstate(invalid="ignore"):  # a constant has no autocorrelation
        return Layout.of(draws, leading=2).unflatten(covariances / covariances[0])


def latitude(draws: Any, projection: Projection | None = None) -> np.ndarray:
    """Each draw's height on the sphere, from -1 at the centre to 1 at infinity: (chain, draw).

    When the projection fits, ``(1 + latitude) / 2`` follows Beta(d/2, d/2).

    >>> sj.diagnostics.latitude(jnp.array([[[0.0], [1.0]]])).tolist()
    [[-1.0, 0.0]]
    """
    values = as_columns(draws)[1].astype(float)
    return np.asarray(jax.device_get(resolve(projection))._preimage(values)[..., -1])


def tails(logdensity: LogDensity, draws: Any, projection: Projection | None = None) -> TailReport:
    """Probe the density far out, along rays through some of the draws and along some axes.

    >>> target = sj.targets.student_t(10, df=3)
    >>> report = sj.diagnostics.tails(target.logdensity, target.sample(jax.random.key(0), 99)[None])
    >>> round(report.index, 1), report.is_bounded
    (3.0, False)
    """
    values = as_columns(draws)[1]
    pooled = values.reshape(-1, values.shape[2])
    chosen = pooled[np.linspace(0, len(pooled) - 1, _NUM_RAYS).astype(int)]
    layout = Layout.of(draws, 2)
    density = identified_density(as_pytree(logdensity), layout.unflatten(chosen[0]))
    target = Target.of(Batches.of(FlatDensity(density, layout, chosen.dtype)).evaluate)
    return measure_tails(target, settle(jax.device_get(resolve(projection))), chosen)
