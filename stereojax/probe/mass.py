"""The log of a region's mass, by whichever estimator suits what is known of the region.

- Only a local maximum: `log_mass_along_rays`.
- A proposal that covers it: `importance_sampling`.
- Draws, and a sphere: `harmonic_mean`, which evaluates nothing and errs high.
- Those, and uniform points on that sphere: `bridge_sampling`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stereojax.geometry import sphere
from stereojax.geometry.mixture import log_sum
from stereojax.probe.gaussian import Gaussian

NEGLIGIBLE = 20.0  # nats below the best region, beyond a quarter for each dimension's error
_RAYS, _NODES, _STRETCHES = 8, 8, 6


def log_mass_along_rays(
    logdensity: Callable[[Any], Any], fit: Gaussian, generator: np.random.Generator, periods: Any
) -> float:
    """Of the mode at a Gaussian's centre, by quadrature. That suits any tail, if it is elliptical.

    The rays go on only while they gather mass, and the density may not rise along them.
    """
    dimension = len(fit.centre)
    normals, step = generator.standard_normal((_RAYS, dimension)), min(dimension**-0.5, 0.5)
    rays = fit.along(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    logs, values = np.zeros(0), np.zeros((_RAYS, 0))
    for _ in range(_STRETCHES):
        new = math.log(dimension) / 2 + step * (len(logs) + np.arange(_NODES) - _NODES / 2)
        offsets = (np.exp(new)[:, None] * rays[:, None]).reshape(-1, dimension)
        is_round = np.any(np.abs(offsets) > periods / 2, axis=1)  # where the density repeats
        found = np.where(is_round, -np.inf, logdensity(fit.centre + offsets)).reshape(_RAYS, -1)
        logs, values = np.append(logs, new), np.hstack([values, found])
        is_past = np.maximum.accumulate(values > np.minimum.accumulate(values, 1) + 1, axis=1)
        masses = np.where(is_past, -np.inf, values) + dimension * logs
        if not masses[:, -1].max() > masses.max() - 2:
            break
    area = sphere.log_area(dimension - 1)
    return float(
        np.logaddexp.reduce(masses.ravel()) + math.log(step / _RAYS) + area + fit.log_volume
    )


def importance_sampling(log_weights: np.ndarray) -> tuple[float, float]:
    """The log of an importance sampling estimate, and the share of its points that are effective.

    The largest weight is lowered to the next, so that no one point raises an alarm.
    """
    log_weights = np.sort(np.nan_to_num(log_weights, nan=-np.inf, posinf=-np.inf, neginf=-np.inf))
    if (top := log_weights[-2]) == -np.inf:
        return -np.inf, 0.0
    weights = np.exp(np.minimum(log_weights - top, 0))
    return top + np.log(weights.mean()), weights.mean() ** 2 / np.mean(weights**2)


def harmonic_mean(heights: np.ndarray, dimension: int) -> float:
    """From the draws' log densities on a sphere. One that it cannot reach adds nothing."""
    inverses = np.where(np.isfinite(heights), -heights, -np.inf)
    return sphere.log_area(dimension) - log_sum(inverses) + math.log(len(heights))


def bridge_sampling(at_draws: Any, at_points: Any, num_effective: float) -> tuple[float, Any, Any]:
    """Meng and Wong's estimate of the log of a density's mean, from its logs at draws and points.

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
