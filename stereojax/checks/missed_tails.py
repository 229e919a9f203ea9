"""Notice a tail that the chains do not enter, such as a funnel's neck, whatever their kernel.

Toward such a tail the density on the sphere rises. There one coordinate's marginal is computed
without the chains: at each of a row of values, by importance sampling from the Gaussian that fits
the other coordinates. It follows the mass on past the last draw, and says how many belong there.
Where no Gaussian fits, the outer draws themselves are shifted outward. That sees less far.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import LEAST_SHARE, SHORTFALL, Subsample
from stereojax.core.blas import host_numerics
from stereojax.geometry.conditional import Conditional
from stereojax.geometry.field import Field
from stereojax.geometry.layer import Layer, preimage_of
from stereojax.probe.gaussian import Gaussian, can_fit_gaussian, fit_gaussian
from stereojax.probe.mass import importance_sampling

_EDGE = 0.02  # of the draws, at one end of a coordinate
_RISE = 0.2  # nats on the sphere, under which a kernel has no reason to shun an edge
_FOLLOWED = 2  # edges
_MAX_LEVELS, _WEIGHTS = 16, 128
_BAND = 3  # levels among the draws, which set the marginal's scale
_LEAST_EFFICIENCY = 0.3  # of the importance sampling there
_GOOD_EFFICIENCY = 0.5  # with which the last level's Gaussian serves for the next
_OUTER = 0.1  # of the draws are shifted
_SHIFTS = (1, 1 / 2, 1 / 4)  # of their range; a long shift reaches more, with less even weights


def missed_tails(seen: Subsample) -> Iterator[Finding]:
    edges = _rising_edges(seen) if seen.can_show_tails else []
    tails = {edge: _measured(seen, *edge) for edge in edges}
    # The others are Gaussian given a neck's own scale, so an edge that was measured names it best.
    for column, side in sorted(edges, key=lambda edge: tails[edge] is None):
        if (tail := tails[column, side]) is None:
            amount, shares = "at least", _shifted_outward(seen, column, side)
        else:
            amount, shares = "about", _worst_shortfall(*tail)
        if shares:
            yield Finding(
                Kind.NARROW_REGION,
                f"The chains miss a narrow region, such as a funnel's neck, where "
                f"{seen.problem.names[column]} is {'high' if side > 0 else 'low'}: {amount} "
                f"{shares[0]:.1%} of the mass lies there, but {shares[1]:.1%} of the "
                "draws. Try another seed or a larger num_warmup, or reparameterise.",
            )
            return


def _worst_shortfall(expected: np.ndarray, found: np.ndarray) -> tuple[float, float] | None:
    if not (is_short := found < expected / SHORTFALL).any():
        return None
    worst = np.where(is_short, expected - found, 0).argmax()
    return expected[worst], found[worst]


def _shifted_outward(seen: Subsample, column: int, side: int) -> tuple[float, float] | None:
    """The shares of the mass and of the draws, where the draws end and the density does not.

    The ratio of the densities after and before a shift is an importance weight, whatever the law.
    """
    w = seen.unbounded
    sign = _direction(seen, w, column, side)
    first, last = np.quantile(values := sign * w[:, column], [1 - _OUTER, 0.99])
    before = seen.unbounded_logdensity(outer := w[values >= first])
    for shift in _SHIFTS:
        moved = outer.copy()
        moved[:, column] += sign * shift * (last - first)
        masses = np.nan_to_num(np.exp(seen.unbounded_logdensity(moved) - before), posinf=0) / len(w)
        if short := seen.shortfall(values, sign * moved[:, column], masses, first):
            return short.expected, short.found
    return None


def _direction(seen: Subsample, w: np.ndarray, column: int, side: int) -> int:
    """The side of a coordinate, inside layers that may turn it round."""
    return side * (1 if np.corrcoef(w[:, column], seen.x[:, column])[0, 1] > 0 else -1)


@host_numerics()
def is_entered(seen: Subsample, values: np.ndarray) -> bool:
    """Whether a quantity's upper tail is shown to have its draws, given its value at each position.

    That can be shown only if it rises or falls with one coordinate.
    """
    rows = np.linspace(0, len(values) - 1, 64).astype(int)
    steps = np.diff(seen.x[rows[np.argsort(values[rows])]], axis=0)
    for side in (1, -1):
        for column in np.flatnonzero(np.all(side * steps >= 0, axis=0))[:1]:
            tail = _measured(seen, column, side)
            return tail is not None and bool(np.all(tail[1] > tail[0] / SHORTFALL**0.5))
    return False


def _measured(seen: Subsample, column: Any, side: int) -> tuple[np.ndarray, np.ndarray] | None:
    """`_tail_shares` at one end of a coordinate, as far out as the draws can be held to them."""
    problem, x, least = seen.problem, seen.x, seen.least_share
    if not seen.can_show_tails or not can_fit_gaussian(x.shape[1], problem.score_cost):
        return None
    # With several scales the others are near Gaussian only inside the layer that they set.
    plain, learned = problem.outer_layers, seen.projection.layers
    inner = [
        (each, *plain)
        for each in learned
        if isinstance(each, Conditional) or (isinstance(each, Field) and column in each.hubs)
    ]
    for layers in *inner, plain:
        w = np.asarray(preimage_of(layers, x), float)
        sign = _direction(seen, w, column, side)
        if (tail := _tail_shares(seen, layers, w, column, sign)) is not None:
            return tail[0][tail[0] >= least], tail[1][tail[0] >= least]
    return None


def _rising_edges(seen: Subsample) -> list[tuple[int, int]]:
    """The columns and sides at which the draws are highest on the sphere."""
    count = max(int(_EDGE * len(seen.x)), 8)
    order = np.argpartition(seen.x, [count, -count], axis=0)
    heights = seen.heights - np.median(seen.heights)
    rises = np.stack([heights[order[:count]].mean(axis=0), heights[order[-count:]].mean(axis=0)])
    if (bounds := seen.problem.bounds) is not None:
        rises[:, bounds.is_periodic] = 0
    ends, columns = np.unravel_index(np.argsort(-rises, axis=None)[:_FOLLOWED], rises.shape)
    pairs = zip(ends, columns, strict=True)
    by_chance = np.std(heights[np.isfinite(heights)]) * np.sqrt(2 * np.log(rises.size) / count)
    least = max(_RISE, by_chance)
    return [(column, 2 * end - 1) for end, column in pairs if rises[end, column] > least]


def _tail_shares(
    seen: Subsample, layers: Sequence[Layer], w: np.ndarray, column: int, sign: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The shares of the mass and of the draws beyond a row of values; ``None`` if unknown."""
    values = sign * w[:, column]
    first, last = np.quantile(values, [0.75, 0.97])
    strides = (last - first) / _BAND * 1.2 ** np.maximum(np.arange(_MAX_LEVELS - 1) - _BAND, 0)
    levels = first + np.cumsum([0, *strides])
    if not last > first or len(logs := _marginal(seen, layers, w, column, sign * levels)) <= _BAND:
        return None
    grid = np.interp(np.arange(16 * len(logs) - 15) / 16, np.arange(len(levels)), levels)
    density = np.exp(np.interp(grid, levels[: len(logs)], logs - logs.max()))
    beyond = np.cumsum((np.diff(grid) * (density[1:] + density[:-1]) / 2)[::-1])[::-1]
    found, band = np.mean(values > grid[:-1, None], axis=1), 16 * (_BAND - 1)
    expected = beyond * (found[0] - found[band]) / (beyond[0] - beyond[band])
    return (expected / max(1 + expected[0] - found[0], 1))[band:], found[band:]


def _marginal(
    seen: Subsample, layers: Sequence[Layer], w: np.ndarray, column: int, levels: np.ndarray
) -> np.ndarray:
    """A coordinate's log marginal at the levels, for as long as it is known and matters."""
    plain, generator = seen.target.inside(layers), np.random.default_rng(0)
    near: Any = w[np.argsort(np.abs(w[:, column] - levels[0]))[:16]]
    spread = np.subtract(*np.quantile(w, [0.75, 0.25], axis=0))
    steepness = np.abs(plain.scored(spread)(near)[1]).mean(axis=0)
    sizes = 1 / (np.nan_to_num(steepness) + 1 / spread)
    scored, guess = plain.scored(sizes), Gaussian.around(near[0], sizes)
    fit, logs, centres = guess.holding(column), list[float](), list[np.ndarray]()

    def weighed(fit: Gaussian) -> tuple[float, float]:
        points, log_proposal = fit.draw(generator, _WEIGHTS)
        return importance_sampling(plain(points)[0] - log_proposal)

    for level in levels:
        tries = np.array([fit.centre] * 2)
        if len(centres) > 1:  # a ridge goes on as it went
            slope = (centres[-1] - centres[-2]) / (centres[-1] - centres[-2])[column]
            tries[1] += slope * (level - fit.centre[column])
        tries[:, column] = level
        centre = tries[np.nan_to_num(plain(tries)[0], nan=-np.inf).argmax()]
        fit = fit._replace(centre=centre)
        log, efficiency = weighed(fit) if logs else (0, 0)
        if efficiency < _GOOD_EFFICIENCY:
            log, efficiency = weighed(fit := fit_gaussian(scored, fit))
        if not np.isfinite(log) or (len(logs) < _BAND and efficiency < _LEAST_EFFICIENCY):
            break
        logs, centres = [*logs, log], [*centres, fit.centre]
        if log < logs[0] + np.log(LEAST_SHARE / 2):
            break
    return np.array(logs)
