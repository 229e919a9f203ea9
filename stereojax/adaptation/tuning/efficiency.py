"""Measure a short trial of a kernel, by counts alone so that a key always gives the same choice.

A trial is too short to show the rare long stays that a whole run would have, so they are
predicted. HMC stays where a trajectory fails outright, until a cautious one comes. The slice
sampler stays at a point in proportion to the density on the sphere.
"""

from typing import Any, NamedTuple

import numpy as np

from stereojax.adaptation.settings import ESCAPE, FAILED
from stereojax.geometry.mixture import Mixture
from stereojax.geometry.projection import Projection
from stereojax.geometry.sphere import direction_and_length
from stereojax.kernels.chains import Trace

_TAIL = 0.1  # of the draws: those beyond the 5 and 95 % quantiles
_POWER_STEPS = 6
_BATCH = 8  # draws whose mean shows the correlations beyond lag one
_MOST_DRAWS, _MOST_NUMBERS = 4096, 2**18  # that are looked at


class Measured(NamedTuple):
    share: float  # effective draws a step
    evaluations: float  # a step
    reach: float  # the share, if only the distance that one step travels held it back
    failures: float  # the share of HMC's trajectories that failed outright
    acceptance: float  # and their mean chance of being accepted


def measure(trace: Trace) -> Measured:
    info, failures, acceptance = trace.info, 0.0, 1.0
    if info.is_divergent is not None:
        is_inside = info.num_nonfinite == 0
        failures = float(np.mean((info.acceptance_rate < FAILED) & is_inside))
        acceptance = float(np.where(is_inside, info.acceptance_rate, 1).mean())
    count = max(_MOST_DRAWS // trace.draws.shape[1], 16)  # short trials have more chains to show
    share, reach = np.nan_to_num(_effective_share(trace.draws[:count], trace.logdensity[:count]))
    return Measured(
        float(share), float(info.num_evaluations.mean()), float(reach), failures, acceptance
    )


def _effective_share(draws: Any, logdensity: Any) -> Any:
    """Roughly the ESS per draw of the slowest quantity, from draws (chain, draw, d).

    The quantities are each coordinate, the log density and the principal component, with their
    distances from the median, all made bounded. Each one's autocorrelation time is the longer of
    what lag one and batch means say. The second figure is by lag one alone, without the distances.
    """
    num_draws = draws.shape[1]
    # A flat density is constant without the chains being stuck.
    level = np.where(np.ptp(logdensity) > 0, logdensity, draws[..., 0])
    values = np.concatenate([draws, level[..., None]], axis=-1)
    bounded = _bounded(values)
    bounded = np.concatenate([bounded, _bounded(_principal(bounded))], axis=-1)
    features = np.concatenate([bounded, bounded**2], axis=-1)
    variance = np.var(features, axis=(0, 1)) + 1e-30
    freshness = np.mean((features[:, 1:] - features[:, :-1]) ** 2, axis=(0, 1)) / (2 * variance)
    size = min(_BATCH, num_draws)
    batches = features[:, : num_draws // size * size].reshape(-1, size, len(variance))
    between = np.minimum(np.var(batches.mean(axis=1), axis=0) / variance, 0.999)
    by_lag = 2 / (freshness + 1e-30) - 1
    times = np.maximum(by_lag, (size - 1) * between / (1 - between))
    return 1 / np.maximum([times.max(), by_lag[: bounded.shape[2]].max()], 1)


def _bounded(values: Any) -> Any:
    centred = values - np.median(values[:, ::4], axis=(0, 1))
    return np.tanh(centred / (3 * np.median(np.abs(centred[:, ::4]), axis=(0, 1)) + 1e-30))


def _principal(values: Any) -> Any:
    """Each half of the chains, along the direction in which the other half's means differ most.

    A slow direction that is spread over many coordinates hardly shows in any one.
    """
    half = len(values) // 2
    centred, parts = np.nan_to_num(values - values.mean(axis=(0, 1))), []
    for own, other in ((centred[:half], centred[half:]), (centred[half:], centred[:half])):
        means = other.mean(axis=1)
        direction = means[0]
        for _ in range(_POWER_STEPS):
            direction = direction_and_length(means @ direction @ means)[0]
        parts.append(own @ direction[:, None])
    return np.concatenate(parts)


def slice_stay(projection: Projection | Mixture, trace: Trace) -> float:
    """The steps that the slice sampler would spend at a draw, where it is slowest to leave."""
    draws = trace.draws.reshape(-1, trace.draws.shape[2])
    stride = -(-draws.size // _MOST_NUMBERS)
    logs = projection._log_volume(draws[::stride])
    logs = np.sort(logs + trace.logdensity.ravel()[::stride])
    highest = logs[-1 - int(_TAIL * len(logs)) :] - logs[len(logs) // 2]
    # From higher up, small steps diffuse down to where a uniform try can succeed.
    stays = np.exp(np.minimum(highest, ESCAPE)) * np.clip(highest / ESCAPE, 1, 100) ** 2
    return float(np.nan_to_num(stays, nan=1).mean())
