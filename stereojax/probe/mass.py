"""Meng and Wong's optimal bridge between draws of a density and uniform points on its sphere."""

import math
from typing import Any

import numpy as np


def meeting_point(at_draws: Any, at_points: Any, num_effective: float) -> tuple[float, Any, Any]:
    """The log of the density's mean, from its logs at the draws and at the points.

    Also the chance that each draw, and each point, came from the other law.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    # Where a broken projection cannot reach a draw, the uniform law has no density.
    at_draws = np.where(np.isfinite(at_draws), at_draws, np.inf)
    if np.isinf(middle := np.median(at_draws)):
        return math.nan, np.zeros_like(at_draws), np.zeros_like(at_points)
    at_points = np.where(np.isfinite(at_points), at_points, -np.inf)
    at_draws, at_points = (np.clip(each - middle, -1e3, 1e3) for each in (at_draws, at_points))
    odds = math.log(num_effective / len(at_points))

    def shares(estimate: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(estimate - odds - at_draws), expit(at_points + odds - estimate)

    def imbalance(estimate: float) -> float:
        of_draws, of_points = shares(estimate)
        return num_effective * of_draws.mean() - of_points.sum()

    estimate = brentq(imbalance, -2e3, 2e3)
    return float(estimate + middle), *shares(estimate)
