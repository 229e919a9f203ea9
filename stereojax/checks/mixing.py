"""Measure how well chains have mixed, whether they are few and long or many and short."""

from typing import Any, NamedTuple

import numpy as np

from stereojax.adaptation.plan import MANY_CHAINS, num_superchains
from stereojax.checks.convergence import convergence
from stereojax.core.staging import namespace
from stereojax.core.threads import in_parallel

MIN_ESS = 400
_MAX_EXAMINED = 16
_SCREENED = 8000  # draws, or up to twice as many, by which the columns to examine are chosen
_BLOCK = 64  # columns
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_SHORT = 100  # draws a chain, up to which many chains are judged as an ensemble
_FROZEN = 0.1  # chains that cross a cut, for each that stays on its emptier side
_LEAST_BEYOND = 100  # draws of those that stay


class Split(NamedTuple):
    """Chains that stay apart from the others."""

    column: int
    num_chains: int


class Mixing(NamedTuple):
    """The worst figures, and the columns that have them."""

    r_hat: float = 1.0
    r_hat_limit: float = 1.01
    r_hat_column: int = 0
    ess: float = np.inf
    ess_column: int = 0
    is_nested: bool = False
    split: Split | None = None


def measure_mixing(values: np.ndarray, logdensity: np.ndarray) -> Mixing:
    """Over the columns of ``values`` (chain, draw, column), and the log density after them."""
    mixing = _by_r_hat(values, logdensity)
    if mixing.r_hat > mixing.r_hat_limit:
        return mixing
    # R-hat is an average over the chains, in which a few that are apart count for little.
    splits = find_split(values), find_split(logdensity[..., None])
    for split, offset in zip(splits, (0, values.shape[2]), strict=True):
        if split:
            split = split._replace(column=split.column + offset)
            return mixing._replace(r_hat=np.inf, r_hat_column=split.column, split=split)
    return mixing


def is_ensemble(num_chains: int, num_draws: int) -> bool:
    return num_chains >= MANY_CHAINS and num_draws <= _SHORT


def r_hat_limit(num_chains: int) -> float:
    """Chains that agree still have an R-hat of about 1 + chains / ESS."""
    return float(np.clip(1 + num_chains / MIN_ESS, 1.01, 1.05))


def _blocks(values: np.ndarray) -> list[np.ndarray]:
    return [values[..., start : start + _BLOCK] for start in range(0, values.shape[2], _BLOCK)]


def find_split(values: np.ndarray) -> Split | None:
    """A cut that hardly a chain crosses: in one column, or in a combination of several."""
    num_chains, num_draws, _ = values.shape
    least = -(-_LEAST_BEYOND // max(num_draws, 1))
    if num_draws < 4 or num_chains < 2 * least:
        return None

    def split(first: int) -> Split | None:
        block = values[..., first : first + _BLOCK]
        combined, leading = _most_separating(block)
        lows, highs = (
            np.column_stack([extreme(block, axis=1), extreme(combined, axis=1)]).astype(float)
            for extreme in (np.min, np.max)
        )
        # Pass the ends of the chains' ranges in order, and count where the chains then are.
        is_high = np.argsort(np.vstack([lows, highs]), axis=0, kind="stable") >= num_chains
        below, above = np.cumsum(is_high, axis=0), num_chains - np.cumsum(~is_high, axis=0)
        fewer = np.minimum(below, above)
        counts = np.where(num_chains - below - above <= _FROZEN * fewer, fewer, 0).max(axis=0)
        if counts.max() < least:
            return None
        column = leading if counts.argmax() == block.shape[2] else counts.argmax()
        return Split(first + int(column), counts.max())

    return next(filter(None, in_parallel(split, range(0, values.shape[2], _BLOCK))), None)


def _most_separating(block: np.ndarray) -> tuple[np.ndarray, int]:
    """Fisher's discriminant between the chains, (chain, draw); and the column that leads in it."""
    some = block[:, :: -(-block.shape[1] // 50)].astype(float)
    means, width = some.mean(axis=1), block.shape[2]
    within = (some - means[:, None]).reshape(-1, width)
    sizes = np.sqrt(np.mean(within**2, axis=0))
    is_used = np.isfinite(sizes) & (sizes > 0)
    if is_used.sum() < 2 or len(within) - len(means) < 4 * width:
        return block[..., 0], 0
    within, means = (each[:, is_used] / sizes[is_used] for each in (within, means))
    variances, axes = np.linalg.eigh(within.T @ within / len(within))
    whiten = axes / np.sqrt(np.maximum(variances, 1e-8))
    weights = whiten @ np.linalg.eigh(np.cov(means @ whiten, rowvar=False))[1][:, -1]
    leading = np.flatnonzero(is_used)[np.abs(weights).argmax()]
    return block[..., is_used] @ (weights / sizes[is_used]), leading


def _by_r_hat(values: np.ndarray, logdensity: np.ndarray) -> Mixing:
    (num_chains, num_draws), blocks = logdensity.shape, [*_blocks(values), logdensity[..., None]]
    if is_ensemble(num_chains, num_draws):
        r_hat, ess = np.concatenate(in_parallel(_of_ensemble, blocks), axis=1)
        return Mixing(r_hat.max(), 1.01, r_hat.argmax(), ess.min(), ess.argmin(), is_nested=True)
    slowness = np.concatenate(in_parallel(_slowness, blocks))
    # Ranking is slow, so only the quantities that a cheap look leaves in doubt are examined.
    doubtful = [index for index in np.argsort(-slowness)[:_MAX_EXAMINED] if slowness[index] > 1]
    if not doubtful:
        return Mixing()
    columns = [values[..., i] if i < values.shape[2] else logdensity for i in doubtful]
    found = convergence(np.stack(columns, axis=-1))
    r_hat = np.nan_to_num(found["r_hat"], nan=1, posinf=np.inf)
    # A quantity of two values may lack some figures. One with no ESS at all does not pass.
    ess = np.nan_to_num(np.fmin(found["ess_bulk"], found["ess_tail"]), nan=0)
    limit = r_hat_limit(num_chains)
    return Mixing(r_hat.max(), limit, doubtful[r_hat.argmax()], ess.min(), doubtful[ess.argmin()])


def _indicators(values: np.ndarray) -> list[np.ndarray]:
    """Whether each value lies below some quantiles of its column."""
    pooled = values.reshape(-1, values.shape[-1])
    ordered = np.sort(pooled[:: max(1, len(pooled) // 2000) | 1], axis=0)
    return [values <= ordered[int(level * len(ordered))] for level in LEVELS]


def _slowness(values: np.ndarray) -> np.ndarray:
    """For each column, a number that is under 1 only if R-hat and ESS are clearly fine.

    It is the variance between batch means of the indicators of some quantiles, against what an
    R-hat of 1.01 or three times the least ESS would allow.
    """
    # Fewer draws only add noise, so more columns are left in doubt and none is missed.
    values = values[:, :: max(values.shape[1] // max(_SCREENED // len(values), _SHORT), 1)]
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
    """Each column's nested R-hat and ESS."""
    r_hat, ess = np.ones(values.shape[2]), np.full(values.shape[2], np.inf)
    for below in _indicators(values):
        found = nested_mixing(below.mean(axis=1))
        r_hat, ess = np.maximum(r_hat, found[0]), np.fmin(ess, found[1])
    return np.stack([r_hat, ess])


def nested_mixing(means: Any) -> tuple[Any, Any]:
    """Nested R-hat and ESS, from each chain's mean of some indicators (chain, column).

    The chains of a superchain began at one point, so their mean keeps any memory of it, however
    short each is (Margossian and others, arXiv 2110.13017).
    """
    xp, (num_chains, width) = namespace(means), means.shape
    count = num_superchains(num_chains)
    variance, size = means.mean(axis=0) * (1 - means.mean(axis=0)), num_chains // count
    nested = means[: size * count].reshape(size, count, width)
    # What sampling noise explains is let off, with room for the noise in that noise.
    noise = (1 + 5 * (2 / count) ** 0.5) * nested.var(axis=0, ddof=1).mean(axis=0) / size
    between = xp.maximum(nested.mean(axis=0).var(axis=0, ddof=1) - noise, 0)
    r_hat = xp.sqrt(1 + between / xp.maximum(variance - between, 1e-12))
    return r_hat, num_chains * variance / means.var(axis=0)
