"""Find the bulk of a field's hubs, by Newton's method on their marginal.

The field is integrated out by Laplace's approximation for each value of the hubs. A quadratic
through those values gives the hubs a Gaussian, from which the next values are drawn.
"""

from typing import Any, NamedTuple

import numpy as np

from stereojax.density.target import Target
from stereojax.fitting.field.sparsity import Pattern
from stereojax.fitting.field.table import Table, at_the_means, tabulate
from stereojax.numerics.newton import newton_step
from stereojax.numerics.quantiles import spread

_GROWTH = 3.0  # of the hubs' spread in a round
_DRAWS = 64  # that show a roughness to about a third
_LENGTHS = 6  # of a step that are tried, each half of the last
_OUTLIER = 3.0  # nats from the quadratic, at which a value has half its weight


class Approximation(NamedTuple):
    pattern: Pattern
    centre: Table  # one row, at the hubs' mean
    axes: Any  # (k, d): of the hubs' Gaussian, with the field's mode following them

    def points(self, normals: Any) -> Any:
        return self.centre.points + normals @ self.axes

    def roughness(self, target: Target, generator: Any, holds_hubs: bool) -> float:
        """The variance of the log density over that of this one Gaussian."""
        normals = generator.standard_normal((_DRAWS, self.centre.points.size))
        normals[:, self.pattern.hubs] *= not holds_hubs
        points = at_the_means(target, self.centre, generator).points + self.centre.spread(normals)
        points += normals[:, self.pattern.hubs] @ self.axes
        logs = target(points)[0] + np.sum(normals**2, axis=1) / 2
        return float(spread(logs[:, None])[0] ** 2)

    def tabulate(self, target: Target, points: Any) -> Table:
        return tabulate(self.pattern, target, points, self.centre.sizes)


def toward_the_bulk(
    last: Approximation, target: Target, reach: float, generator: Any
) -> tuple[Approximation, float, bool]:
    """One step, of at most ``reach`` spreads. Also its length, and whether it is the last."""
    count, last = len(last.axes), _narrowed(last, target)
    normals = generator.standard_normal((16 + count * (count + 1) // 2, count))
    normals = np.concatenate([normals, -normals])
    table = last.tabulate(target, last.points(normals))
    if (is_finite := table.log_marginal > -np.inf).mean() < 3 / 4:
        return last._replace(axes=last.axes / _GROWTH), 0, False
    normals, table = normals[is_finite], table.rows(is_finite)
    following = np.linalg.lstsq(np.insert(normals, 0, 1, axis=1), table.points)[0][1:]
    step = newton_step(*_quadratic(normals, table.log_marginal), following, _widths)
    offsets, lengths = step.offsets(reach, np.append(0.5 ** np.arange(_LENGTHS), 0))
    tries, (axes, widths, move) = last.tabulate(target, last.centre.points + offsets), step
    # A skewed marginal's mean is not its mode, so a short step may lose a little.
    best = int(np.argmax(tries.log_marginal + np.minimum(lengths * count**0.5, count)))
    # They are made triangular, so that any hub can be left out with its axis.
    axes = np.linalg.qr(axes[:, last.pattern.hubs])[0].T @ axes
    # A step of half a spread is about how far a skewed marginal's mean lies from its mode.
    is_settled = bool(np.mean(move**2 + (np.log(widths) / np.log(1.5)) ** 2) < 1 / 4)
    found = Approximation(last.pattern, tries.rows([best]), axes)
    return found, lengths[best], is_settled


def _widths(precisions: Any) -> Any:
    widths = np.clip(precisions, _GROWTH**-2, _GROWTH**2) ** -0.5
    return widths ** np.clip(abs(np.log(widths)), 0.5, 1)  # a small change is half noise


def _narrowed(last: Approximation, target: Target) -> Approximation:
    """Where the marginal is nearly linear, its curvature may give an axis that is far too long."""
    axes, rows = last.axes.copy(), np.arange(len(last.axes))
    for _ in range(_LENGTHS):
        ends = last.tabulate(target, last.centre.points + np.vstack([axes[rows], -axes[rows]]))
        bends = 2 * last.centre.log_marginal - ends.log_marginal.reshape(2, -1).sum(axis=0)
        if not len(rows := rows[bends > _GROWTH**2]):
            break
        axes[rows] /= _GROWTH
    return last._replace(axes=axes)


def _quadratic(points: Any, values: Any) -> tuple[Any, Any]:
    """The slope at zero and minus the Hessian of a robust fit.

    Its cross terms are shrunk, the more as they are many, or their noise would swamp the rest.
    """
    count = points.shape[1]
    first, second = np.triu_indices(count)
    design = np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])
    values = errors = values - np.median(values)
    ridge = np.diag(np.r_[np.zeros(1 + count), first < second] * count**2 / 8 + 1e-9)
    for _ in range(4):
        weighted = design.T / (1 + (errors / (_OUTLIER + np.median(abs(errors)))) ** 2)
        found = np.linalg.solve(weighted @ design + ridge, weighted @ values)
        errors = values - design @ found
    upper = np.zeros((count, count))
    upper[first, second] = found[1 + count :]
    return found[1 : 1 + count], -upper - upper.T
