"""Ask a density about its summits: climb to them, see whether a valley parts two, and weigh one."""

from typing import Any, NamedTuple

import numpy as np

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import VALLEY
from stereojax.adaptation.starts.dispersal import outer_layers
from stereojax.density.cloud import Counted, inside
from stereojax.geometry.layer import image_of, preimage_of
from stereojax.probe import gaussian as laplace
from stereojax.probe.climb import climb
from stereojax.probe.curvature import measure_scales

# Places on a path. They are uneven, so that those on a lattice of modes do not all hit one.
_STOPS = np.array([0, 0.03, 0.14, 0.33, 0.52, 0.71, 0.87, 0.97, 1])
_BENDS = 3  # times that a path is split at its lowest point, to follow a curved ridge
_CLIMBING_ROUNDS = 2


class Summit(NamedTuple):
    gaussian: laplace.Gaussian
    logdensity: float  # at its centre
    log_mass: float


class Landscape:
    """Points are inside the user's layers and the bounds, where no summit lies on an edge."""

    def __init__(self, problem: Problem, generator: np.random.Generator) -> None:
        self.problem, self.generator, self.layers = problem, generator, outer_layers(problem)
        self.counted: Any = Counted(problem.values)  # of positions
        self.evaluate: Any = inside(self.layers, self.counted)
        self.dtype = problem.centres.dtype
        self.periods: Any = np.inf
        if problem.bounds is not None and len(self.layers) == 1:
            bounds = problem.bounds
            self.periods = np.where(bounds.is_periodic, bounds.high - bounds.low, np.inf)

    def _cast(self, x: Any) -> Any:
        return np.asarray(x, self.dtype)

    def points(self, x: Any) -> Any:
        return preimage_of(self.layers, self._cast(x))

    def positions(self, w: Any) -> Any:
        x, bounds = image_of(self.layers, self._cast(w)).x, self.problem.bounds
        return x if bounds is None else bounds.inside(x)

    def values(self, w: Any) -> Any:
        logdensity = self.evaluate(self._cast(w))[0].astype(float)
        return np.where(np.isfinite(logdensity), logdensity, -np.inf)

    def offsets(self, start: Any, end: Any) -> Any:
        """From one point to another, the short way round each circle."""
        turns = np.round((offsets := end - start) / self.periods)
        return offsets - turns * np.where(turns == 0, 0, self.periods)

    def _scored(self, sizes: Any) -> Any:
        return self.problem.scored(self.evaluate, sizes)

    def climb(self, w: Any) -> tuple[Any, Any]:
        """The ends, and the density's scales near them."""

        def scored(sizes: Any) -> Any:
            return _only_where_moved(self._scored(sizes))

        return climb(scored, self._cast(w), _CLIMBING_ROUNDS)[:2]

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

    @property
    def weighing_cost(self) -> int:
        """About the evaluations of `summit`."""
        dimension, each = self.problem.centres.shape[1], self.problem.score_cost
        return 100 + each * (50 + 6 * dimension * laplace.is_affordable(dimension, each))

    def gaussian(self, w: Any, sizes: Any) -> laplace.Gaussian:
        """The one that fits near a point; with correlations, if those can be afforded."""
        if self.problem.score_cost:
            sizes = measure_scales(self._scored, w, sizes)[0].sizes
        found = laplace.Gaussian.around(w, sizes)
        if laplace.is_affordable(len(sizes), self.problem.score_cost):
            return laplace.fit_gaussian(self._scored(sizes), found)[0]
        return found

    def summit(self, w: Any, sizes: Any) -> Summit:
        """Its mass is unknown, and taken for none, if it is thinner than the rounding."""
        found = self.gaussian(w, sizes)
        if not found.is_resolved(self.dtype):
            return Summit(found, -np.inf, -np.inf)
        mass = laplace.log_mass_along_rays(self.values, found, self.generator, self.periods)
        return Summit(found, float(self.values(found.centre[None])[0]), mass)

    def is_within(self, summit: Summit, w: Any) -> Any:
        """Whether points lie in the bulk of a summit's Gaussian."""
        gaussian = summit.gaussian
        return gaussian.radii(self.offsets(gaussian.centre, w)) < 1.5 * w.shape[-1] ** 0.5 + 2

    def scatter(self, summit: Summit, count: int) -> Any:
        """Starts around a summit. Those that its Gaussian puts too low are drawn in."""
        centre = summit.gaussian.centre
        offsets = summit.gaussian.draw(self.generator, count)[0] - centre
        for _ in range(8):
            is_low = ~(self.values(centre + offsets) > summit.logdensity - len(centre) - VALLEY)
            if not is_low.any():
                break
            offsets[is_low] /= 4
        return centre + offsets * ~is_low[:, None]


def _only_where_moved(evaluate: Any) -> Any:
    """``evaluate``, which asks nothing again for rows that are as in the call before."""
    last: list[Any] = []

    def remembering(w: Any) -> tuple[Any, Any]:
        if not last or last[0].shape != w.shape:
            values, scores = evaluate(w)
        else:
            values, scores = last[1].copy(), last[2].copy()
            if (has_moved := np.any(w != last[0], axis=1)).any():
                values[has_moved], scores[has_moved] = evaluate(w[has_moved])
        last[:] = w, values, scores
        return values, scores

    return remembering


def looks_relabelled(first: Summit, second: Summit) -> bool:
    """Whether they are equally high, and differ mostly by an exchange of values or of signs."""
    one, other, spreads = first.gaussian.centre, second.gaussian.centre, first.gaussian.spreads
    differs = np.abs(one - other) > spreads
    gaps = np.abs(np.abs(one[differs, None]) - np.abs(other[differs])).min(axis=1, initial=np.inf)
    is_level = abs(first.logdensity - second.logdensity) < 1
    return bool(is_level and differs.any() and np.mean(gaps < spreads[differs]) >= 0.5)
