"""Find the bulk of a field's hubs, by Newton's method on their marginal.

The field is integrated out by Laplace's approximation for each value of the hubs. A quadratic
through those values gives the hubs a Gaussian, from which the next values are drawn.
"""

from typing import Any, NamedTuple

import numpy as np

from stereojax.fitting.cloud import Evaluate
from stereojax.fitting.hubs import MAX_HUBS, find_more, find_scales
from stereojax.fitting.sparsity import Pattern, find_couplings, make_pattern
from stereojax.fitting.table import Table, tabulate

_MAX_ROUNDS = 12  # a spread can grow by half a million in them
_GROWTH = 3.0  # of the hubs' spread in a round
_LENGTHS = 6  # of a step that are tried, each half of the last
_OUTLIER = 3.0  # nats from the quadratic, at which a value has half its weight


class Approximation(NamedTuple):
    pattern: Pattern
    centre: Table  # one row, at the hubs' mean
    axes: Any  # (k, d): of the hubs' Gaussian, with the field's mode following them

    def points(self, normals: Any) -> Any:
        return self.centre.points + normals @ self.axes

    def tabulate(self, evaluate: Evaluate, points: Any) -> Table:
        return tabulate(self.pattern, evaluate, points, self.centre.sizes)


def approximate(evaluate: Evaluate, point: Any, sizes: Any, generator: Any) -> Approximation | None:
    """From a point where the scales are ``sizes``. None if there is no field."""
    point = point + sizes * generator.standard_normal(len(point))  # nothing cancels by symmetry
    hubs = find_scales(evaluate, point, sizes, generator)
    if len(hubs) > MAX_HUBS or (couplings := find_couplings(evaluate, point, sizes)) is None:
        return None
    found = _given(hubs, couplings, evaluate, point[None], sizes)
    reach, is_settled = _GROWTH**2, False
    for _ in range(_MAX_ROUNDS):
        if found is None:
            break
        # What bends the field at one place may be hidden at another.
        if more := find_more(evaluate, found.centre, generator):
            hubs, (_, points, sizes, *_), last = hubs + more, found.centre, found
            if found := _given(hubs, couplings, evaluate, points, sizes[0]):
                found.axes[: len(last.axes)] = last.axes * (found.centre.scales > 0)
                found.axes[: len(last.axes), last.pattern.hubs] = last.axes[:, last.pattern.hubs]
        elif is_settled or not hubs:
            break
        if found:
            found, reach, is_settled = _newton_step(found, evaluate, reach, generator)
    return found if hubs else None


def _given(hubs: list[int], couplings: Any, evaluate: Evaluate, points: Any, sizes: Any) -> Any:
    """An approximation at one point, whose hubs spread only as far as a fixed field lets them."""
    if (pattern := make_pattern(couplings, hubs)) is None:
        return None
    centre = tabulate(pattern, evaluate, points, sizes)
    axes = sizes * (np.array(hubs)[:, None] == np.arange(len(sizes)))
    return Approximation(pattern, centre, axes) if centre.log_marginal[0] > -np.inf else None


def _newton_step(
    last: Approximation, evaluate: Evaluate, reach: float, generator: Any
) -> tuple[Approximation | None, float, bool]:
    """The step is at most ``reach`` spreads. Also the next one's limit, and whether it is needed."""
    count = len(last.axes)
    normals = generator.standard_normal((4 + (count + 1) * (count + 2) // 2, count))
    normals = np.concatenate([normals, -normals])
    table = last.tabulate(evaluate, last.points(normals))
    if (is_finite := table.log_marginal > -np.inf).mean() < 3 / 4:
        return last._replace(axes=last.axes / _GROWTH), reach, False
    normals, table = normals[is_finite], table.rows(is_finite)
    slope, precision = _quadratic(normals, table.log_marginal)
    precisions, turn = np.linalg.eigh(precision)
    widths = np.clip(precisions, _GROWTH**-2, _GROWTH**2) ** -0.5
    design = np.insert(normals, 0, 1, axis=1)
    axes = (turn * widths).T @ np.linalg.lstsq(design, table.points)[0][1:]
    step = slope @ turn * widths  # in the new spreads
    length = np.linalg.norm(step) + 1e-300
    lengths = min(length, reach) * 0.5 ** np.arange(_LENGTHS if length > 1 else 1)
    tries = last.tabulate(evaluate, last.centre.points + np.outer(lengths, step / length @ axes))
    best = int(tries.log_marginal.argmax())
    if tries.log_marginal[best] == -np.inf:
        return None, reach, False
    is_settled = bool(np.all(abs(step) < 1) and np.all(np.maximum(widths, 1 / widths) < 1.5))
    found = Approximation(last.pattern, tries.rows([best]), axes)
    return found, _GROWTH * max(lengths[best], _GROWTH), is_settled


def _quadratic(points: Any, values: Any) -> tuple[Any, Any]:
    """The slope at zero and minus the Hessian of a robust fit."""
    count = points.shape[1]
    first, second = np.triu_indices(count)
    design = np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])
    errors = values - np.median(values)
    for _ in range(4):
        roots = 1 / np.hypot(errors, _OUTLIER + np.median(abs(errors)))
        found = np.linalg.lstsq(design * roots[:, None], values * roots)[0]
        errors = values - design @ found
    upper = np.zeros((count, count))
    upper[first, second] = found[1 + count :]
    return found[1 : 1 + count], -upper - upper.T
