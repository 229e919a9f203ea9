"""Judge a short trial of a kernel, by counts alone so that a key always gives the same choice."""

from jax import Array

from stereojax._staging import namespace
from stereojax.adaptation.moves import SLICE, Move
from stereojax.kernels.chains import Trace


def measure(trace: Trace) -> Array:
    """A trial's effective draws a step, its evaluations a step, and its risk of getting stuck."""
    xp, info, dtype = namespace(trace), trace.info, trace.draws.dtype
    risk = xp.zeros((), dtype)
    if info.is_divergent is not None:
        # Outright failures mark a region that this step can hardly enter or leave. A trial is too
        # short to get stuck there, but a whole run is not.
        failed = (info.acceptance_rate < 0.01) & (info.num_nonfinite == 0)
        risk = 25 * failed.astype(dtype).mean() + 80 * info.is_divergent.astype(dtype).mean()
    share = _effective_share(trace.draws, trace.logdensity)
    return xp.stack([share, info.num_evaluations.astype(dtype).mean(), risk])


def _effective_share(draws: Array, logdensity: Array) -> Array:
    """Roughly the ESS per draw of the slowest coordinate, from draws (chain, draw, d).

    A trial is too short for a whole autocorrelation function, so this takes lag one: of each
    coordinate, of its distance from the median, and of the log density, all made bounded.
    """
    xp = namespace(draws)
    # A flat density is constant without the chains being stuck.
    level = xp.where(xp.ptp(logdensity) > 0, logdensity, draws[..., 0])
    values = xp.concatenate([draws, level[..., None]], axis=-1)
    centred = values - xp.median(values, axis=(0, 1))
    spread = xp.median(xp.abs(centred), axis=(0, 1))
    bounded = xp.tanh(centred / (3 * spread + 1e-30))
    features = xp.concatenate([bounded, bounded**2], axis=-1)
    jumps = xp.mean((features[:, 1:] - features[:, :-1]) ** 2, axis=(0, 1))
    # 1 - ρ, at a low quantile: the minimum of many noisy estimates would be biased.
    freshness = xp.sort(jumps / (2 * xp.var(features, axis=(0, 1)) + 1e-30))
    freshness = xp.minimum(freshness[: 1 + len(freshness) // 50].mean(), 1)
    return freshness / (2 - freshness) / _stickiness(draws)


def _stickiness(draws: Array) -> Array:
    """How much longer the runs of rejections are than they would be if independent."""
    xp = namespace(draws)
    moves = xp.any(draws[:, 1:] != draws[:, :-1], axis=-1)
    visit = xp.cumsum(moves, axis=1)
    run_length = xp.mean(
        xp.sum(visit[:, :, None] == visit[:, None, :], axis=-1).astype(draws.dtype)
    )
    rate = xp.mean(moves.astype(draws.dtype))
    return xp.maximum(run_length * rate / (2 - rate), 1)


def merits(move: Move, trials: Array, workload: float, roughness: Array) -> Array:
    """For each row of a move's trials, about its ESS for its cost.

    Lag one flatters slow samplers, so a small share is marked down. It also misses rare long
    stays where a rough fit left the density high. Slice steps suffer most from those, and a wide
    sphere least. The constants come from comparing trials with whole runs on many targets.
    """
    xp, (share, evaluations, risk) = namespace(trials), trials.T
    worth = share**1.25 * xp.minimum(share / 0.2, 1) / (1 + risk)
    roughness = xp.nan_to_num(roughness)
    on_fitted = 1 / (1 + 3 * xp.minimum(roughness, 1)) if move is SLICE else 1
    on_wide = xp.clip(1 + 2 * roughness**2, 1.3, 4)
    worth = worth * xp.where(xp.arange(len(trials)) < len(move.variants), on_fitted, on_wide)
    return xp.nan_to_num(worth / move.cost(xp.maximum(evaluations, 1), workload))
