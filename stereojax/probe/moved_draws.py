"""Move a mode's draws together, to see past the necks of a hierarchical model.

There every climb goes down a neck, where no valley shows, and a Gaussian may err in the mass by a
hundred nats. The mean log density of a few draws has no neck, and the ratio of the densities after
and before a move is an importance weight.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stereojax.density.target import Evaluate
from stereojax.geometry.projection import Projection
from stereojax.probe.climb import climb
from stereojax.probe.landscape import Landscape
from stereojax.probe.mass import importance_sampling

_MOVED, _WEIGHTS = 4, 128  # draws in a climb; and in a weighing
_TESTED, _CLIMBED = 16, 4  # points, for a valley; and of those that have one
_ROUNDS = 2  # of a climb


class MovedDraws(NamedTuple):
    landscape: Landscape
    draws: Any  # as its points
    mean: Landscape  # the first few's log density, by the place to which their centre is moved
    fitted: Landscape  # the density inside the mode's layers

    @classmethod
    def of(cls, landscape: Landscape, projection: Projection, x: Any) -> "MovedDraws | None":
        """None with no learned layer, and so no neck; or with no gradient, for its cost."""
        if len(projection.layers) <= len(landscape.layers) or landscape.target.score_cost != 1:
            return None
        draws = landscape.points(landscape.generator.choice(x, _WEIGHTS))
        offsets = draws[:_MOVED, None] - draws[:_MOVED].mean(axis=0)

        def averaged(evaluate: Evaluate, w: Any) -> tuple[Any, Any]:
            values, scores = evaluate((w + offsets).reshape(-1, w.shape[1]))
            return values.reshape(_MOVED, -1).mean(0), scores.reshape(-1, *w.shape).mean(0)

        target = landscape.inside.through(averaged)
        mean = dataclasses.replace(landscape, target=target, layers=(), bounds=None)
        return cls(landscape, draws, mean, dataclasses.replace(landscape, layers=projection.layers))

    @property
    def centre(self) -> Any:
        return self.draws[:_MOVED].mean(axis=0)

    def leads_elsewhere(self, point: Any) -> bool:
        return bool(len(self._tops(point[None])[1]))

    def heaviest(
        self, points: Any, values: Callable[[Any], Any], known: Sequence[Any] = ()
    ) -> tuple[float, Any]:
        """Of the other modes that points lead to: the log of its mass over this one's, and its top.

        ``values`` gives the log density where it counts. Tops that are ``known`` are left out.
        """
        points, found = points[np.argsort(-self.mean.values(points))[:_TESTED]], []
        if len(points := points[~self.mean.is_joined(points, self.centre)][:_CLIMBED]):
            own, tops = self._tops(points)
            for top in tops:
                if not self.mean.is_joined(np.array([own, *known]), top).any():
                    ratios = values(self.draws + (top - own)) - self.landscape.values(self.draws)
                    found.append((importance_sampling(ratios)[0], top))
        return max(found, key=lambda each: each[0], default=(-np.inf, self.centre))

    def _tops(self, points: Any) -> tuple[Any, Any]:
        """The mode's own, and those of other modes to which the points lead."""
        own, *_ = tops = self._climbed(np.vstack([self.centre, points]))
        if not len(tops := tops[~self.mean.is_joined(tops, own)]):
            return own, tops
        # The first climb took its scales from one place, which need not suit another mode.
        tops = self._climbed(tops)
        # A curved ridge of the mode itself is straight inside its layers.
        inside = self.fitted.points(self.landscape.positions(np.vstack([own, tops])))
        is_own = self.mean.is_joined(tops, own) | self.fitted.is_joined(inside[1:], inside[0])
        return own, tops[~is_own]

    def _climbed(self, points: Any) -> Any:
        return climb(self.mean.inside, points.astype(self.mean.dtype), _ROUNDS, to_top=True)[0]
