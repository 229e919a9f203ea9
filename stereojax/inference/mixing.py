"""Measure how well chains have mixed, whether they are few and long or many and short."""

from typing import NamedTuple

import numpy as np

from stereojax.adaptation.plan import MANY_CHAINS, num_superchains
from stereojax.inference.summary import convergence

MIN_ESS = 400
_MAX_EXAMINED = 16
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_SHORT = 100  # draws a chain, up to which many chains are judged as an ensemble
_FROZEN = 0.9  # of an indicator's variance, that lies between chains


class Mixing(NamedTuple):
    """The worst figures, and the columns that have them."""

    r_hat: float = 1.0
    r_hat_limit: float = 1.01
    r_hat_column: int = 0
    ess: float = np.inf
    ess_column: int = 0
    is_nested: bool = False


def measure_mixing(values: np.ndarray, logdensity: np.ndarray) -> Mixing:
    """Over the columns of ``values`` (chain, draw, column), and the log density after them."""
    num_chains, num_draws = logdensity.shape
    blocks = [values[..., start : start + 64] for start in range(0, values.shape[2], 64)]
    blocks.append(logdensity[..., None])
    if num_chains >= MANY_CHAINS and num_draws <= _SHORT:
        r_hat, ess = np.concatenate([_of_ensemble(block) for block in blocks], axis=1)
        return Mixing(r_hat.max(), 1.01, r_hat.argmax(), ess.min(), ess.argmin(), is_nested=True)
    slowness = np.concatenate([_slowness(block) for block in blocks])
    # Ranking is slow, so only the quantities that a cheap look leaves in doubt are examined.
    doubtful = [index for index in np.argsort(-slowness)[:_MAX_EXAMINED] if slowness[index] > 1]
    if not doubtful:
        return Mixing()
    columns = [values[..., i] if i < values.shape[2] else logdensity for i in doubtful]
    found = convergence(np.stack(columns, axis=-1))
    r_hat = np.nan_to_num(found["r_hat"], nan=1, posinf=np.inf)
    ess = np.nan_to_num(np.minimum(found["ess_bulk"], found["ess_tail"]), nan=np.inf)
    # Chains that agree still have an R-hat of about 1 + chains / ESS.
    limit = np.clip(1 + num_chains / MIN_ESS, 1.01, 1.05)
    return Mixing(r_hat.max(), limit, doubtful[r_hat.argmax()], ess.min(), doubtful[ess.argmin()])


def _indicators(values: np.ndarray) -> list[np.ndarray]:
    """Whether each value lies below some quantiles of its column."""
    pooled = values.reshape(-1, values.shape[-1])
    ordered = np.sort(pooled[:: max(1, len(pooled) // 2000) | 1], axis=0)
    return [values <= ordered[int(level * len(ordered))] for level in _LEVELS]


def _slowness(values: np.ndarray) -> np.ndarray:
    """For each column, a number that is under 1 only if R-hat and ESS are clearly fine.

    It is the variance between batch means of the indicators of some quantiles, against what an
    R-hat of 1.01 or three times the least ESS would allow.
    """
    num_chains, num_draws, width = values.shape
    splits = min(max(2, -(-32 // num_chains)), num_draws)
    batches = values[:, : num_draws // splits * splits].reshape(num_chains * splits, -1, width)
    worst = np.zeros(width)
    for below in _indicators(batches):
        means = below.mean(axis=1)
        share = means.mean(axis=0)
        worst = np.maximum(worst, means.var(axis=0) / np.maximum(share * (1 - share), 1e-12))
    return worst / min(0.02, len(batches) / (3 * MIN_ESS))


def _of_ensemble(values: np.ndarray) -> np.ndarray:
    """Each column's nested R-hat and ESS.

    The chains of a superchain began at one point, so their mean keeps any memory of it, however
    short each is (Margossian and others, arXiv 2110.13017).
    """
    num_chains, num_draws, width = values.shape
    count = num_superchains(num_chains)
    size, r_hat, ess = num_chains // count, np.ones(width), np.full(width, np.inf)
    for below in _indicators(values):
        means = below.mean(axis=1)
        variance = means.mean(axis=0) * (1 - means.mean(axis=0))
        nested = means[: size * count].reshape(size, count, width)
        # What sampling noise explains is let off, with room for the noise in that noise.
        noise = (1 + 5 * (2 / count) ** 0.5) * nested.var(axis=0, ddof=1).mean(axis=0) / size
        between = np.maximum(nested.mean(axis=0).var(axis=0, ddof=1) - noise, 0)
        # Chains from starts of their own form no superchains, but those that never cross show.
        is_frozen = (num_draws >= 10) & (means.var(axis=0) > _FROZEN * variance)
        between = np.where(is_frozen, means.var(axis=0), between)
        r_hat = np.maximum(r_hat, np.sqrt(1 + between / np.maximum(variance - between, 1e-12)))
        ess = np.fmin(ess, num_chains * variance / means.var(axis=0))
    return np.stack([r_hat, ess])
