"""Find a wide slab round a mode, before its chains can stray onto it.

A slab has no peak of its own, so no climb ends there. But the mass along the log radius falls past
the mode, and rises again. So rays go out from the mode, in all coordinates and along each alone.
"""

from typing import Any

import numpy as np

from stereojax.modes import scatter, weighing
from stereojax.modes.queue import Search, Status
from stereojax.modes.scope import Scope
from stereojax.probe.gaussian import Gaussian
from stereojax.probe.landscape import VALLEY, LocalMaximum

# Logs of the stretches, to 10,000. In many dimensions a slab that is hardly wider is already apart.
_STRETCHES = np.r_[0, np.geomspace(0.15, 2, 8), np.linspace(2.7, 9.2, 10)]
_WHOLE_RAYS = 8
_MOST_NUMBERS = 2**20  # in the points
_RISE = 0.5  # nats; a slab gains 0.7 for each step in which it is flat
_MOST_WEIGHED = 4


def with_slabs(scope: Scope, search: Search, peak: Any) -> Search:
    """Those round the current maximum; or, if there is none, round the one near a point."""
    landscape, own = scope.landscape, search.current
    w, sizes = _second_peaks(
        scope, search, own.gaussian if own else landscape.guess(peak, search.sizes)
    )
    is_new = weighing.heights(landscape, search.modes, w) > 0 if len(w) else np.zeros(0, bool)
    for other in search.waiting:
        is_new &= ~landscape.is_within(other, w) | (other.on_slab is not None)
    w, sizes = w[is_new], sizes[is_new]
    if not len(w):
        return search
    own, slabs = own or landscape.maximum(peak, search.sizes), list[LocalMaximum]()
    for _ in range(_MOST_WEIGHED):
        for slab in (each for each in (*search.waiting, *slabs) if each.on_slab is not None):
            # A slab in more coordinates holds the points of one in fewer, at a lower density.
            is_own = (
                np.abs(landscape.values(w) - landscape.predicted(slab, w)) < VALLEY
                if len(w)
                else []
            )
            w, sizes = w[~np.array(is_own, bool)], sizes[~np.array(is_own, bool)]
        if not len(w):
            break
        slab, w, sizes = landscape.slab(w[0], sizes[0]), w[1:], sizes[1:]
        search = search.counted(work=weighing.newton_work(slab))
        is_around = slab.gaussian.log_volume > own.gaussian.log_volume
        is_around &= bool(landscape.is_within(slab, own.gaussian.centre))
        if is_around and slab.log_mass > max(own.log_mass, search.log_total) - weighing.MINOR:
            slabs.append(slab)
        else:
            break  # the others are lower
    if slabs and not search.current:
        search = search.with_maxima(Status.LEARNING, [own._replace(is_distinct=True)])
    return search.with_maxima(Status.WAITING, slabs)


def _second_peaks(scope: Scope, search: Search, mode: Gaussian) -> tuple[Any, Any]:
    """Where a ray's mass is highest past a valley, the heaviest first; and the scales there."""
    landscape, generator, centre = scope.landscape, scope.landscape.generator, mode.centre
    dimension, is_line = len(centre), np.isinf(landscape.periods + 0 * centre)
    room = min(_MOST_NUMBERS / dimension, weighing.allowance(scope) / scope.score_price / 2)
    alone = generator.permutation(np.flatnonzero(is_line))[: int(room / len(_STRETCHES))]
    is_moved = np.vstack([np.tile(is_line, (_WHOLE_RAYS, 1)), np.c_[alone] == np.arange(dimension)])
    offsets = mode.along(generator.standard_normal((_WHOLE_RAYS, dimension)))
    signs = generator.choice([-1, 1], (len(alone), 1))
    rays = is_moved * np.vstack([offsets, signs * mode.spreads])
    steps = np.exp(_STRETCHES)[:, None] * rays[:, None]
    farthest = scatter.reach(scope, search, centre + np.vstack([offsets, -offsets]))
    values = np.full(steps.shape[:2], -np.inf)
    if (is_asked := np.all(abs(steps) <= farthest, axis=2)).any():
        values[is_asked] = landscape.values(centre + steps[is_asked])
    logs = values + np.outer(counts := is_moved.sum(axis=1), _STRETCHES)
    # The first peak is the mode's own. One past a valley of the density itself is another mode's.
    past = np.where(np.maximum.accumulate(logs, 1) > logs + _RISE, logs, np.inf)
    is_parted = np.maximum.accumulate(values > np.minimum.accumulate(values, 1) + VALLEY, axis=1)
    later = np.where((logs > np.minimum.accumulate(past, 1) + _RISE) & ~is_parted, logs, -np.inf)
    tops = later.argmax(axis=1)
    masses = later.max(axis=1) - logs[:, 0]
    # The slab may be as much wider in the coordinates that did not move.
    rows = np.argsort(-masses)
    rows = rows[(masses + (dimension - counts) * _STRETCHES[tops] > -weighing.MINOR)[rows]]
    sizes = mode.spreads * np.exp(is_moved * _STRETCHES[tops, None]) / 4
    return centre + steps[rows, tops[rows]], sizes[rows]
