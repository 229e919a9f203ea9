"""Judge a short trial of a kernel, by counts alone so that a key always gives the same choice."""

from jax import Array

from stereojax._staging import namespace


def effective_share(draws: Array, logdensity: Array) -> Array:
    """Roughly the ESS per draw of the slowest coordinate, from draws (chain, draw, d).

    A trial is too short for a whole autocorrelation function, so this takes lag one: of each
    coordinate, of its distance from the median, and of the log density, all made bounded.
    """
    xp = namespace(draws)
    values = xp.concatenate([draws, logdensity[..., None]], axis=-1)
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
    run_length = xp.mean(xp.sum(visit[:, :, None] == visit[:, None, :], axis=-1).astype(draws.dtype))
    rate = xp.mean(moves.astype(draws.dtype))
    return xp.maximum(run_length * rate / (2 - rate), 1)


def merit(share: Array, cost: Array) -> Array:
    """What a trial is ranked by: about its ESS for its cost.

    Every step also costs a part of an evaluation in random numbers. The power on the share offsets
    lag one's flattery of slow samplers.
    """
    return share**1.5 / (cost + 0.5)
