"""Notice a region that is too narrow for HMC's step, and so is missing from the draws.

At its mouth, which is the edge of what the chains did reach, trajectories are rejected far more
often than elsewhere, whether or not they diverge. That is only a sign, and it serves where
`missed_tails` cannot measure the region's mass.
"""

from collections.abc import Callable, Iterator

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.kernels.base import Info

_EDGE, _WIDE_EDGE = 0.01, 0.05  # shares of the draws, at one end of a quantity
_LEAST_DRAWS = 40  # in an edge
_BLOCKED = 0.4  # of the usual acceptance
_DIVERGING = 0.03  # of a wide edge's trajectories, beyond twice the usual share
_DIVERGING_ANYWHERE = 0.02


def narrow_region(
    names: list[str], values: np.ndarray, info: Info, is_entered: Callable[[int, int], bool]
) -> Iterator[Finding]:
    """``values`` is (chain, draw, column), and ``info`` is of the steps that led to each draw.

    ``is_entered(column, side)`` may show that an edge, at -1 or 1, hides nothing after all.
    """
    if info.is_divergent is None:
        return
    # A trajectory that left the support met a wall, which hides nothing.
    is_inside = (info.num_nonfinite[:, 1:] == 0).ravel()
    accepted, diverged = (
        each[:, 1:].ravel()[is_inside] for each in (info.acceptance_rate, info.is_divergent)
    )
    if len(accepted) >= 5 * _LEAST_DRAWS:
        sizes = [max(int(share * len(accepted)), _LEAST_DRAWS) for share in (_EDGE, _WIDE_EDGE)]
        worst = (0.0, 0, 0, 0.0, 0.0)
        for first in range(0, values.shape[2], 64):
            block = (
                values[:, :-1, first : first + 64]
                .reshape(len(is_inside), -1)[is_inside]
                .T.astype(float, order="C")
            )
            varies = np.ptp(block, axis=1) > 0
            for side, signed in enumerate((block, -block)):
                wide = np.argpartition(signed, sizes[1], axis=1)[:, : sizes[1]]
                inner = np.argpartition(np.take_along_axis(signed, wide, 1), sizes[0] - 1, axis=1)
                rate = accepted[np.take_along_axis(wide, inner[:, : sizes[0]], 1)].mean(axis=1)
                share = diverged[wide].mean(axis=1)
                excess = share - 2 * diverged.mean()
                alarm = varies * np.maximum(
                    _BLOCKED * accepted.mean() / (rate + 1e-3), excess / _DIVERGING
                )
                index = alarm.argmax()
                worst = max(worst, (alarm[index], first + index, side, rate[index], share[index]))
        if worst[0] > 1 and not is_entered(int(worst[1]), 2 * worst[2] - 1):
            _, column, side, rate, share = worst
            yield Finding(
                Kind.NARROW_REGION,
                f"The chains may miss a narrow region, such as a funnel's neck, where "
                f"{names[column]} is {('low', 'high')[side]}: there {rate:.0%} of trajectories "
                f"were accepted, against {accepted.mean():.0%} overall"
                + (f", and {share:.0%} diverged" if share >= 0.005 else "")
                + ". Allow all layers, raise num_warmup, or reparameterise.",
            )
            return
    if (count := info.is_divergent.sum()) > _DIVERGING_ANYWHERE * info.is_divergent.size:
        yield Finding(
            Kind.NARROW_REGION,
            f"{count} of {info.is_divergent.size} trajectories diverged, so HMC's step is too "
            "long for this density. Try a larger num_warmup, or method='sss'.",
        )
