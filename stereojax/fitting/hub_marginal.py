"""Find the bulk of a field's hubs, by Newton's method on their marginal.

The field is integrated out by Laplace's approximation for each value of the hubs. A quadratic
through those values gives the hubs a Gaussian, from which the next values are drawn.
"""

from typing import Any, NamedTuple

import numpy as np

from stereojax.fitting.cloud import Evaluate
from stereojax.fitting.hubs import find_more, find_scales, is_gaussian, most_hubs
from stereojax.fitting.quantiles import spread
from stereojax.fitting.sparsity import Couplings, Pattern, find_couplings, make_pattern
from stereojax.fitting.table import Table, at_the_means, tabulate

MAX_DIMENSION = 2**15  # finding the couplings takes a time of order d²
_MAX_ROUNDS = 16  # of which a far start takes half
_PATIENCE = 4  # rounds without a rise, in which the spreads can still grow enough
_GROWTH = 3.0  # of the hubs' spread in a round
_DRAWS = 64  # that show a roughness to about a third
_SKEW = 0.05  # the roughness that each coordinate of a field may add, as a small count does
_SPARE = 3  # hubs that may be taken by mistake, while the true ones are still loose
_REACH = 8.0  # of a step, in spreads; or in last steps, if those are longer
_LENGTHS = 6  # of a step that are tried, each half of the last
_OUTLIER = 3.0  # nats from the quadratic, at which a value has half its weight


class Approximation(NamedTuple):
    pattern: Pattern
    centre: Table  # one row, at the hubs' mean
    axes: Any  # (k, d): of the hubs' Gaussian, with the field's mode following them

    def points(self, normals: Any) -> Any:
        return self.centre.points + normals @ self.axes

    def roughness(self, evaluate: Evaluate, generator: Any, holds_hubs: bool) -> float:
        """The variance of the log density over that of this one Gaussian."""
        normals = generator.standard_normal((_DRAWS, self.centre.points.size))
        normals[:, self.pattern.hubs] *= not holds_hubs
        points = at_the_means(evaluate, self.centre, generator).points + self.centre.spread(normals)
        points += normals[:, self.pattern.hubs] @ self.axes
        logs = evaluate(points)[0] + np.sum(normals**2, axis=1) / 2
        return float(spread(logs[:, None])[0] ** 2)

    def tabulate(self, evaluate: Evaluate, points: Any) -> Table:
        return tabulate(self.pattern, evaluate, points, self.centre.sizes)


def approximate(
    evaluate: Evaluate, point: Any, sizes: Any, start: Any, generator: Any
) -> Approximation | None:
    """From a point where the scales are ``sizes``, to which a climb from ``start`` has led.

    The start has the density's own precision. None if there is no field, or if it stays far from
    Gaussian given its hubs.
    """
    point = point + sizes * generator.standard_normal(len(point))  # nothing cancels by symmetry
    if len(point) > MAX_DIMENSION or is_gaussian(evaluate, point, sizes, generator):
        return None
    if (couplings := find_couplings(evaluate, point, sizes, start.dtype)) is None:
        return None
    if (
        hubs := find_scales(evaluate, point, sizes, couplings.graph.sum(axis=1), generator)
    ) is None:
        return None
    # A climb in all coordinates takes the hubs too far, since it knows nothing of volume.
    path = np.linspace(point, start.astype(float), _LENGTHS if hubs else 1)
    if (found := _given(hubs, couplings, evaluate, path, sizes)) is None:
        return None
    found, fair = _released(found, couplings, evaluate, generator), 1 + _SKEW * len(point)
    reach, is_settled, is_far, roughness = _REACH, False, True, np.inf
    heights = [-np.inf] * _PATIENCE
    for _ in range(_MAX_ROUNDS):
        # What bends the field at one place may be hidden at another.
        last, found = found, _completed(found, couplings, evaluate, generator)
        if not found or not found.pattern.hubs:
            return None
        before, roughness = roughness, found.roughness(evaluate, generator, True)
        heights = (
            [*heights, found.centre.log_marginal[0]] if found is last else [-np.inf] * _PATIENCE
        )
        # No Gaussian settles on a curved marginal, which is left to the windows.
        is_settled |= heights[-1] < heights[-_PATIENCE] + len(found.axes) / 2
        if (is_settled and found is last) or not (is_far or roughness < max(fair, before)):
            break
        found, length, is_settled = _newton_step(found, evaluate, reach, generator)
        is_far, reach = length > min(reach / 2, 1 + roughness**0.5), _REACH * max(length, 1)
    return found if roughness < fair else None


def _completed(
    last: Approximation, couplings: Couplings, evaluate: Evaluate, generator: Any
) -> Any:
    """With the hubs that its field lacks. None if they are too many."""
    found: Any = last
    most = most_hubs(last.centre.points.size)
    while more := find_more(evaluate, found.centre, generator):
        hubs = found.pattern.hubs + more
        if len(hubs) > most + _SPARE or not (found := _changed(found, hubs, couplings, evaluate)):
            return None
    found = found if found is last else _released(found, couplings, evaluate, generator)
    return found if len(found.pattern.hubs) <= most else None


def _released(
    found: Approximation, couplings: Couplings, evaluate: Evaluate, generator: Any
) -> Approximation:
    """Without the hubs that the others make needless."""
    for hub in found.pattern.hubs:
        fewer = _changed(
            found, [each for each in found.pattern.hubs if each != hub], couplings, evaluate
        )
        if (
            fewer
            and fewer.centre.is_settled[0]
            and not find_more(evaluate, fewer.centre, generator, hub)
        ):
            found = fewer
    return found


def _changed(last: Approximation, hubs: list[int], couplings: Couplings, evaluate: Evaluate) -> Any:
    """With other hubs. Those that stay keep their order, and their axes."""
    if found := _given(hubs, couplings, evaluate, last.centre.points, last.centre.sizes[0]):
        kept = last.axes[np.isin(last.pattern.hubs, hubs)]
        kept[:, hubs[len(kept) :]] = 0
        found.axes[: len(kept)] = kept
    return found


def _given(
    hubs: list[int], couplings: Couplings, evaluate: Evaluate, points: Any, sizes: Any
) -> Any:
    """At the best of some points. The hubs spread only as far as a fixed field lets them."""
    if (pattern := make_pattern(couplings, hubs)) is None:
        return None
    table = tabulate(pattern, evaluate, points, sizes)
    centre = table.rows([table.log_marginal.argmax()])
    axes = sizes * (np.array(hubs)[:, None] == np.arange(len(sizes)))
    return Approximation(pattern, centre, axes) if centre.log_marginal[0] > -np.inf else None


def _newton_step(
    last: Approximation, evaluate: Evaluate, reach: float, generator: Any
) -> tuple[Approximation, float, bool]:
    """The step is at most ``reach`` spreads. Also its length, and whether it is the last."""
    count = len(last.axes)
    normals = generator.standard_normal((16 + count * (count + 1) // 2, count))
    normals = np.concatenate([normals, -normals])
    table = last.tabulate(evaluate, last.points(normals))
    if (is_finite := table.log_marginal > -np.inf).mean() < 3 / 4:
        return last._replace(axes=last.axes / _GROWTH), 0, False
    normals, table = normals[is_finite], table.rows(is_finite)
    slope, precision = _quadratic(normals, table.log_marginal)
    precisions, turn = np.linalg.eigh(precision)
    widths = np.clip(precisions, _GROWTH**-2, _GROWTH**2) ** -0.5
    widths **= np.clip(abs(np.log(widths)), 0.5, 1)  # a small change is half noise
    design = np.insert(normals, 0, 1, axis=1)
    axes = (turn * widths).T @ np.linalg.lstsq(design, table.points)[0][1:]
    step = slope @ turn / np.maximum(precisions, widths**-2) / widths  # in the new spreads
    length = np.linalg.norm(step) + 1e-300
    lengths = min(length, reach) * np.append(0.5 ** np.arange(_LENGTHS), 0)
    tries = last.tabulate(evaluate, last.centre.points + np.outer(lengths, step / length @ axes))
    # A skewed marginal's mean is not its mode, so a short step may lose a little.
    best = int(np.argmax(tries.log_marginal + np.minimum(lengths * count**0.5, count)))
    # They are made triangular, so that any hub can be left out with its axis.
    axes = np.linalg.qr(axes[:, last.pattern.hubs])[0].T @ axes
    is_settled = bool(np.mean(step**2 + (np.log(widths) / np.log(1.5)) ** 2) < 1 / 2)
    found = Approximation(last.pattern, tries.rows([best]), axes)
    return found, lengths[best], is_settled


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
