"""Score any sampler's draws against true quantiles, which exist even where means do not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
MAX_ERROR = 4.5
LEAST_ESS = 400  # that errors are judged by, so that poor mixing excuses none
VERDICTS = ("right and quiet", "right but warned", "wrong and warned", "wrong in silence")
_BLOCK = 64  # columns at a time, which bounds the memory


@dataclass(frozen=True)
class Case:
    """A density on R^d, the quantities to report, and their true quantiles."""

    logdensity: Callable[[Any], Any]
    dimension: int
    report: Callable[[np.ndarray], np.ndarray]  # draws (..., d) -> quantities (..., k)
    quantiles: np.ndarray  # (level, k)
    num_reference: Any = np.inf  # the draws behind all the quantiles, or behind each column


class Score(NamedTuple):
    ess: float
    error: float

    @property
    def is_right(self) -> bool:
        return self.error < MAX_ERROR


def from_reference(logdensity: Any, dimension: int, report: Any, reference: np.ndarray) -> Case:
    """A case whose truth is reference draws of the reported quantities."""
    return Case(
        logdensity, dimension, report, np.quantile(reference, LEVELS, axis=0), len(reference)
    )


def verdict(is_right: bool, has_warned: bool) -> str:
    return VERDICTS[has_warned if is_right else 3 - has_warned]


def _each_ess(series: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        ess = np.asarray(array_stats.ess(series, method="mean"))
    constant = np.ptp(series, axis=(-2, -1)) == 0
    ess = np.where(constant | np.isnan(ess), 0, ess)
    return np.minimum(ess, series.shape[-2] * series.shape[-1])


def least_ess(series: np.ndarray) -> float:
    """The smallest multi-chain ESS among series (..., chain, draw), capped at the draws."""
    return float(_each_ess(series).min())


def score(case: Case, draws: Any) -> Score:
    """The worst ESS and the worst error, in standard errors, of the quantiles' indicators."""
    quantities = np.moveaxis(case.report(np.asarray(draws, float)), -1, 0)
    indicators = (quantities <= case.quantiles[:, :, None, None]).astype(float)
    ess, levels = least_ess(indicators), LEVELS[:, None]
    variance = levels * (1 - levels) * (1 / max(ess, LEAST_ESS) + 1 / case.num_reference)
    return Score(ess, float(np.max(np.abs(indicators.mean(axis=(2, 3)) - levels) / variance**0.5)))


def scored(case: Case, draws: Any, **numbers: Any) -> dict[str, Any]:
    """A run's row: its score, and these further numbers."""
    found = score(case, draws)
    return {"ess": found.ess, "error": found.error, "right": found.is_right} | numbers


class Marginals(NamedTuple):
    """What a run says of itself, where no truth is known. Each is (level, column)."""

    quantiles: np.ndarray
    shares: np.ndarray  # of the draws up to each quantile, which ties raise above its level
    ess: np.ndarray  # infinite for an entry that a constraint fixes


def _blocks(draws: np.ndarray) -> list[np.ndarray]:
    """(column, chain, draw)."""
    return np.split(np.moveaxis(draws, -1, 0), range(_BLOCK, draws.shape[-1], _BLOCK))


def marginals(draws: np.ndarray) -> Marginals:
    """From draws (chain, draw, column), at their own quantiles."""
    parts = []
    for block in _blocks(draws):
        quantiles = np.quantile(block, LEVELS, axis=(1, 2))
        below = (block <= quantiles[..., None, None]).astype(float)
        ess = np.where(_varies(block), _each_ess(below), np.inf)
        parts.append((quantiles, below.mean(axis=(2, 3)), ess))
    found = Marginals(*np.concatenate(parts, axis=2))
    # If nothing varies, the chains never moved.
    return found._replace(ess=np.zeros_like(found.ess)) if np.isinf(found.ess).all() else found


def _varies(block: np.ndarray) -> np.ndarray:
    return np.ptp(block, axis=(1, 2)) > 1e-12 * np.abs(block).max(axis=(1, 2))


def gaps(draws: np.ndarray, own: Marginals, other: Marginals) -> np.ndarray:
    """For each column, the largest distance from another run, in standard errors of the two."""
    shares = np.stack([np.mean(draws <= row, axis=(0, 1)) for row in other.quantiles])
    spread = sum(1 / np.maximum(each.ess, 1) for each in (own, other))
    errors = np.sqrt(LEVELS * (1 - LEVELS))[:, None] * np.sqrt(np.where(spread > 0, spread, np.inf))
    return np.max(np.abs(shares - other.shares) / errors, axis=0)


def worst_r_hat(draws: np.ndarray) -> float:
    """Rank-normalised, over the columns of draws (chain, draw, column) that vary."""
    with np.errstate(all="ignore"):
        each = [array_stats.rhat(b[_varies(b)]) for b in _blocks(draws) if _varies(b).any()]
    return float(np.max(np.concatenate(each))) if each else np.inf
