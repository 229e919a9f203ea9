"""Climb to a density's local maxima, see whether a valley parts two, and weigh one."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from stereojax.density.target import Target
from stereojax.geometry.bounds import Bounds
from stereojax.geometry.layer import Layer, image_of, preimage_of
from stereojax.probe.climb import MAX_STEPS, climb
from stereojax.probe.curvature import measure_scales
from stereojax.probe.gaussian import (
    Gaussian,
    can_fit_gaussian,
    extrapolated,
    newton_path,
    wider_place,
)
from stereojax.probe.mass import log_mass_along_rays

VALLEY = 3.0  # nats; chains cross a shallower one by themselves
# Places on a path. They are uneven, so that those on a lattice of modes do not all hit one.
_STOPS = np.array([0, 0.03, 0.14, 0.33, 0.52, 0.71, 0.87, 0.97, 1])
_BENDS = 5  # times that a path is split at its lowest point, to follow a curved ridge
_CLIMBING_ROUNDS = 2
_WIDENINGS = 3  # moves out of a neck
_NUM_PROBES, _PROBE = (
    8,
    0.1,
)  # of the curvature at a Gaussian's centre, and their standard deviations
_MOST_SHARPNESS = 30.0  # times its curvature; with more, it has stepped over a neck
_OFF_THE_SPIKE = 0.2  # of a slab's spread, over which its curvature is measured
_FROM_BELOW = 1e-3  # of another place's scales, since a probe that is too long steps over a spike


class LocalMaximum(NamedTuple):
    """Of the density; or, for a *slab* round a narrower mode, of the mass along the log radius."""

    gaussian: Gaussian
    logdensity: float  # at its centre
    log_mass: float
    on_slab: Any = None  # a point there, since its centre belongs to the other mode
    is_distinct: bool = False  # shown to be a mode, and not one of many maxima on a ring

    @property
    def is_own_peak(self) -> bool:
        """Then it is a mode to report, even if another's sphere could serve it."""
        return self.is_distinct and self.on_slab is None

    @property
    def point(self) -> Any:
        """One that is its own."""
        return self.gaussian.centre if self.on_slab is None else self.on_slab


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

    def climb(self, w: Any, most_steps: int = _CLIMBING_ROUNDS * MAX_STEPS) -> tuple[Any, Any]:
        """The ends, and the density's scales near them."""
        num_rounds = min(-(-most_steps // MAX_STEPS), _CLIMBING_ROUNDS)
        return climb(
            self.inside, self._cast(w), num_rounds, min(most_steps // num_rounds, MAX_STEPS)
        )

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

    def guess(self, w: Any, sizes: Any) -> Gaussian:
        """With the scales along the coordinates near a point."""
        if self.target.score_cost:
            sizes = measure_scales(self.inside, w, sizes * _FROM_BELOW).sizes
        return Gaussian.around(w, sizes)

    def gaussian(self, w: Any, sizes: Any) -> Gaussian:
        """The one that fits near a point; with correlations, if those can be afforded.

        In a funnel, Newton's method goes down the neck. Then it is the Gaussian
        at the place on the ridge with the most mass nearby.
        """
        found, mass = self._on_newtons_path(w, sizes)
        for _ in range(_WIDENINGS):
            if found.axes.ndim == 1 or (wider := wider_place(self.inside, found, sizes)) is None:
                break
            again, more = self._on_newtons_path(wider, found.spreads)
            if not more > mass + found.is_settled * VALLEY:
                break
            found, mass = again._replace(is_settled=False), more
        return found

    def _on_newtons_path(self, w: Any, sizes: Any) -> tuple[Gaussian, float]:
        """Also its `laplace`, if it has correlations."""
        guess = self.guess(w, sizes)
        if not can_fit_gaussian(len(w), self.target.score_cost):
            return guess, math.nan
        *path, end = newton_path(self.inside.scored(guess.axes), guess)
        # A maximum may lie so deep in a neck that the way there had more mass.
        mass = self.laplace(end) if end.is_settled else -np.inf
        if mass > -np.inf and not any(each.log_volume > end.log_volume + VALLEY for each in path):
            return end, mass
        most, best = max(((self.laplace(x), x) for x in path or [end]), key=lambda pair: pair[0])
        return (end, mass) if most < mass + VALLEY else (best._replace(is_settled=False), most)

    def laplace(self, gaussian: Gaussian) -> float:
        """The log of the mass under a Gaussian, narrowed if the density is sharper there."""
        if not gaussian.is_resolved(self.dtype):
            return -np.inf
        size = len(gaussian.centre)
        normals = _PROBE * np.random.default_rng(0).standard_normal((_NUM_PROBES, size))
        probes = gaussian.along(np.vstack([np.zeros(size), normals, -normals]))
        top, *others = self.values(gaussian.centre + probes)
        ratios = (2 * top - np.reshape(others, (2, -1)).sum(axis=0)) / np.sum(normals**2, axis=1)
        sharpness = np.maximum(np.median(ratios), 1)
        found = top + gaussian.log_volume + size / 2 * np.log(2 * math.pi / sharpness)
        return float(found) if sharpness < _MOST_SHARPNESS and np.isfinite(found) else -np.inf

    def maximum(self, w: Any, sizes: Any) -> LocalMaximum:
        """Its mass is unknown, and taken for none, if it is thinner than the rounding."""
        found = self.gaussian(w, sizes)
        if not found.is_resolved(self.dtype):
            return LocalMaximum(found, -np.inf, -np.inf)
        top, mass = float(self.values(found.centre[None])[0]), self._mass(found)
        if (
            not found.is_settled
        ):  # straight rays leave a funnel's ridge, but its sections are Gaussian
            mass = max(mass, self.laplace(found))
        return LocalMaximum(found, top, mass)

    def slab(self, w: Any, sizes: Any) -> LocalMaximum:
        """The one that a point lies on, by the curvature there."""
        found = self.guess(w, sizes)
        target = self.inside.scored(found.axes)
        if can_fit_gaussian(len(w), self.target.score_cost):
            found = extrapolated(target, found, _OFF_THE_SPIKE)
        else:
            found = found._replace(centre=w + found.axes**2 * target(self._cast(w[None]))[1][0])
        if not (np.isfinite(found.centre).all() and found.is_resolved(self.dtype)):
            return LocalMaximum(found, -np.inf, -np.inf, w)
        top = self.values(w[None])[0] + found.radii(w - found.centre) ** 2 / 2
        return LocalMaximum(found._replace(is_settled=True), float(top), self._mass(found), w, True)

    def _mass(self, gaussian: Gaussian) -> float:
        return log_mass_along_rays(self.values, gaussian, self.generator, self.periods)

    def is_within(self, maximum: LocalMaximum, w: Any) -> Any:
        """Whether points lie in the bulk of a maximum's Gaussian."""
        gaussian = maximum.gaussian
        return gaussian.radii(self.offsets(gaussian.centre, w)) < 1.5 * w.shape[-1] ** 0.5 + 2

    def belong_to(self, maximum: LocalMaximum, w: Any) -> Any:
        """Whether high points are a maximum's own. In many dimensions its bulk can hold another."""
        flags = self.is_within(maximum, w)
        if maximum.gaussian.is_settled:
            flags[flags] = self.is_joined(w[flags], maximum.gaussian.centre)
        return flags

    def predicted(self, maximum: LocalMaximum, w: Any) -> Any:
        """The log density at points, by a maximum's Gaussian."""
        gaussian = maximum.gaussian
        return maximum.logdensity - gaussian.radii(self.offsets(gaussian.centre, w)) ** 2 / 2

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
