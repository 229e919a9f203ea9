"""Score any sampler's draws against true quantiles, which exist even where means do not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
MAX_ERROR = 4.5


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


def least_ess(series: np.ndarray) -> float:
    """The smallest multi-chain ESS among series (..., chain, draw), capped at the draws."""
    with np.errstate(all="ignore"):
        ess = np.asarray(array_stats.ess(series, method="mean"))
    constant = np.ptp(series, axis=(-2, -1)) == 0
    ess = np.where(constant | np.isnan(ess), 0, ess)
    return float(min(ess.min(), series.shape[-2] * series.shape[-1]))


def score(case: Case, draws: Any) -> Score:
    """The worst ESS and the worst error, in standard errors, of the quantiles' indicators."""
    quantities = np.moveaxis(case.report(np.asarray(draws, float)), -1, 0)
    indicators = (quantities <= case.quantiles[:, :, None, None]).astype(float)
    ess, levels = least_ess(indicators), LEVELS[:, None]
    variance = levels * (1 - levels) * (1 / max(ess, 400) + 1 / case.num_reference)
    return Score(ess, float(np.max(np.abs(indicators.mean(axis=(2, 3)) - levels) / variance**0.5)))
