"""Notice a region that is too narrow for HMC's step, and so is missing from the draws.

At its mouth, which is the edge of what the chains did reach, trajectories are rejected far more
often than elsewhere, whether or not they diverge. That is only a sign, and it serves where
`missed_tails` cannot measure the region's mass.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.core.staging import namespace
from stereojax.kernels.base import Info

EDGE, WIDE_EDGE = 0.01, 0.05  # shares of the draws, at one end of a quantity
LEAST_DRAWS = 40  # in an edge
_BLOCKED = 0.4  # of the usual acceptance
_DIVERGING = 0.03  # of a wide edge's trajectories, beyond twice the usual share
DIVERGING_ANYWHERE = 0.02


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
    if len(accepted) >= 5 * LEAST_DRAWS:
        sizes = [max(int(share * len(accepted)), LEAST_DRAWS) for share in (EDGE, WIDE_EDGE)]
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
                alarm = varies * edge_alarm(rate, share, accepted.mean(), diverged.mean())
                index = alarm.argmax()
                worst = max(worst, (alarm[index], first + index, side, rate[index], share[index]))
        if worst[0] > 1 and not is_entered(int(worst[1]), 2 * worst[2] - 1):
            _, column, side, rate, share = worst
            yield narrow_edge(names[column], side, rate, share, accepted.mean())
            return
    if (count := info.is_divergent.sum()) > DIVERGING_ANYWHERE * info.is_divergent.size:
        yield diverging(count, info.is_divergent.size)


def edge_alarm(
    rate: Any, share: Any, usual_rate: Any, usual_share: Any, least: float = _BLOCKED
) -> Any:
    """Over 1 if an edge's rate of acceptance is too low, or its share of divergences too high."""
    blocked = least * usual_rate / (rate + 1e-3)
    return namespace(rate).maximum(blocked, (share - 2 * usual_share) / _DIVERGING)


def narrow_edge(name: str, side: int, rate: float, share: float, usual_rate: float) -> Finding:
    return Finding(
        Kind.NARROW_REGION,
        f"The chains may miss a narrow region, such as a funnel's neck, where "
        f"{name} is {('low', 'high')[side]}: there {rate:.0%} of trajectories "
        f"were accepted, against {usual_rate:.0%} overall"
        + (f", and {share:.0%} diverged" if share >= 0.005 else "")
        + ". Try another seed or a larger num_warmup, or reparameterise.",
    )


def diverging(count: int, total: int) -> Finding:
    return Finding(
        Kind.NARROW_REGION,
        f"{count} of {total} trajectories diverged, so HMC's step is too "
        "long for this density. Try a larger num_warmup, or method='sss'.",
    )
