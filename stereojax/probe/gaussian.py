"""The Gaussian that fits the density near a point. It runs on the host."""

import math
from typing import Any, NamedTuple

import numpy as np

from stereojax.core.threads import by_rows
from stereojax.density.target import Target
from stereojax.numerics.newton import NewtonStep, newton_step

_MOST_EVALUATIONS = 2001  # of a round; with more, the factorisation alone takes seconds
_MAX_ROUNDS = 8
_BUDGET = 4000  # evaluations, after which no round begins; a near Gaussian has settled by then
_GROWTH = 4.0  # the most that an axis grows in a round, so no probe lands far past what was seen
_ALONG_A_RIDGE = np.geomspace(1, 64, 12)  # standard deviations
_TAIL_DF = 20  # of the proposal, whose tails must not be lighter than the density's


class Gaussian(NamedTuple):
    """``centre + normals @ axes``. With fewer axes than coordinates it lies in a subspace."""

    centre: np.ndarray
    axes: np.ndarray  # (k, d); or (d,), for their lengths along the coordinates
    log_volume: float  # of the box that the axes span
    is_settled: bool = True  # false if Newton's method found no maximum here

    @classmethod
    def around(cls, centre: Any, sizes: Any) -> "Gaussian":
        """With these scales along the coordinates."""
        sizes = np.asarray(sizes, float)
        return cls(np.asarray(centre, float), sizes, np.log(sizes).sum())

    def stretched(self, factors: np.ndarray) -> "Gaussian":
        """Along each coordinate."""
        log_volume = self.log_volume + np.log(factors).sum()
        return self._replace(axes=self.axes * factors, log_volume=log_volume)

    def holding(self, column: int) -> "Gaussian":
        """One from `around`, with a coordinate held fixed."""
        axes = np.delete(np.diag(self.axes), column, axis=0)
        return Gaussian(self.centre, axes, self.log_volume - np.log(self.axes[column]))

    @property
    def spreads(self) -> np.ndarray:
        """Of the coordinates."""
        return self.axes if self.axes.ndim == 1 else np.linalg.norm(self.axes, axis=0)

    def along(self, normals: np.ndarray) -> np.ndarray:
        return normals * self.axes if self.axes.ndim == 1 else normals @ self.axes

    def _inverse(self) -> np.ndarray:
        if self.axes.ndim == 1:
            return 1 / self.axes
        try:
            return np.linalg.inv(self.axes)
        except np.linalg.LinAlgError:  # as in a subspace; this takes ten times as long
            return np.linalg.pinv(self.axes, rcond=0)

    def radii(self, offsets: np.ndarray) -> np.ndarray:
        """Of rows, in standard deviations."""
        return np.linalg.norm(self._replace(axes=self._inverse()).along(offsets), axis=-1)

    def is_resolved(self, dtype: np.dtype) -> bool:
        """Whether it is wider than the rounding in every direction.

        Deep in a funnel its points would round onto the ridge, and each weigh as much as the top.
        """
        gaps = np.spacing(np.abs(self.centre).astype(dtype))
        if not np.isfinite(self.axes).all():
            return False
        if self.axes.ndim == 1:
            return bool(np.all(self.axes > gaps))
        return bool(np.linalg.norm(gaps[:, None] * self._inverse()) < 1)

    def draw(self, generator: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points from a Student t of this shape, and their log densities."""
        size = len(self.axes)
        df = _TAIL_DF + 4 * size  # more would spread the radius wider than a Gaussian's shell
        z = generator.standard_normal((count, size))
        z /= np.sqrt(generator.chisquare(df, (count, 1)) / df)
        peak = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
        peak -= size / 2 * math.log(df * math.pi)
        fall = (df + size) / 2 * np.log1p(np.sum(z**2, axis=1) / df)
        return self.centre + self.along(z), peak - fall - self.log_volume


def can_fit_gaussian(dimension: int, score_cost: int) -> bool:
    """Whether that is affordable, when a score takes so many evaluations."""
    return 0 < (2 * dimension + 1) * score_cost <= _MOST_EVALUATIONS


def fit_gaussian(target: Target, guess: Gaussian) -> Gaussian:
    """By Newton's method. One that has not settled only makes a worse proposal."""
    return newton_path(target, guess)[-1]


def newton_path(target: Target, guess: Gaussian) -> list[Gaussian]:
    """The Gaussian with the curvature at each point on the way to a maximum, and then the end's."""
    found, path, cost = _unsettled(guess), [], 0
    for _ in range(_MAX_ROUNDS if (size := len(found.axes)) else 0):
        if (step := _measured(target, found)) is None:
            break
        path.append(found := _with_axes(found, step))
        tries = found.centre + step.offsets(_GROWTH**2 * size**0.5, [0, 1, 0.5, 0.25, 0.05])[0]
        heights, cost = np.nan_to_num(target(tries)[0], nan=-np.inf), cost + 2 * size + 6
        is_settled = bool(_has_settled(step) and heights.max() - heights[0] < 1)
        found = found._replace(centre=tries[heights.argmax()], is_settled=is_settled)
        if is_settled or cost > _BUDGET:
            break
    return [*path, found]


def extrapolated(target: Target, guess: Gaussian, reach: float) -> Gaussian:
    """The Gaussian with the slope and curvature at the guess's centre, which it never leaves.

    The curvature is measured over ``reach`` standard deviations.
    """
    sharper = target.through(lambda evaluate, x: tuple(each / reach**2 for each in evaluate(x)))
    factors = np.full(len(guess.centre), reach)
    found, move = _unsettled(guess).stretched(factors), 0
    for _ in range(min(_MAX_ROUNDS, _BUDGET // (2 * len(found.axes) + 1) + 1)):
        if (step := _measured(sharper, found)) is None:
            break
        found, move = _with_axes(found, step), step.move @ step.axes
        if _has_settled(step):
            break
    return found.stretched(1 / factors)._replace(centre=found.centre + move)


def along_the_ridge(fit: Gaussian, sizes: np.ndarray) -> np.ndarray:
    """Its centre, and points both ways along the axis that is longest in units of ``sizes``."""
    ridge = fit.axes[np.argmax(np.linalg.norm(fit.axes / sizes, axis=1))]
    return fit.centre + np.r_[0, _ALONG_A_RIDGE, -_ALONG_A_RIDGE][:, None] * ridge


def wider_place(target: Target, fit: Gaussian, sizes: np.ndarray) -> np.ndarray | None:
    """A point on its ridge with clearly more mass nearby, by the curvature there."""
    points = along_the_ridge(fit, sizes)
    nudge = fit.spreads * np.random.default_rng(0).choice([-1, 1], len(sizes))
    values, scores = target.scored(fit.spreads)(np.vstack([points, points + nudge]))
    here, beside = np.split(scores, 2)
    log_masses = values[: len(points)] - np.log(np.abs((beside - here) / nudge)).sum(axis=1) / 2
    best = np.argmax(np.where(np.isfinite(log_masses), log_masses, -np.inf))
    return points[best] if log_masses[best] > log_masses[0] + 1 else None


def _unsettled(guess: Gaussian) -> Gaussian:
    axes = np.diag(guess.axes) if guess.axes.ndim == 1 else guess.axes
    return guess._replace(axes=axes, is_settled=False)


def _measured(target: Target, at: Gaussian) -> NewtonStep | None:
    """With the curvature over one axis each way. None if the centre has no score."""
    centre, axes, size = at.centre, at.axes, len(at.axes)
    values, scores = target(np.vstack([centre, centre + axes, centre - axes]))
    slopes = by_rows(lambda rows: rows @ axes.T, scores)
    if not (is_usable := np.isfinite(values) & np.isfinite(slopes).all(axis=1))[0]:
        return None
    # At a wall, one side must do.
    slopes = np.where(is_usable[:, None], slopes, slopes[0])
    sides = is_usable[1:].reshape(2, size).sum(axis=0)
    bends = (slopes[1 + size :] - slopes[1 : 1 + size]) / np.maximum(sides, 1)[:, None]
    bends += np.diag(np.where(sides == 0, _GROWTH**2, 0))
    return newton_step(slopes[0], bends / 2 + bends.T / 2, axes, _widths)


def _with_axes(last: Gaussian, step: NewtonStep) -> Gaussian:
    return last._replace(axes=step.axes, log_volume=last.log_volume + np.log(step.widths).sum())


def _has_settled(step: NewtonStep) -> bool:
    return bool(np.abs(np.log(step.widths)).max() < 1)


def _widths(precisions: Any) -> Any:
    return np.maximum(np.abs(precisions), _GROWTH**-2) ** -0.5
