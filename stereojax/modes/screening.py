"""Tell from one evaluation which points lead to a known mode, so that only the others are climbed.

Whatever its tails, an elliptical mode's scores point straight at it once it is whitened.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stereojax.core.threads import by_rows
from stereojax.density.cloud import Cloud
from stereojax.geometry.scale import DenseScale, DiagonalScale
from stereojax.geometry.sphere import dot
from stereojax.modes.scatter import Spread
from stereojax.modes.scope import Scope
from stereojax.numerics import affine
from stereojax.probe.landscape import Landscape, LocalMaximum

# Cosines between a score and the way to a mode: for a point that needs no climb; and for one that
# a mode which is not elliptical might still explain.
_AT_A_MODE, _TOWARD_A_MODE = 0.95, 0.5
_SHOWN = 0.5  # of a basin, since its far side may point at a known mode too


class Screened(NamedTuple):
    """The points that no known mode explains."""

    positions: Any
    logdensity: Any
    cosines: Any  # for the nearest mode
    best_cosines: Any  # for any
    is_even: Any
    num_even: int  # of all the points, explained or not

    def joined(self, other: "Screened") -> "Screened":
        arrays: Any = map(np.concatenate, zip(self[:-1], other[:-1], strict=True))
        return Screened(*arrays, self.num_even + other.num_even)  # type: ignore[call-arg]

    def followed(self, climbed: Any) -> float:
        """As many blind climbs would show a basin as surely as the screen and these rows do."""
        count, left = self.is_even[climbed].sum(), self.is_even.sum()
        return max(_SHOWN * self.num_even * (count / left if left else 1), count)


def whitening(draws: Cloud) -> tuple[Any, Any]:
    """A mode's centre and scale, on the scale of the positions."""
    is_small = draws.draws.shape[1] <= affine.MAX_DENSE_DIMENSION
    return affine.fit_affine("auto", draws, is_small)


def maximum_whitening(landscape: Landscape, maximum: LocalMaximum) -> tuple[Any, Any]:
    """The same for a mode that has no draws yet."""
    centre, axes = maximum.gaussian.centre, maximum.gaussian.axes
    matrix = (
        (landscape.positions(centre + axes / 2) - landscape.positions(centre - axes / 2))
        .astype(float)
        .T
    )
    if axes.ndim == 1:
        return landscape.positions(centre), DiagonalScale(matrix)
    parts: Any = matrix, np.linalg.pinv(matrix), np.linalg.slogdet(matrix)[1]
    return landscape.positions(centre), DenseScale(*parts)


def screen(scope: Scope, spread: Spread, shapes: Sequence[tuple[Any, Any]]) -> Screened:
    """``shapes`` has the `whitening` of each mode."""
    target, x = scope.landscape.target, spread.positions
    logdensity, scores = target(x)

    def compared(x: Any, scores: Any) -> tuple[Any, Any]:
        distances, cosines = np.zeros((2, len(x), len(shapes)))
        for number, (centre, scale) in enumerate(shapes):
            inward, uphill = scale.solve(centre - x), scale.transpose(scores)
            distances[:, number] = distance = np.sqrt(dot(inward, inward))
            cosines[:, number] = dot(inward, uphill) / distance / np.sqrt(dot(uphill, uphill))
        return distances.argmin(axis=1), np.nan_to_num(cosines, nan=1, posinf=1, neginf=1)

    nearest, cosines = by_rows(compared, x, scores)
    own, best = cosines[np.arange(len(x)), nearest], cosines.max(axis=1)
    is_open = np.isfinite(logdensity)
    if scope.has_gradient:
        # With several modes, one may lie on the way to another by chance.
        is_open &= (own < _AT_A_MODE) & (1 - best > (1 - _AT_A_MODE) / len(shapes) ** 2)
    elif is_open.any():  # each climb is costly, so only a fall toward the nearest mode earns one
        rows, centres = np.flatnonzero(is_open), np.array([centre for centre, _ in shapes])
        nearer = x[rows] + (centres[nearest[rows]] - x[rows]) / 20
        is_open[rows] = target(nearer.astype(x.dtype))[0] < logdensity[rows] - 0.1
        own = best = np.zeros(len(x))
    fields = x, logdensity, own, best, spread.is_even
    return Screened(*(each[is_open] for each in fields), spread.is_even.sum())  # type: ignore[call-arg]


def choose(scope: Scope, screened: Screened, count: int) -> Any:
    """The rows to climb.

    The choice alternates among the highest points whose scores point well away from the nearest
    mode, those whose scores point least at any, and any.
    """
    highest = np.argsort(-screened.logdensity)
    if not scope.has_gradient:
        return highest[:count]
    ranks = np.full(len(highest), np.inf)
    orders = (
        highest[screened.cosines[highest] < _TOWARD_A_MODE],
        np.argsort(screened.best_cosines),
        scope.landscape.generator.permutation(len(highest)),
    )
    for order, stride in zip(orders, (2, 4, 4), strict=True):
        ranks[order] = np.minimum(ranks[order], stride * np.arange(len(order)))
    return np.argsort(ranks, kind="stable")[:count]
