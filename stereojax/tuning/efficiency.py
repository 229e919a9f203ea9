"""Judge a short trial of a kernel, by counts alone so that a key always gives the same choice.

A trial's merit is the ESS of its slowest quantity for its cost. A trial is too short to show the
rare long stays that a whole run would have, so they are predicted instead. HMC stays where a
trajectory fails outright, until a cautious one comes. The slice sampler stays at a point in
proportion to the density on the sphere, and the draws of every trial show how high that gets.
"""

from typing import NamedTuple

from jax import Array

from stereojax._staging import namespace
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import matmul
from stereojax.geometry.sphere import direction_and_length
from stereojax.kernels.chains import Trace
from stereojax.tuning.moves import Candidate

_FAILED = 0.01  # an acceptance probability that marks a place too sharp for the step
_STAY = 250  # steps spent in such a place: it takes some ten cautious ones, which are 1 in 25
_TAIL = 0.1  # of the draws: those beyond the 5 and 95 % quantiles
_ESCAPE = 4.0  # nats above the median
_POWER_STEPS = 6
_BATCH = 8  # draws whose mean shows the correlations beyond lag one
_MOST_DRAWS, _MOST_NUMBERS = 4096, 2**18  # that are looked at


class Measured(NamedTuple):
    share: Array  # effective draws a step
    evaluations: Array  # a step
    failures: Array  # the share of HMC's trajectories that failed outright


def measure(trace: Trace) -> Measured:
    xp, info, dtype = namespace(trace), trace.info, trace.draws.dtype
    failures = xp.zeros((), dtype)
    if info.is_divergent is not None:
        failures = (
            ((info.acceptance_rate < _FAILED) & (info.num_nonfinite == 0)).astype(dtype).mean()
        )
    count = max(_MOST_DRAWS // trace.draws.shape[1], 16)  # short trials have more chains to show
    share = _effective_share(trace.draws[:count], trace.logdensity[:count])
    return Measured(share, info.num_evaluations.astype(dtype).mean(), failures)


def _effective_share(draws: Array, logdensity: Array) -> Array:
    """Roughly the ESS per draw of the slowest quantity, from draws (chain, draw, d).

    The quantities are each coordinate, the log density and the principal component, with their
    distances from the median, all made bounded. Each one's autocorrelation time is the longer of
    what lag one and batch means say.
    """
    xp, num_draws = namespace(draws), draws.shape[1]
    # A flat density is constant without the chains being stuck.
    level = xp.where(xp.ptp(logdensity) > 0, logdensity, draws[..., 0])
    values = xp.concatenate([draws, level[..., None]], axis=-1)
    bounded = _bounded(values)
    bounded = xp.concatenate([bounded, _bounded(_principal(bounded))], axis=-1)
    features = xp.concatenate([bounded, bounded**2], axis=-1)
    variance = xp.var(features, axis=(0, 1)) + 1e-30
    freshness = xp.mean((features[:, 1:] - features[:, :-1]) ** 2, axis=(0, 1)) / (2 * variance)
    size = min(_BATCH, num_draws)
    batches = features[:, : num_draws // size * size].reshape(-1, size, len(variance))
    between = xp.minimum(xp.var(batches.mean(axis=1), axis=0) / variance, 0.999)
    times = xp.maximum(2 / (freshness + 1e-30) - 1, (size - 1) * between / (1 - between))
    return 1 / xp.maximum(times.max(), 1)


def _bounded(values: Array) -> Array:
    xp = namespace(values)
    centred = values - xp.median(values[:, ::4], axis=(0, 1))
    return xp.tanh(centred / (3 * xp.median(xp.abs(centred[:, ::4]), axis=(0, 1)) + 1e-30))


def _principal(values: Array) -> Array:
    """Each half of the chains, along the direction in which the other half's means differ most.

    A slow direction that is spread over many coordinates hardly shows in any one.
    """
    xp, half = namespace(values), len(values) // 2
    centred, parts = xp.nan_to_num(values - values.mean(axis=(0, 1))), []
    for own, other in ((centred[:half], centred[half:]), (centred[half:], centred[:half])):
        means = other.mean(axis=1)
        direction = means[0]
        for _ in range(_POWER_STEPS):
            direction = direction_and_length(matmul(matmul(means, direction), means))[0]
        parts.append(matmul(own, direction[:, None]))
    return xp.concatenate(parts)


def slice_stay(projection: Projection, trace: Trace) -> Array:
    """The steps that the slice sampler would spend at a draw, where it is slowest to leave."""
    xp, draws = namespace(projection, trace), trace.draws.reshape(-1, trace.draws.shape[2])
    stride = -(-draws.size // _MOST_NUMBERS)
    logs = projection._image(projection._preimage(draws[::stride])).log_jacobian
    logs = xp.sort(logs + trace.logdensity.ravel()[::stride])
    highest = logs[-1 - int(_TAIL * len(logs)) :] - logs[len(logs) // 2]
    # From higher up, small steps diffuse down to where a uniform try can succeed.
    stays = xp.exp(xp.minimum(highest, _ESCAPE)) * xp.clip(highest / _ESCAPE, 1, 100) ** 2
    return xp.nan_to_num(stays, nan=1).mean()


def merit(move: Candidate, measured: Measured, workload: float) -> Array:
    xp, share = namespace(measured), measured.share / (1 + _STAY * measured.failures)
    return xp.nan_to_num(share / move.cost(xp.maximum(measured.evaluations, 1), workload))
