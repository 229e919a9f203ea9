"""Spread points over all that the user has said is possible."""

from typing import Any, NamedTuple

import numpy as np

from stereojax.modes.queue import Search
from stereojax.modes.scope import Scope

# A solver or outside code may hang or raise far out, and a generous bound says little of the mass.
# So most points stay within so many times a coordinate's size; a few go as many times farther.
_REACH, _FARTHER = 100, 1 / 32
# Of 32 draws, moved so many times as far from their centre, one is likely to pass halfway to a like
# mode that is ten spreads away in any direction.
_SCATTER = 4
# Without two bounds, code that may fail is asked within twice a coordinate's size, and so many
# units more; but not beyond so many times the draws' spread.
_UNITS, _MOST_SPREADS = 4.0, 300.0
_PRIOR_DRAWS, _PRIOR_NUMBERS = 64, 2**12  # of a round; further points mix their coordinates
_SHRUNK = 3  # one in so many of a wide round's points is drawn toward the box's middle


class Spread(NamedTuple):
    positions: Any
    is_even: Any  # for each, whether it is a plain draw from the region that is searched
    has_prior: bool = False  # whether that gave any


def spread(scope: Scope, search: Search, count: int) -> Spread:
    """Positions in the box, from the prior and around the draws."""
    generator, draws = scope.landscape.generator, search.draws
    origins = generator.choice(draws, count)
    places = _in_the_box(scope, draws, count, generator)
    around, has_prior = _around(scope, search, count), False
    # Far points would pile up in the corners of a box, and take most of the climbs.
    around = np.where((around < places.min(0)) | (around > places.max(0)), places, around)
    around = around.astype(draws.dtype)
    if scope.prior is not None:
        from_prior = _from_the_prior(scope, search, count, generator)
        is_used = np.isfinite(from_prior) & (np.isnan(places) | (np.arange(count) % 4 > 0)[:, None])
        places, has_prior = np.where(is_used, from_prior, places), bool(is_used.any())
    if not len(columns := np.flatnonzero(np.isfinite(places).any(axis=0))):
        return Spread(around, np.ones(count, bool))
    # Half of the points move one coordinate alone, which keeps all that the others have found.
    turn = generator.permutation(count) % (2 * len(columns))
    is_whole = (turn >= len(columns)) | (len(columns) == 1)
    is_moved = is_whole[:, None] | (np.arange(draws.shape[1]) == columns[turn % len(columns), None])
    moved = np.where(is_moved & np.isfinite(places), places, origins).astype(draws.dtype)
    is_around = np.arange(count) < count // 8
    return Spread(np.where(is_around[:, None], around, moved), is_whole & ~is_around, has_prior)


def fill_the_box(scope: Scope, search: Search, count: int) -> Spread:
    """In many dimensions uniform points all lie near the walls, so some are drawn inward."""
    generator, draws = scope.landscape.generator, search.draws
    is_even = np.arange(count) % _SHRUNK > 0
    places = _in_the_box(
        scope, draws, count, generator, np.where(is_even, 1, generator.random(count))
    )
    if np.isnan(places[0]).any():
        places = np.where(np.isnan(places), generator.choice(draws, count), places)
    return Spread(places.astype(draws.dtype), is_even)


def boxed_share(scope: Scope) -> float:
    """Of the coordinates."""
    bounds = scope.landscape.bounds
    return np.mean(scope.is_logit | (bounds is not None and np.isfinite(bounds.high - bounds.low)))


def reach(scope: Scope, search: Search, w: Any) -> Any:
    """How far from the middle of these points the density may be asked, along each coordinate."""
    if scope.is_harmless:
        return np.full(w.shape[1], np.inf)
    centre = np.median(w, axis=0)
    near, far = _SCATTER * abs(w - centre).max(axis=0), 2 * abs(centre) + _UNITS
    return (
        near if search.has_raised else np.maximum(near, np.minimum(far, _MOST_SPREADS * w.std(0)))
    )


def _in_the_box(scope: Scope, draws: Any, count: int, generator: Any, shrink: Any = None) -> Any:
    """Uniform values for each coordinate that has two bounds, and NaN for the others."""
    from scipy.special import expit, logit

    is_logit = scope.is_logit
    low, high = np.full((2, len(is_logit)), [[-np.inf], [np.inf]])
    if (bounds := scope.landscape.bounds) is not None:
        low, high = bounds.low.astype(float), bounds.high.astype(float)
    x, low, high = (np.where(is_logit, expit(each), each) for each in (draws, low, high))
    middle, is_boxed = np.median(x, axis=0), np.isfinite(high - low)
    size = np.where(is_logit, np.minimum(middle, 1 - middle), np.maximum(np.abs(middle), 1))
    share, farthest = (0.5, np.inf) if scope.is_harmless else (_FARTHER, _REACH**2)
    sizes, shares = np.maximum(size, x.std(axis=0)), generator.random((count, len(is_logit)))
    if shrink is None:  # one point in each of equal strips, so that no gap is wide by chance
        strips = np.tile(np.arange(count)[:, None], len(is_logit))
        shares = (generator.permuted(strips, axis=0) + shares) / count
    else:
        shares = 0.5 + (shares - 0.5) * shrink[:, None]
    kinds = (generator.permutation(count) < share * count).astype(int)
    radii = np.outer([_REACH, farthest], sizes)
    low, high = np.maximum(low, middle - radii), np.minimum(high, middle + radii)
    places = np.where(is_boxed, low, np.nan)[kinds] + shares * (high - low)[kinds]
    places[:, is_logit] = logit(places[:, is_logit])
    return places


def _from_the_prior(scope: Scope, search: Search, count: int, generator: Any) -> Any:
    prior: Any = scope.prior
    draws = search.draws
    try:
        drawn = prior(
            int(generator.integers(2**31)),
            max(min(_PRIOR_DRAWS, _PRIOR_NUMBERS // draws.shape[1]), 4),
        )
    except Exception:  # a model need not be able to draw; the result says where it looked
        return np.full((count, draws.shape[1]), np.nan)
    places = np.resize(drawn.astype(float), (count, draws.shape[1]))
    places[len(drawn) :] = generator.permuted(places[len(drawn) :], axis=0)
    if (bounds := scope.landscape.bounds) is not None:
        places[((places <= bounds.low) | (places >= bounds.high)) & ~bounds.is_periodic] = np.nan
    middle, farthest = np.median(draws, axis=0), reach(scope, search, draws)
    return np.clip(places, middle - farthest, middle + farthest)


def _around(scope: Scope, search: Search, count: int) -> Any:
    """Draws moved outward; and much farther, or by their own size, as far as that is safe."""
    generator, w = scope.landscape.generator, scope.landscape.points(search.draws)
    centre, kinds = np.median(w, axis=0), np.arange(count)[:, None] % 6
    offsets = _SCATTER * (generator.choice(w, count) - centre)
    if scope.is_harmless:
        sized = np.maximum(np.abs(centre), 1) * generator.standard_normal(offsets.shape)
        factors = _SCATTER ** generator.uniform(-0.5, 2, (count, 1))
        offsets = np.where(kinds < 4, offsets, sized) * factors
    elif not search.has_raised:
        wide = reach(scope, search, w) * generator.uniform(-1, 1, offsets.shape)
        is_moved = generator.integers(len(centre), size=(count, 1)) == np.arange(len(centre))
        offsets = np.where((kinds > 3) | ((kinds > 1) & is_moved), wide, offsets)
    return scope.landscape.positions(centre + offsets)
