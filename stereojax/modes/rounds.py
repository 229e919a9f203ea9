"""One round of the search: spread points, climb from those that need it, and look into the ends."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stereojax.modes import scatter, screening
from stereojax.modes.like_modes import with_like_mode
from stereojax.modes.membership import heights
from stereojax.modes.queue import Search, Status
from stereojax.modes.scope import CALL, Scope
from stereojax.modes.slabs import with_rotated_slab
from stereojax.modes.weighing import weigh_new_ends
from stereojax.probe.mass import NEGLIGIBLE

CLIMBS = 128  # in a full round
NOTABLE = 0.001  # of the known mass, in a new mode, which keeps the search going
_FEWEST_CLIMBS = 8  # with a gradient
_FEWEST_STEPS = 40  # of a climb, which may have a third of the allowance for its calls
_POINTS = 256, 8192  # the bounds on the number of those of every kind
_BOX_POINTS = 72_000  # more, which show a basin of 0.0001 of the box nine times in ten
_MOST_NUMBERS = 2**21  # in either set
_CLIMB_SCORES = 200  # that a climb costs, as a rule, with its share of the bounds and the weighing


def search_round(scope: Scope, search: Search, shapes: Sequence[Any]) -> Search:
    """``shapes`` has the `screening.whitening` of each mode."""
    landscape, count = scope.landscape, _num_climbs(scope, search)
    most = _MOST_NUMBERS // len(scope.is_logit)
    if scope.is_harmless and scope.has_gradient and not (search.tally.num_rounds or search.waiting):
        search = with_rotated_slab(scope, search, shapes[-1])
    shapes = [*shapes, *(screening.maximum_whitening(landscape, each) for each in search.waiting)]
    affordable = int(np.clip(scope.allowance / scope.price / 6, *_POINTS))
    num_points = max(min(affordable, most // 2), count)
    spread = scatter.spread(scope, search, num_points)
    screened = screening.screen(scope, spread, shapes)
    # A box has a volume to cover. That can wait while there are plain signs of other modes.
    has_box = scatter.boxed_share(scope) >= 0.5
    if has_box and np.sum(screened.best_cosines < 0) < count:
        work = scope.allowance * (1 + search.has_found_another) / scope.effort
        if (more := int(min(_BOX_POINTS, most, work / scope.price))) > num_points:
            wide = scatter.fill_the_box(scope, search, more)
            screened = screened.joined(screening.screen(scope, wide, shapes))
    if len(rows := screening.choose(scope, screened, count)):
        starts = landscape.points(screened.positions[rows])
        is_thorough = has_box or search.has_found_another
        ends, sizes = landscape.climb(starts) if is_thorough else _briefly(scope, search, starts)
        search = search._replace(sizes=sizes).with_points(Status.NEW, ends)
    after = with_like_mode(landscape, weigh_new_ends(scope, search), search.points(Status.NEW))
    after = after.counted(num_rounds=1, num_climbs=len(rows), num_followed=screened.followed(rows))
    new = [each.log_mass for each in after.waiting[len(search.waiting) :]]
    is_notable = max(new, default=-np.inf) > after.log_total + math.log(NOTABLE)
    num_quiet = 0 if is_notable else after.tally.num_quiet + 1
    quiet_climbs = 0 if is_notable else after.tally.quiet_climbs + count
    return after._replace(
        tally=after.tally._replace(num_quiet=num_quiet, quiet_climbs=quiet_climbs),
        has_prior=spread.has_prior,
        has_risen=after.log_total > search.log_total + 1,
    )


def _briefly(scope: Scope, search: Search, starts: Any) -> tuple[Any, Any]:
    """Short climbs. Only those go on that are nearly as high as the mode, and outside it."""
    landscape, steps = scope.landscape, max(int(scope.allowance / CALL / 3), _FEWEST_STEPS)
    ends, sizes = landscape.climb(starts, steps)
    values, draws = landscape.values(ends), landscape.points(search.draws[:_FEWEST_CLIMBS])
    is_high = values > np.median(landscape.values(draws)) - NEGLIGIBLE - ends.shape[1]
    rows = np.flatnonzero(is_high & (heights(landscape, search.modes, ends) > 0))
    if len(rows := rows[np.argsort(-values[rows])][: CLIMBS // 4]):
        ends[rows] = landscape.climb(ends[rows], steps)[0]
    return ends, sizes


def _num_climbs(scope: Scope, search: Search) -> int:
    """A round is kept cheap while only one mode is known."""
    fewest = _FEWEST_CLIMBS if scope.has_gradient else 2
    each = _CLIMB_SCORES * scope.landscape.target.score_cost * scope.price
    if search.has_found_another:
        return int(np.clip(4 * scope.allowance / each, CLIMBS // 4, CLIMBS))
    return int(np.clip(scope.allowance / each, fewest, CLIMBS))
