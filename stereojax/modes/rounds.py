"""One round of the search: spread points, climb from some, and look into the ends."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stereojax.modes import scatter
from stereojax.modes.queue import Search, Status
from stereojax.modes.scope import Scope
from stereojax.modes.weighing import allowance, weigh_new_ends

CLIMBS = 32  # in a full round
NOTABLE = 0.001  # of the known mass, in a new mode, which keeps the search going
_POINTS_A_CLIMB = 32
_MOST_NUMBERS = 2**20  # in a round's points
_CLIMB_SCORES = 80  # that a climb takes, as a rule


def search_round(scope: Scope, search: Search, shapes: Sequence[Any]) -> Search:
    """``shapes`` has the `scatter.whitening` of each mode."""
    landscape, count = scope.landscape, _num_climbs(scope, search)
    draws = np.concatenate([mode.draws.draws for mode in search.modes])
    num_points = min(_POINTS_A_CLIMB * max(count, CLIMBS // 4), _MOST_NUMBERS // draws.shape[1])
    shapes = [*shapes, *(scatter.maximum_whitening(landscape, each) for each in search.waiting)]
    points, has_prior = scatter.spread(scope, draws, max(num_points, count))
    if len(starts := scatter.choose(scope, points, shapes, count)):
        ends, sizes = landscape.climb(landscape.points(starts))
        search = search._replace(sizes=sizes).with_points(Status.NEW, ends)
    after = weigh_new_ends(scope, search).counted(num_rounds=1, num_climbs=len(starts))
    new = [each.log_mass for each in after.waiting[len(search.waiting) :]]
    is_notable = max(new, default=-np.inf) > after.log_total + math.log(NOTABLE)
    return after._replace(
        tally=after.tally._replace(num_quiet=0 if is_notable else after.tally.num_quiet + 1),
        has_prior=has_prior,
        has_risen=after.log_total > search.log_total + 1,
    )


def _num_climbs(scope: Scope, search: Search) -> int:
    """A round is kept cheap while only one mode is known."""
    if search.has_found_another:
        return CLIMBS
    each = (_CLIMB_SCORES * scope.landscape.target.score_cost + _POINTS_A_CLIMB) * scope.price
    return int(np.clip(allowance(scope) / each, CLIMBS // 4 if scope.has_gradient else 2, CLIMBS))
