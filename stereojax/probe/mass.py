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

from stereojax.core.staging import namespace, repeat, special
from stereojax.geometry import sphere
from stereojax.geometry.mixture import log_sum
from stereojax.probe.gaussian import Gaussian

MINOR = 9.0  # nats below the known mass, where a mode would get about two of the draws
NEGLIGIBLE = 20.0  # nats below the best region, beyond a quarter for each dimension's error
LEAST_SHARED = 100  # effective draws in a bridge's overlap, below which its error is itself unsure
_FAR, _BISECTIONS = 1e3, 32  # nats from the draws' median; and the steps from there to 1e-6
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


def bridge_sampling(at_draws: Any, at_points: Any, num_effective: Any) -> tuple[Any, Any, Any]:
    """Meng and Wong's estimate of the log of a density's mean, from its logs at draws and points.

    Also the chance that each draw, and each point, came from the other law. It may be traced.
    """
    xp = namespace(at_draws, at_points)
    # Where a broken projection cannot reach a draw, the uniform law has no density.
    at_draws = xp.where(xp.isfinite(at_draws), at_draws, np.inf)
    at_points = xp.where(xp.isfinite(at_points), at_points, -np.inf)
    is_sound = xp.isfinite(middle := xp.median(at_draws))
    middle = xp.where(is_sound, middle, 0)
    at_draws, at_points = (xp.clip(x - middle, -_FAR, _FAR) for x in (at_draws, at_points))
    odds = xp.log(num_effective / len(at_points))

    def shares(estimate: Any) -> tuple[Any, Any]:
        logits = estimate - odds - at_draws, at_points + odds - estimate
        return is_sound * special(xp).expit(logits[0]), is_sound * special(xp).expit(logits[1])

    def bisect(_: Any, last: tuple[Any, Any]) -> tuple[Any, Any]:
        (of_draws, of_points), (estimate, stride) = shares(last[0]), last
        is_high = num_effective * of_draws.mean() > of_points.sum()
        return estimate - xp.where(is_high, stride, -stride), stride / 2

    estimate = repeat(_BISECTIONS, bisect, (0 * middle, 0 * middle + _FAR))[0]
    return xp.where(is_sound, estimate + middle, np.nan), *shares(estimate)


def bridge_error(of_draws: Any, of_points: Any, num_effective: Any) -> Any:
    """The standard error of `bridge_sampling`, from the chances that it returns."""
    xp = namespace(of_draws)
    variance = of_draws.var() / of_draws.mean() ** 2 / num_effective
    variance += of_points.var() / of_points.mean() ** 2 / len(of_points)
    return xp.sqrt(xp.where(xp.isnan(variance), np.inf, variance))
