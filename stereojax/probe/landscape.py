"""Climb to a density's local maxima, see whether a valley parts two, and weigh one."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from stereojax.density.target import Target
from stereojax.geometry.bounds import Bounds
from stereojax.geometry.layer import Layer, image_of, preimage_of
from stereojax.probe.climb import climb
from stereojax.probe.curvature import measure_scales
from stereojax.probe.gaussian import Gaussian, can_fit_gaussian, fit_gaussian
from stereojax.probe.mass import log_mass_along_rays

VALLEY = 3.0  # nats; chains cross a shallower one by themselves
# Places on a path. They are uneven, so that those on a lattice of modes do not all hit one.
_STOPS = np.array([0, 0.03, 0.14, 0.33, 0.52, 0.71, 0.87, 0.97, 1])
_BENDS = 3  # times that a path is split at its lowest point, to follow a curved ridge
_CLIMBING_ROUNDS = 2


class LocalMaximum(NamedTuple):
    gaussian: Gaussian
    logdensity: float  # at its centre
    log_mass: float


@dataclasses.dataclass(frozen=True)
class Landscape:
    """Its *points* are inside the user's layers and the bounds, so no maximum lies on an edge."""

    target: Target  # of positions
    layers: tuple[Layer, ...]
    bounds: Bounds | None
    dtype: Any
    generator: np.random.Generator

    @property
    def inside(self) -> Target:
        return self.target.inside(self.layers)

    @property
    def periods(self) -> Any:
        if (bounds := self.bounds) is None or len(self.layers) > 1:
            return np.inf
        return np.where(bounds.is_periodic, bounds.high - bounds.low, np.inf)

    def _cast(self, x: Any) -> Any:
        return np.asarray(x, self.dtype)

    def points(self, x: Any) -> Any:
        return preimage_of(self.layers, self._cast(x))

    def positions(self, w: Any) -> Any:
        x, bounds = image_of(self.layers, self._cast(w)).x, self.bounds
        return x if bounds is None else bounds.inside(x)

    def values(self, w: Any) -> Any:
        logdensity = self.inside(self._cast(w))[0].astype(float)
        return np.where(np.isfinite(logdensity), logdensity, -np.inf)

    def offsets(self, start: Any, end: Any) -> Any:
        """From one point to another, the short way round each circle."""
        turns = np.round((offsets := end - start) / self.periods)
        return offsets - turns * np.where(turns == 0, 0, self.periods)

    def climb(self, w: Any) -> tuple[Any, Any]:
        """The ends, and the density's scales near them."""
        return climb(self.inside, self._cast(w), _CLIMBING_ROUNDS)

    def is_joined(
        self, starts: Any, ends: Any, may_bend: bool = False, depth: float = VALLEY
    ) -> Any:
        """For each pair of rows, whether a path with no valley leads from one to the other."""
        return self._is_joined(
            starts, np.broadcast_to(ends, starts.shape), _BENDS * may_bend, depth
        )

    def _is_joined(self, starts: Any, ends: Any, bends: int, depth: float) -> Any:
        if not len(starts):
            return np.zeros(0, bool)
        paths = starts[:, None] + _STOPS[:, None] * self.offsets(starts, ends)[:, None]
        values = self.values(paths.reshape(-1, starts.shape[1])).reshape(len(starts), -1)
        before, after = np.maximum.accumulate(values, 1), np.maximum.accumulate(values[:, ::-1], 1)
        depths = np.nan_to_num(np.minimum(before, after[:, ::-1]) - values)
        slack = depth + 8 * np.finfo(self.dtype).eps * np.abs(before[:, -1])
        is_joined, lowest = depths.max(axis=1) < slack, depths.argmax(axis=1)
        rows = np.flatnonzero(~is_joined & np.isfinite(values[np.arange(len(starts)), lowest]))
        if bends and len(rows):
            middles = self.climb(paths[rows, lowest[rows]])[0]
            is_high = self.values(middles) > (values[:, [0, -1]].min(axis=1) - slack)[rows]
            rows, middles = rows[is_high], middles[is_high]
            halves = np.vstack([starts[rows], middles]), np.vstack([middles, ends[rows]])
            is_joined[rows] = self._is_joined(*halves, bends - 1, depth).reshape(2, -1).all(axis=0)
        return is_joined

    def weighing_cost(self, dimension: int) -> int:
        """About the evaluations of `maximum`."""
        each = self.target.score_cost
        return 100 + each * (50 + 6 * dimension * can_fit_gaussian(dimension, each))

    def gaussian(self, w: Any, sizes: Any) -> Gaussian:
        """The one that fits near a point; with correlations, if those can be afforded."""
        if self.target.score_cost:
            sizes = measure_scales(self.inside, w, sizes).sizes
        found = Gaussian.around(w, sizes)
        if can_fit_gaussian(len(sizes), self.target.score_cost):
            return fit_gaussian(self.inside.scored(sizes), found)
        return found

    def maximum(self, w: Any, sizes: Any) -> LocalMaximum:
        """Its mass is unknown, and taken for none, if it is thinner than the rounding."""
        found = self.gaussian(w, sizes)
        if not found.is_resolved(self.dtype):
            return LocalMaximum(found, -np.inf, -np.inf)
        mass = log_mass_along_rays(self.values, found, self.generator, self.periods)
        return LocalMaximum(found, float(self.values(found.centre[None])[0]), mass)

    def is_within(self, maximum: LocalMaximum, w: Any) -> Any:
        """Whether points lie in the bulk of a maximum's Gaussian."""
        gaussian = maximum.gaussian
        return gaussian.radii(self.offsets(gaussian.centre, w)) < 1.5 * w.shape[-1] ** 0.5 + 2

    def scatter(self, maximum: LocalMaximum, count: int) -> Any:
        """Starts around a maximum. Those that its Gaussian puts too low are drawn in."""
        centre = maximum.gaussian.centre
        offsets = maximum.gaussian.draw(self.generator, count)[0] - centre
        for _ in range(8):
            is_low = ~(self.values(centre + offsets) > maximum.logdensity - len(centre) - VALLEY)
            if not is_low.any():
                break
            offsets[is_low] /= 4
        return centre + offsets * ~is_low[:, None]


def looks_relabelled(first: LocalMaximum, second: LocalMaximum) -> bool:
    """Whether they are equally high, and differ mostly by an exchange of values or of signs."""
    one, other, spreads = first.gaussian.centre, second.gaussian.centre, first.gaussian.spreads
    differs = np.abs(one - other) > spreads
    gaps = np.abs(np.abs(one[differs, None]) - np.abs(other[differs])).min(axis=1, initial=np.inf)
    is_level = abs(first.logdensity - second.logdensity) < 1
    return bool(is_level and differs.any() and np.mean(gaps < spreads[differs]) >= 0.5)
