"""Notice that one sphere's draws are of several modes, which then get a sphere each."""

from typing import Any

import numpy as np

from stereojax.density.cloud import Cloud
from stereojax.modes.queue import Search, Status
from stereojax.modes.scope import Scope
from stereojax.probe.landscape import VALLEY, Landscape

_PAIRS, _CLIMBS = 128, 64
_MOST_PARTS = 8  # more are as a rule a product of a few coordinates' modes, which one sphere suits


def split(scope: Scope, search: Search, draws: Cloud) -> Search | None:
    """With the draws' modes waiting, in place of the current one. None if they are of one."""
    landscape, generator, current = scope.landscape, scope.landscape.generator, search.current
    if current and current.is_distinct:
        return None
    w = landscape.points(draws.draws)
    # A path between two draws is higher than they are, by a nat for every four dimensions.
    starts, ends = generator.choice(w[draws.logdensity >= np.median(draws.logdensity)], (2, _PAIRS))
    if np.sum(~landscape.is_joined(starts, ends, depth=VALLEY / 2)) < 3:
        return None
    ends, sizes = landscape.climb(generator.choice(w, _CLIMBS))
    ends = ends[np.argsort(-landscape.values(ends))]
    if landscape.is_joined(ends, ends[0]).all():
        return None
    # A funnel has valleys between its draws too, and its bent paths are slow to follow.
    highest = landscape.maximum(ends[0], sizes)
    if not highest.gaussian.is_settled or len(peaks := _one_of_each(landscape, ends)) < 2:
        return None
    maxima = [highest, *(landscape.maximum(peak, sizes) for peak in peaks[1:])]
    maxima = [each._replace(is_distinct=True) for each in maxima]
    centres = np.array([each.gaussian.centre for each in maxima])
    one, other = np.triu_indices(len(centres), 1)
    if not all(each.gaussian.is_settled for each in maxima):
        return None
    if landscape.is_joined(centres[one], centres[other], may_bend=True).any():
        return None
    is_among = [
        x for x in search.waiting if any(landscape.belong_to(y, x.point[None]) for y in maxima)
    ]
    search = search.marked(Status.WEIGHED, filter(None, [current, *is_among]))
    return search.with_maxima(Status.WAITING, maxima).counted(num_learned=1)


def _one_of_each(landscape: Landscape, ends: Any) -> list[Any]:
    """The first of each group that no valley parts; or none, if there may be many more groups."""
    peaks = []
    for _ in range(_MOST_PARTS):
        is_joined = landscape.is_joined(ends, ends[0], may_bend=True)
        if is_joined.sum() < 2:  # a group that was seen once stands for others that were not
            break
        peaks.append(ends[0])
        if not len(ends := ends[~is_joined]):
            return peaks
    return []
