"""Look for a mode that is shaped like a known one, as a free sign gives a hierarchical model."""

from typing import Any

import numpy as np

from stereojax.modes.membership import heights, moved_draws
from stereojax.modes.queue import Search, Status
from stereojax.probe.gaussian import Gaussian
from stereojax.probe.landscape import Landscape, LocalMaximum
from stereojax.probe.mass import MINOR

_UNCLIMBED = 0.1  # nats a dimension, by which a climb may stop short of the top


def with_like_mode(landscape: Landscape, search: Search, points: list[Any]) -> Search:
    """With the heaviest that the climbs to these points have shown waiting, if it matters."""
    mode, ends = search.modes[0], np.array(points)
    if search.waiting or not points or (moved := moved_draws(landscape, mode)) is None:
        return search

    def is_new(w: Any) -> Any:
        return heights(landscape, search.modes, w) > 0

    def values(w: Any) -> Any:
        return np.where(is_new(w), landscape.values(w), -np.inf)

    if not len(ends := ends[is_new(ends)]):
        return search
    known = [each.point for each in search.maxima if each.logdensity > -np.inf]
    log_ratio, top = moved.heaviest(ends, values, known)
    if not log_ratio > -MINOR - _UNCLIMBED * len(top):
        return search
    gaussian = Gaussian.around(top, moved.draws.std(axis=0))._replace(is_settled=False)
    maximum = LocalMaximum(gaussian, landscape.values(top[None])[0], mode.log_mass + log_ratio)
    return search.with_maxima(Status.WAITING, [maximum]).counted(num_weighed=1)
