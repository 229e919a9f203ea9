"""Tabulate a field's Laplace approximation at many values of its hubs."""

import functools
from typing import Any, NamedTuple

import numpy as np

from stereojax.core.threads import by_rows, joined
from stereojax.density.target import Target
from stereojax.fitting.field.precision import BLOCK, factorised, measure_precision
from stereojax.fitting.field.sparsity import Pattern, scheduled

_ROUNDS = 12  # of Newton's method
_LENGTHS = 4.0 ** -np.arange(5)  # of its step, which are tried in turn
_PAIRS = 4  # of opposite draws, whose scores are averaged
_SETTLED = 0.1  # nats that a further step would gain
_PROBE = 0.25  # of a draw, along which the scores show the trace of the curvature
_SKEW = 0.05  # the roughness that each coordinate of a field may add, as a small count does
_NEGLIGIBLE = 0.01  # a roughness, which costs one uniform try in twelve at worst


class Table(NamedTuple):
    """Each array has a row for each value of the hubs."""

    pattern: Pattern
    points: Any  # the hubs, and the field's mode given them
    sizes: Any  # each coordinate's scale given all others
    scales: Any  # and given its parents; zero for a hub
    coefficients: Any  # (row, chunk, link)
    directions: Any  # of the pattern's constraint, as in `Constraint`
    factors: Any  # (row, 1)
    log_marginal: Any  # of the hubs, up to a constant; -inf where the density is not finite
    shortfall: Any  # in nats, from the mode

    @property
    def log_volume(self) -> Any:
        return np.log(self.scales[:, self.pattern.order]).sum(axis=1) + np.log(self.factors[:, 0])

    @property
    def is_settled(self) -> Any:
        return self.shortfall < _SETTLED

    def rows(self, which: Any) -> "Table":
        return Table(self.pattern, *(each[which] for each in self[1:]))

    def put(self, which: Any, rows: "Table") -> None:
        for whole, part in zip(self[1:], rows[1:], strict=True):
            whole[which] = part

    def joined(self, other: "Table") -> "Table":
        return Table(self.pattern, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))

    def spread(self, normals: Any) -> Any:
        """Offsets from the modes, which have the Gaussians' law. One row may serve for all."""
        v = self.pattern.links.solve(self._coefficients, (self.scales * normals).T.copy()).T
        return v + self._shrinking(v, self.pattern.normal, self.directions)

    def whitened(self, scores: Any) -> Any:
        """The transpose of `spread`."""
        scores = scores + self._shrinking(scores, self.directions, self.pattern.normal)
        return (
            self.scales * self.pattern.links.solve_transposed(self._coefficients, scores.T.copy()).T
        )

    def _shrinking(self, v: Any, measure: Any, along: Any) -> Any:
        if self.pattern.normal is None:
            return 0
        return (self.factors - 1) * np.sum(v * measure, axis=1, keepdims=True) * along

    def _coefficients(self, chunk: int) -> Any:
        return self.coefficients[:, chunk].T.copy()


def tabulate(pattern: Pattern, target: Target, points: Any, sizes: Any) -> Table:
    """At the hubs of each point, starting from its field, whose scales are guessed as ``sizes``."""
    sizes = np.broadcast_to(sizes, points.shape)
    table, busy = _newton_step(pattern, target, points, sizes)
    for _ in range(_ROUNDS - 1):
        if not len(rows := np.flatnonzero(busy)):
            break
        new, busy[rows] = _newton_step(pattern, target, table.points[rows], table.sizes[rows])
        table.put(rows, new)
    return table


def at_the_means(target: Target, table: Table, generator: Any) -> Table:
    """One Newton step on each Gaussian's mean score, which skew makes other than zero.

    The log marginal becomes the variational bound. A Gaussian that reaches over a cliff has a
    useless one, far under Laplace's value, and stays as it was.
    """

    def averages(points: Any, num_pairs: int) -> list[Any]:
        moves = [table.spread(generator.choice([-1, 1], points.shape)) for _ in range(num_pairs)]
        found = [target(points + side * move) for move in moves for side in (1, -1)]
        return [sum(each) / len(found) for each in zip(*found, strict=True)]

    step = np.nan_to_num(table.whitened(averages(table.points, _PAIRS)[1]), posinf=0, neginf=0)
    points = table.points + table.spread(step / np.hypot(1, np.sqrt(np.mean(step**2, 1)))[:, None])
    logs = averages(points, 1)[0] + table.log_volume
    laplace = table.log_marginal - len(table.pattern.order) / 2
    is_moved = np.isfinite(logs) & (logs > laplace - 1 - _SKEW * len(table.pattern.order) / 2)
    return table._replace(
        points=np.where(is_moved[:, None], points, table.points),
        log_marginal=np.where(is_moved, logs, laplace),
    )


def pruned(table: Table, weights: Any, generator: Any) -> Table:
    """Without the weakest links, which together would hardly change the roughness.

    Each counts as in the row where it matters most, since a neck may need what the bulk does not.
    """
    children, parents = table.pattern.links.children.ravel(), table.pattern.links.parents.ravel()
    coefficients, real = table.coefficients.reshape(len(weights), -1), children != parents
    draws = (table.spread(generator.standard_normal(table.points.shape)) for _ in range(_PAIRS))
    variances, squares = np.mean([each**2 for each in draws], axis=0), np.zeros(real.sum())
    for row, weight in enumerate(weights):
        effects = coefficients[row, real] / table.scales[row, children[real]]
        squares = np.fmax(squares, weight * effects**2 * variances[row, parents[real]])
    ranking = np.argsort(squares)
    kept = np.sort(np.flatnonzero(real)[ranking[np.cumsum(squares[ranking]) > _NEGLIGIBLE]])
    links, places = scheduled(children[kept], parents[kept])
    found = np.zeros((len(weights), links.children.size))
    found[:, places] = coefficients[:, kept]
    found = found.reshape(len(weights), *links.children.shape)
    return table._replace(pattern=table.pattern._replace(links=links), coefficients=found)


def _measured(pattern: Pattern, target: Target, points: Any, scores: Any, sizes: Any) -> Table:
    """The Gaussians with the curvature at these points."""
    count = max(1, BLOCK // max(pattern.links.children.size, len(pattern.entries[0])))
    blocks = (
        (a[n : n + count] for a in (points, scores, sizes)) for n in range(0, len(points), count)
    )
    factorise = functools.partial(factorised, pattern)
    parts = [by_rows(factorise, measure_precision(pattern, target, *each)) for each in blocks]
    new, scales, coefficients = joined(parts)
    sizes, ones = np.where(new > 0, new, sizes), np.ones((len(points), 1))
    table = Table(pattern, points.copy(), sizes, scales, coefficients, 0 * ones, ones, None, None)
    if pattern.normal is None:
        return table
    loadings = table.whitened(np.tile(pattern.normal, (len(points), 1)))
    variances = np.sum(loadings**2, axis=1, keepdims=True)
    return table._replace(
        directions=table.spread(loadings) / variances, factors=(1 + variances) ** -0.5
    )


def _newton_step(pattern: Pattern, target: Target, points: Any, sizes: Any) -> tuple[Table, Any]:
    """Also say which rows need another, for their mode or for the curvature there."""
    logdensity, scores = target(points)
    first_scores, scores = scores, scores.copy()
    table = _measured(pattern, target, points, scores, sizes)
    step = np.nan_to_num(table.spread(table.whitened(scores)), posinf=0, neginf=0)
    is_left = np.isfinite(logdensity)
    for length in _LENGTHS:
        if len(rows := np.flatnonzero(is_left)):
            there = points[rows] + length * step[rows]
            heights, slopes = target(there)
            rose = (heights > logdensity[rows]) & np.isfinite(slopes).all(axis=1)
            rows = rows[rose]
            table.points[rows], logdensity[rows], scores[rows] = (
                there[rose],
                heights[rose],
                slopes[rose],
            )
            is_left[rows] = False
    shortfall = np.nan_to_num(np.sum(table.whitened(scores) ** 2, axis=1) / 2, nan=np.inf)
    logs = logdensity + np.minimum(shortfall, 1) + table.log_volume
    logs = np.where(np.isfinite(logs + shortfall), logs, -np.inf)
    # A step too short to matter for the mode can still change the volume of a large field.
    signs = np.random.default_rng(0).choice([-1, 1], points.shape[1])
    moves = table.spread(_PROBE * signs + 0 * points)
    probes: Any = np.vstack([points + moves, table.points + moves])
    before, after = np.split(target(probes)[1], 2)
    volume_error = np.sum(moves * (after - scores - before + first_scores), axis=1) / _PROBE**2 / 2
    is_busy = ((shortfall > _SETTLED) | (abs(volume_error) > 1)) & ~is_left & (logs > -np.inf)
    return table._replace(log_marginal=logs, shortfall=shortfall), is_busy
