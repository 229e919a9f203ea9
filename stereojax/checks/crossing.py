"""Whether the chains have crossed between the modes often enough to weigh them."""

from collections.abc import Iterator

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.mixing import MIN_ESS
from stereojax.checks.subsample import LEAST_DRAWS, LEAST_SHARE, SHORTFALL

_BATCHES = 64  # at least, whose means then give an error to within a tenth


def weigh_modes(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's share of the labels (chain, draw), and its standard error by batch means."""
    num_chains, num_draws = labels.shape
    cuts = np.unique(np.linspace(0, num_draws, -(-_BATCHES // num_chains) + 1).astype(int))
    weights, variances = np.zeros((2, count))
    for mode in range(count if count > 1 else 0):
        weights[mode] = (is_in := labels == mode).mean()
        sums = np.add.reduceat(is_in - weights[mode], cuts[:-1], axis=1)
        variances[mode] = np.sum(sums**2) * sums.size / max(sums.size - 1, 1) / labels.size**2
    if count == 1:
        return weights + 1, variances
    # Never less than for independent draws, nor than one draw.
    least = (weights * (1 - weights) + 1 / labels.size) / labels.size
    return weights, np.sqrt(np.maximum(variances, least))


def seldom_crossed(labels: np.ndarray, expected: np.ndarray) -> Iterator[Finding]:
    """``expected`` are the weights that the modes' spheres gave."""
    weights, errors = weigh_modes(labels, len(expected))
    # A mode with nearly all of the mass is as sure as the others are light.
    shares = np.minimum(np.maximum(weights, expected), 1 - np.minimum(weights, expected))
    matters = shares > max(LEAST_SHARE, LEAST_DRAWS / labels.size)
    is_starved = (weights < expected / SHORTFALL) & (weights + 4 * errors < expected)
    is_slow = weights * (1 - weights) < min(MIN_ESS, labels.size / 4) * errors**2
    # A wrong first weight is no fault if chains keep entering the mode.
    entries = np.bincount(labels[:, 1:][np.diff(labels) != 0], minlength=len(expected))
    is_bad = matters & (is_slow | (is_starved & (entries < LEAST_DRAWS / SHORTFALL)))
    if is_bad.any():
        mode = np.where(is_bad, expected, 0).argmax()
        yield Finding(
            Kind.SEPARATE_MODES,
            f"There are {len(expected)} separate modes, and chains seldom cross, so their "
            f"weights are unsure: mode {mode} was entered {entries[mode]} times, and has "
            f"{weights[mode]:.1%} of the draws where warm-up expected "
            f"{expected[mode]:.1%}. Raise num_draws, or remove a symmetry "
            "with a constraint.",
        )
