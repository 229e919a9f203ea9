"""Look for a mode that is shaped like a known one, as a free sign gives a hierarchical model.

There every climb goes down a neck, and a Gaussian may err in the mass by a hundred nats. So a few
of the known mode's draws are moved together, and their mean log density is climbed, which has no
neck. The ratio of the densities after and before that move is an importance weight.
"""

import dataclasses
from typing import Any

import numpy as np

from stereojax.density.target import Evaluate
from stereojax.modes.membership import heights
from stereojax.modes.queue import Search, Status
from stereojax.modes.scope import Scope
from stereojax.modes.weighing import MINOR
from stereojax.probe.gaussian import Gaussian
from stereojax.probe.landscape import Landscape, LocalMaximum
from stereojax.probe.mass import importance_sampling

_MOVED, _WEIGHTS = 4, 128  # draws in a climb; and in the weighing
_TESTED, _CLIMBED = 16, 4  # ends, for a valley; and of those that have one
_UNCLIMBED = 0.1  # nats a dimension, by which a climb may stop short of the top


def with_like_mode(scope: Scope, search: Search, points: list[Any]) -> Search:
    """With the heaviest that the climbs to these points have shown waiting, if it matters."""
    landscape, mode, ends = scope.landscape, search.modes[0], np.array(points)
    if search.waiting or not (points and scope.has_gradient and mode.fit.learned):
        return search
    if not len(ends := ends[heights(landscape, search.modes, ends) > 0]):
        return search
    draws = landscape.points(landscape.generator.choice(mode.draws.draws, _WEIGHTS))
    centre = draws[:_MOVED].mean(axis=0)
    smooth = _averaged(landscape, draws[:_MOVED] - centre)
    ends = ends[np.argsort(-smooth.values(ends))[:_TESTED]]
    if not len(ends := ends[~smooth.is_joined(ends, centre)][:_CLIMBED]):
        return search
    tops = smooth.climb(np.vstack([centre, ends]))[0]
    known = [tops[0], *(each.point for each in search.maxima if each.logdensity > -np.inf)]
    before, found = landscape.values(draws), []
    for top in tops[1:]:
        if smooth.is_joined(np.array(known), top).any():
            continue
        moved = draws + (top - tops[0])
        is_new = heights(landscape, search.modes, moved) > 0
        log_weights = np.where(is_new, landscape.values(moved) - before, -np.inf)
        found.append((importance_sampling(log_weights)[0], top))
    log_ratio, top = max(found, key=lambda each: each[0], default=(-np.inf, centre))
    if not log_ratio > -MINOR - _UNCLIMBED * len(top):
        return search
    gaussian = Gaussian.around(top, draws.std(axis=0))._replace(is_settled=False)
    maximum = LocalMaximum(gaussian, landscape.values(top[None])[0], mode.log_mass + log_ratio)
    return search.with_maxima(Status.WAITING, [maximum]).counted(num_weighed=1)


def _averaged(landscape: Landscape, offsets: Any) -> Landscape:
    """Its log density at a point is the mean of that at these offsets from it."""

    def mean(evaluate: Evaluate, w: Any) -> tuple[Any, Any]:
        values, scores = evaluate((w + offsets[:, None]).reshape(-1, w.shape[1]))
        return values.reshape(len(offsets), -1).mean(0), scores.reshape(-1, *w.shape).mean(0)

    target = landscape.inside.through(mean)
    return dataclasses.replace(landscape, target=target, layers=(), bounds=None)
