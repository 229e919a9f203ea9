"""The Gaussian that fits the density near a point. It runs on the host."""

import math
from typing import Any, NamedTuple

import numpy as np

from stereojax.density.target import Target
from stereojax.numerics.newton import newton_step

_MOST_EVALUATIONS = 2001  # of a round; with more, the factorisation alone takes seconds
_MAX_ROUNDS = 8
_BUDGET = 4000  # evaluations, after which no round begins; a near Gaussian has settled by then
_GROWTH = 4.0  # the most that an axis grows in a round, so no probe lands far past what was seen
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
    """Newton's method, with the curvature over one axis each way.

    A fit that has not settled is returned as it is: it only makes a worse proposal.
    """
    (centre, axes, log_volume, _), size, cost, is_settled = guess, len(guess.axes), 0, False
    axes = np.diag(axes) if axes.ndim == 1 else axes
    for _ in range(_MAX_ROUNDS if size else 0):
        values, scores = target(np.vstack([centre, centre + axes, centre - axes]))
        slopes, cost = scores @ axes.T, cost + len(values)
        is_usable = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
        if not is_usable[0]:
            break
        # At a wall, one side must do.
        slopes = np.where(is_usable[:, None], slopes, slopes[0])
        sides = is_usable[1:].reshape(2, size).sum(axis=0)
        bends = (slopes[1 + size :] - slopes[1 : 1 + size]) / np.maximum(sides, 1)[:, None]
        bends += np.diag(np.where(sides == 0, _GROWTH**2, 0))
        step = newton_step(slopes[0], bends / 2 + bends.T / 2, axes, _widths)
        axes, log_volume = step.axes, log_volume + np.log(step.widths).sum()
        tries = centre + step.offsets(_GROWTH**2 * size**0.5, [0, 1, 0.5, 0.25, 0.05])[0]
        heights, cost = np.nan_to_num(target(tries)[0], nan=-np.inf), cost + len(tries)
        centre, rise = tries[heights.argmax()], heights.max() - heights[0]
        is_settled = bool(np.abs(np.log(step.widths)).max() < 1 and rise < 1)
        if is_settled or cost > _BUDGET:
            break
    return Gaussian(centre, axes, log_volume, is_settled)


def _widths(precisions: Any) -> Any:
    return np.maximum(np.abs(precisions), _GROWTH**-2) ** -0.5
