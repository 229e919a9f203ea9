"""Notice a wide slab round the draws. It has no peak of its own, so no climb finds it."""

from collections.abc import Iterator

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import Subsample
from stereojax.probe.far_points import NUM_POINTS, independent_points, mass_below

_MOST_NUMBERS = 2**21  # in the points


def missed_slabs(seen: Subsample) -> Iterator[Finding]:
    """With several modes it is not asked, since their search has looked at wider scales."""
    if not seen.problem.is_harmless or not seen.can_show_tails or seen.log_share:
        return
    dimension, dtype = seen.x.shape[1], seen.x.dtype
    shape = min(NUM_POINTS, _MOST_NUMBERS // dimension + 2), dimension + 1
    normals = np.random.default_rng(0).standard_normal(shape).astype(dtype)
    x, log_volumes = independent_points(seen.projection, normals)
    logdensity = seen.target(np.where(np.isfinite(x), x, seen.x[0]))[0].astype(float)
    log_weights = np.where(np.isfinite(x).all(axis=1), logdensity + log_volumes, np.nan)
    mass = mass_below(seen.logdensity.min(), logdensity, log_weights - seen.log_total)
    if (share := 1 - 1 / (1 + mass)) > 2 * seen.least_share:
        heaviest = np.nanargmax(np.where(logdensity < seen.logdensity.min(), log_weights, np.nan))
        yield Finding(
            Kind.MISSED_MODE,
            f"The chains miss a wide, low region around the draws, such as the slab of a "
            f"spike-and-slab prior: about {share:.0%} of the mass lies as far out as "
            f"{seen.place(x[None, heaviest])}. Sample the narrow and the wide part separately, and "
            "weigh them by their evidence.",
        )
