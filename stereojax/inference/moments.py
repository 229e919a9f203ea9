"""Means and standard deviations with their Monte Carlo errors, where the tails allow them."""

import numpy as np

# How many standard errors the shape that the draws show may fall short of a moment's limit, for the
# moment to be left out: if the density's own tail says that it is missing, says nothing, or has it.
_MISSING, _UNKNOWN, _PRESENT = 4.0, 2.5, -2.5
_INDEX_ERROR = 1.05  # a factor
_LEAST_SHARE = 0.005  # of a sum that does not converge, which its largest term almost always has


@np.errstate(all="ignore")
def moments(values: np.ndarray, tail_index: float | None) -> dict[str, np.ndarray]:
    """For values (chain, draw, column), with NaN for a figure that does not exist.

    ``tail_index`` is the least of any direction, if these are the density's own coordinates.
    """
    from arviz_stats.base import array_stats

    series = np.moveaxis(values, 2, 0).astype(float)
    pooled = series.reshape(len(series), -1)
    found = {"mean": pooled.mean(axis=1), "sd": pooled.std(axis=1, ddof=int(pooled.shape[1] > 1))}
    varies = np.isfinite(found["sd"]) & (np.ptp(pooled, axis=1) > 0) & (values.shape[1] >= 4)
    for name in ("mean", "sd"):
        found[f"mcse_{name}"] = errors = np.where(found["sd"] == 0, 0.0, np.nan)
        if varies.any():
            errors[varies] = array_stats.mcse(series[varies], method=name)
    distances = np.sort(np.abs(pooled - np.median(pooled, axis=1, keepdims=True)), axis=1)
    shapes, count = _pareto_shapes(distances)
    # Draws of a law that is bounded, but piled up at one end, can show a large shape too.
    for name, order in (("mean", 1), ("sd", 2), ("mcse_mean", 2), ("mcse_sd", 4)):
        margin = _UNKNOWN * (order < 4)  # beyond the third, light tails are within the margin too
        if tail_index is not None:
            margin = _MISSING if tail_index <= order * _INDEX_ERROR else _PRESENT
        is_heavy = shapes > 1 / order - margin * np.sqrt((1 + order**-2) / max(count, 100))
        is_dominated = ((distances / distances[:, -1:]) ** order).sum(axis=1) < 1 / _LEAST_SHARE
        found[name] = np.where(is_heavy & is_dominated, np.nan, found[name])
    found["sd"][np.isnan(found["mean"])] = np.nan
    for name in ("mcse_mean", "mcse_sd"):
        found[name][np.isnan(found["sd"])] = np.nan
    return found


def _pareto_shapes(distances: np.ndarray) -> tuple[np.ndarray, int]:
    """One over each row's tail index, and the number of its largest values that show that.

    It is the moment estimator of Dekkers, Einmahl and de Haan (1989), and NaN where they are tied.
    """
    size = distances.shape[1]
    count = int(min(3 * size**0.5, size / 5))
    logs = np.log(distances[:, size - count :] / distances[:, [-count - 1]])
    first, second = logs.sum(axis=1) / count, (logs**2).sum(axis=1) / count
    return first + 1 - 0.5 / (1 - first**2 / second), count
