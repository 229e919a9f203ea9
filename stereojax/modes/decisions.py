"""Decide which maxima get a sphere, and when to stop looking for more."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stereojax.density.cloud import Cloud
from stereojax.engine.batches import OutOfTimeError
from stereojax.engine.move import Tuning
from stereojax.fitting.fit import Fit
from stereojax.modes import membership, screening, weighing
from stereojax.modes.queue import Mode, Search, Status
from stereojax.modes.rounds import search_round
from stereojax.modes.scope import SEARCH_SHARE, Scope
from stereojax.modes.slabs import with_slabs, with_spike
from stereojax.modes.splitting import split
from stereojax.probe.landscape import VALLEY, Landscape, LocalMaximum, looks_relabelled
from stereojax.probe.mass import MINOR, harmonic_mean

_CEILING = 0.9  # of a mode's draws lie lower on its sphere
# Climbs with no new mode that end the search: in all, and for each known mode. Blind ones would
# miss a basin of 3 % one time in 20.
_QUIET_CLIMBS = 96, 8
_QUIET_ROUNDS = 3  # with one mode among minor maxima
_BENT_PATHS = 32  # that are followed from the chains' first climbs
_MOST_ROUNDS = 32
_SLAB_POINTS = 4
_PLAIN = 0.1  # a roughness
_TOO_ROUGH_TO_JUMP = 10.0  # a roughness at which under 3 % of jumps between spheres succeed
_NUM_MODES = 4, 32  # the bounds on how many get a sphere
_MODES_WORK = 2e10  # that they may take between those bounds: some 20 seconds of one core


def from_first_climbs(scope: Scope, x: Any, given: Any, sizes: Any) -> Search:
    """If the chains have climbed to several maxima, the heaviest becomes the current one.

    The ``given`` starts may lie in a spike, from which the chains were scattered.
    """
    landscape, search = scope.landscape, Search(sizes=sizes)
    w, starts = (np.unique(landscape.points(each), axis=0) for each in (x, given))
    w = np.vstack([w, starts[landscape.values(starts) > landscape.values(w).max() + VALLEY]])
    highest = w[landscape.values(w).argmax()]
    apart = w[~landscape.is_joined(w, highest)]
    some = apart[np.linspace(0, len(apart) - 1, min(len(apart), _BENT_PATHS)).astype(int)]
    if not landscape.is_joined(some, highest, may_bend=True).all():
        search = weighing.weigh_new_ends(scope, search.with_points(Status.NEW, [highest, *apart]))
    if len(search.waiting) == 1 and not search.waiting[0].gaussian.is_settled:
        # The chains are spread along one ridge, which is a good start.
        search = search.marked(Status.WEIGHED, search.waiting)
    return _with_slabs(
        scope, _heaviest_next(landscape, search) if search.waiting else search, highest
    )


def _with_slabs(scope: Scope, search: Search, peak: Any = None) -> Search:
    return _with_care(scope, search, with_slabs, peak)


def after_learning(
    scope: Scope, search: Search, fit: Fit, tuning: Tuning, positions: Any, draws: Cloud
) -> Search:
    """With the mode whose sphere was just learned; or, if it served several, with those."""
    # Without a layer, a sphere that is nearly flat describes an ellipse or a ring.
    is_plain = not fit.learned and fit.roughness < _PLAIN
    if not is_plain and (parted := split(scope, search, draws)):
        return parted
    return with_mode(scope.landscape, search, fit, tuning, positions, draws)


def with_mode(
    landscape: Landscape, search: Search, fit: Fit, tuning: Tuning, positions: Any, draws: Cloud
) -> Search:
    """With the mode whose sphere was just learned."""
    heights: Any = draws.logdensity.astype(float) + fit.projection._log_volume(draws.draws)
    heights = np.where(np.isfinite(heights), heights, np.inf)
    log_mass = harmonic_mean(heights, positions.shape[1])  # it serves until there is a second mode
    ceiling = np.quantile(heights, _CEILING, method="lower")
    mode = Mode(fit, tuning, positions, draws, log_mass, ceiling, search.current)
    has_others = bool(search.modes)
    # Its chains may all have left for a mode that is known.
    if membership.is_covered(search.modes, draws.draws, draws.logdensity).mean() < 0.5:
        search = search._replace(modes=(*search.modes, mode))
        search = with_spike(landscape, search)
    elif search.current and weighing.is_unreached(landscape, search, search.current):
        search = search._replace(log_lost=np.logaddexp(search.log_lost, search.current.log_mass))
    covered = [each for each in search.waiting if _is_served(landscape, mode, each, search.sizes)]
    search = search.marked(Status.WEIGHED, filter(None, [search.current, *covered]))
    # A ring has many maxima, which look like copies. Only a sphere on it shows that they are one.
    are_modes = has_others and not covered
    return search._replace(are_maxima_modes=are_modes).counted(num_learned=1)


def _is_served(landscape: Landscape, mode: Mode, maximum: LocalMaximum, sizes: Any) -> bool:
    """Whether a maximum needs no sphere beside this mode's."""
    if maximum.is_own_peak:
        return False
    if maximum.on_slab is None and membership.is_a_neck(landscape, [mode], maximum, sizes):
        return True
    w = maximum.point[None]
    if maximum.on_slab is not None:  # that point may lie where the spike's tail reaches too
        w = np.vstack([w, maximum.gaussian.draw(landscape.generator, _SLAB_POINTS)[0]])
    return not np.any(membership.heights(landscape, [mode], w) > 0)


def look_for_another(scope: Scope, search: Search) -> Iterator[Search]:
    """The search after each round, until a maximum is the current one, or none will be."""
    landscape, shapes, effort = scope.landscape, list[Any](), max(scope.effort, 1)
    if search.waiting and not search.modes:  # the first sphere was split
        yield _with_slabs(scope, _heaviest_next(landscape, search))
        return
    search = weighing.weigh_new_ends(scope, search)
    while True:  # to the bound on the rounds
        yield (search := weighing.without_negligible(landscape, search))
        most, tally = most_modes(search, effort), search.tally
        is_crowded = len(search.modes) + len(search.waiting) > most and search.are_maxima_modes
        is_crowded |= tally.num_relabelled > 0 or (bool(search.waiting) and is_too_rough(search))
        if is_crowded or search.are_maxima_modes:
            search = weighing.with_first_maximum(landscape, search)
        if is_crowded:
            copies = _copies(search)
            search = search.marked(Status.WEIGHED, copies).counted(num_relabelled=len(copies))
        is_spent = tally.num_rounds >= _MOST_ROUNDS * effort
        is_spent |= tally.num_rounds > 0 and tally.work > most * _MODES_WORK
        if is_crowded or is_spent or is_exhausted(search, scope.effort, scope.work):
            break
        # Spheres are slow to learn, so they wait while the search finds far heavier modes, or
        # copies.
        has_copies = search.are_maxima_modes and 2 * len(_copies(search)) > len(search.waiting)
        if search.waiting and tally.num_rounds and not (search.has_risen or has_copies):
            break
        shapes = shapes or [screening.whitening(mode.draws) for mode in search.modes]
        search = _with_care(scope, search, search_round, shapes)
    if search.waiting and _has_room(search, most, is_crowded):
        yield _with_slabs(scope, _heaviest_next(landscape, search))
    else:
        yield weighing.weighed_by_spheres(landscape, search) if len(search.modes) > 1 else search


def _with_care(scope: Scope, search: Search, look: Callable[..., Search], *more: Any) -> Search:
    """If the user's code raises, it looks again nearer the draws, where an error is the user's."""
    if not (scope.is_harmless or search.has_raised):
        try:
            return look(scope, search, *more)
        except OutOfTimeError:
            raise
        except Exception:
            search = search._replace(has_raised=True)
    return look(scope, search, *more)


def most_modes(search: Search, effort: float) -> int:
    """As many as the allowance of work pays for, at what the ones so far have cost."""
    affordable = _MODES_WORK * search.tally.num_learned / max(search.tally.mode_work, 1)
    return int(effort * np.clip(affordable, *_NUM_MODES))


def is_exhausted(search: Search, effort: float, work: float) -> bool:
    """Whether further rounds have stopped finding modes. ``work`` is the call's so far."""
    tally, count = search.tally, len(search.modes) + len(search.waiting)
    if search.has_found_another:  # the more modes there are, the smaller is each one's basin
        return tally.quiet_climbs >= effort * max(_QUIET_CLIMBS[0], count * _QUIET_CLIMBS[1])
    # Negligible maxima show that a real one might hide among them.
    is_cheap = tally.work - tally.mode_work < SEARCH_SHARE * effort * work
    return tally.num_quiet >= effort * (_QUIET_ROUNDS if tally.num_weighed > 1 and is_cheap else 1)


def least_basin(search: Search) -> float:
    """The share of the searched region that a basin needs, to be found nine times in ten."""
    return 1 - 0.1 ** (1 / count) if (count := search.tally.num_followed) else 1.0


def is_too_rough(search: Search) -> bool:
    """Whether no chain would jump from the heaviest sphere."""
    return bool(_heaviest(search).fit.roughness > _TOO_ROUGH_TO_JUMP)


def is_hopeless(search: Search, roughness: float) -> bool:
    """Whether modes are so many, and a sphere so rough, that no chain would jump between them."""
    is_crowded = len(search.waiting) >= _NUM_MODES[0] or search.tally.num_relabelled > 0
    return is_crowded and roughness > _TOO_ROUGH_TO_JUMP


def _heaviest(search: Search) -> Mode:
    return search.modes[search.log_weights.argmax()]


def _has_room(search: Search, most: int, is_crowded: bool) -> bool:
    if not is_crowded:
        return search.tally.num_learned < 2 * most
    lead = max(each.log_mass for each in search.waiting) - _heaviest(search).maximum.log_mass
    return (lead > MINOR or not is_too_rough(search)) and search.tally.num_learned < most


def _copies(search: Search) -> list[LocalMaximum]:
    """The waiting maxima that look like relabellings of a mode, or of an earlier maximum."""
    originals, copies = [mode.maximum for mode in search.modes], []
    for maximum in search.waiting:
        if any(looks_relabelled(original, maximum) for original in originals):
            copies.append(maximum)
        else:
            originals.append(maximum)
    return copies


def _heaviest_next(landscape: Landscape, search: Search) -> Search:
    """Maxima that a curved ridge joins to it, as on a ring, must not keep its chains away."""
    heaviest = max(search.waiting, key=lambda each: each.log_mass)
    search = search.marked(Status.LEARNING, [heaviest])
    others = [each for each in search.waiting if not each.is_distinct]
    if search.are_maxima_modes or heaviest.is_distinct or not others:
        return search
    points = np.array([each.point for each in others])
    is_joined = landscape.is_joined(points, heaviest.point, may_bend=True)
    return search.marked(Status.WEIGHED, itertools.compress(others, is_joined))
