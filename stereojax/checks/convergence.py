"""R-hat and ESS of each scalar quantity in a tree of draws."""

from typing import Any

import jax
import numpy as np

from stereojax.core.position import Layout


def as_columns(draws: Any) -> tuple[list[str], np.ndarray]:
    """The name of each scalar quantity in a tree of draws, and an array (chain, draw, name)."""
    leaves = jax.tree.leaves(draws)
    if not leaves or any(np.ndim(leaf) < 2 for leaf in leaves):
        raise ValueError("every leaf of draws must be an array with leading axes (chain, draw)")
    layout = Layout.of(draws, leading=2)
    return layout.names(), layout.flatten(jax.device_get(draws))


def convergence(values: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat, bulk and tail ESS for values (chain, draw, name); NaN if constant or too short."""
    found = {
        column: np.full(values.shape[2], np.nan) for column in ("r_hat", "ess_bulk", "ess_tail")
    }
    series = np.moveaxis(values, 2, 0).astype(float)
    varies = series.min(axis=(1, 2)) < series.max(axis=(1, 2))  # false with a NaN too
    if values.shape[1] < 4 or not varies.any():
        return found
    from arviz_stats.base import array_stats  # a second or two

    series, half = series[varies], series.shape[2] // 2
    # The library's R-hat wants two chains; one chain's halves stand in for them.
    chains = series if values.shape[0] > 1 else series[..., : 2 * half].reshape(-1, 2, half)
    with np.errstate(all="ignore"):
        found["r_hat"][varies] = array_stats.rhat(chains)
        found["ess_bulk"][varies] = array_stats.ess(series, method="bulk")
        found["ess_tail"][varies] = array_stats.ess(series, method="tail", prob=(0.05, 0.95))
    return found
