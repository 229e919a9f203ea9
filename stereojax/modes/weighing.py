"""Look into the queue's new ends: each is in a known mode, or leads to a maximum to be weighed."""

import math
from typing import Any

import numpy as np

from stereojax.geometry import sphere
from stereojax.geometry.mixture import Mixture
from stereojax.modes.membership import heights, is_a_neck, moved_draws, out_of_reach
from stereojax.modes.queue import Candidate, Mode, Search, Status
from stereojax.modes.scope import Scope
from stereojax.probe.landscape import VALLEY, Landscape, LocalMaximum
from stereojax.probe.mass import MINOR, NEGLIGIBLE, bridge_sampling

_CLEAR = 3.0, 7.0  # nats below it, for a place that no valley parts: among the draws, and far off
_AROUND = 8  # points
_FAR = 4.0  # times their range
_NEWTON_WORK = 2  # of a maximum's factorisations, for each unit of d³
_MOST_WEIGHING = 20_000  # evaluations, after which a round weighs no fourth maximum
_UNIFORM_POINTS = 256  # that weigh a mode to a few percent, which is all that jumps need
_LARGEST_ERROR = 20.0  # nats, in the mass by the roughest sphere


def weigh_new_ends(scope: Scope, search: Search) -> Search:
    """Those that it cannot afford to weigh stay new."""
    landscape, w = scope.landscape, np.array(search.points(Status.NEW))
    if not len(w):
        return search
    rises, values = heights(landscape, search.modes, w), landscape.values(w)
    anchors = np.vstack([*(_anchors(landscape, mode) for mode in search.modes), w[rises <= 0]])
    rows = np.flatnonzero((rises > 0) & np.isfinite(values))
    rows = rows[np.argsort(-values[rows])]
    is_joined = _joins_nearest(landscape, search, w[rows], anchors)
    joined, rows, is_first = rows[is_joined], rows[~is_joined], is_joined.all()
    search = search.without(Status.NEW).with_points(Status.DOUBTFUL, w[joined])
    for number in range(max(_MOST_WEIGHING // landscape.weighing_cost(w.shape[1]), 3)):
        while len(rows) and _is_weighed(landscape, search, w[rows[0]], values[rows[0]]):
            rows = rows[1:]
        if len(rows) and (not number or scope.can_weigh(search := scope.charged(search))):
            search, maximum = _weighed(landscape, search, w[rows[0]], anchors)
            rows = rows[1:][~landscape.belong_to(maximum, w[rows[1:]])]
            if not maximum.gaussian.is_settled:  # the highest ends may all be deep in a neck
                rows = np.roll(rows, len(rows) // 2)
    search = search.with_points(Status.NEW, w[rows])
    # One that no valley parts from a known mode may yet lead to a maximum of its own.
    is_high = rises[joined].max(initial=0) > out_of_reach(search)
    if is_high and (is_first or scope.can_weigh(search := scope.charged(search))):
        return _weighed(landscape, search, w[joined[rises[joined].argmax()]], anchors)[0]
    return search


def _anchors(landscape: Landscape, mode: Mode) -> Any:
    """High points of a mode: its sphere's centre, or else its best draws."""
    draws, logdensity, *_ = mode.draws
    best = draws[np.argsort(-logdensity)[:4]]
    centre = mode.fit.projection._centre(best[0])[None]
    is_high = landscape.target(centre)[0] > np.median(logdensity)
    return landscape.points(centre if is_high.all() else best)


def _joins_nearest(landscape: Landscape, search: Search, w: Any, among: Any, **options: Any) -> Any:
    """For each point, whether no valley parts it from the nearest of the others."""
    if not len(among):
        return np.zeros(len(w), bool)
    offsets = (landscape.offsets(point, among) / search.sizes for point in w)
    nearest = np.array([np.linalg.norm(each, axis=1).argmin() for each in offsets], int)
    return landscape.is_joined(w, among[nearest], **options)


def _is_weighed(landscape: Landscape, search: Search, point: Any, value: float) -> bool:
    higher = np.array([each.point for each in search.maxima if each.logdensity > value - 1])
    return bool(_joins_nearest(landscape, search, point[None], higher)[0])


def _weighed(
    landscape: Landscape, search: Search, point: Any, anchors: Any
) -> tuple[Search, LocalMaximum]:
    maximum = landscape.maximum(point, search.sizes)
    centre, is_settled = maximum.gaussian.centre, maximum.gaussian.is_settled
    # Newton's method may have gone on to a maximum that is known.
    is_new = np.isfinite(maximum.log_mass) and not _is_weighed(
        landscape, search, centre, maximum.logdensity
    )
    is_new = is_new and heights(landscape, search.modes, centre[None])[0] > 0
    search = search.counted(work=newton_work(maximum), num_weighed=int(is_new))
    # If one that has not settled is dropped, it says nothing of the places that it is joined to.
    entry = Candidate(Status.WEIGHED, centre, maximum.logdensity if is_settled else -np.inf)
    if is_new:
        search = with_first_maximum(landscape, search) if is_light(search, maximum) else search
        # With or without a valley, it may show that the spheres have missed most of the mass.
        is_heavy = bool(search.modes) and maximum.log_mass > search.log_total + 1
        if is_heavy or (
            not is_negligible(search, maximum)
            and not is_a_neck(landscape, search.modes, maximum, search.sizes)
            and (
                is_unreached(landscape, search, maximum)
                or is_apart(landscape, search, maximum, anchors)
            )
        ):
            entry = Candidate(Status.WAITING, centre, maximum.logdensity, maximum)
        else:
            search = search.with_points(Status.DOUBTFUL, [point])
    return search._replace(queue=(*search.queue, entry)), maximum


def is_unreached(landscape: Landscape, search: Search, maximum: LocalMaximum) -> bool:
    """Whether it matters, and the spheres' chains cannot get there.

    Among the draws it may be only a neck, so there it needs more mass than far from them.
    """
    centre = maximum.point
    if not search.modes:
        return False
    # The very peak of a heavy-tailed mode is high on its sphere too, but has little of its mass.
    points = np.vstack([centre, maximum.gaussian.draw(landscape.generator, _AROUND)[0]])
    own, *around = heights(landscape, search.modes, points)
    is_high = own > out_of_reach(search) and (
        np.median(around) > 0 or not maximum.gaussian.is_settled
    )
    waiting = np.array([each.point for each in search.waiting])
    if not is_high or _joins_nearest(landscape, search, centre[None], waiting)[0]:
        return False
    w = landscape.points(search.draws)
    is_far = np.any(abs(landscape.offsets(w.mean(axis=0), centre)) > _FAR * np.ptp(w, axis=0))
    mass = min(maximum.log_mass, landscape.laplace(maximum.gaussian))
    return bool(mass > search.log_total - _CLEAR[int(is_far)])


def newton_work(maximum: LocalMaximum) -> float:
    axes = maximum.gaussian.axes
    return _NEWTON_WORK * len(axes) ** 3 * (axes.ndim == 2)


def is_apart(landscape: Landscape, search: Search, maximum: LocalMaximum, anchors: Any) -> bool:
    """From the nearest known mode."""
    # Following a curved ridge is slow, and with several modes a sphere too many does no harm.
    may_bend = len(search.modes) + len(search.waiting) == 1
    known = np.vstack([anchors, *(each.gaussian.centre for each in search.waiting)])
    # What is no maximum may lie on such a ridge, whose bends cost about a nat a dimension.
    centre = maximum.gaussian.centre
    depth = VALLEY + len(centre) * (not maximum.gaussian.is_settled)
    (is_joined,) = _joins_nearest(
        landscape, search, centre[None], known, may_bend=may_bend, depth=depth
    )
    if not is_joined:
        return True
    # A bent path may pass from one mode of a hierarchy to another far down their necks.
    moved = may_bend and search.modes and moved_draws(landscape, search.modes[0])
    return bool(moved and moved.leads_elsewhere(centre))


def _margin(maximum: LocalMaximum) -> float:
    """Only a settled Gaussian with correlations weighs a mode closely."""
    if maximum.on_slab is not None:  # a light one is as a rule a tail, and its sphere slow to learn
        return _CLEAR[1]
    return MINOR if maximum.gaussian.axes.ndim == 2 and maximum.gaussian.is_settled else NEGLIGIBLE


def is_light(search: Search, maximum: LocalMaximum) -> bool:
    """Against the known mass, with room for what a Gaussian loses for lack of correlations."""
    centre, axes = maximum.gaussian[:2]
    lost = len(centre) / 4 * (axes.ndim == 1)
    return not maximum.log_mass + lost > search.log_total - _margin(maximum)


def is_negligible(search: Search, maximum: LocalMaximum) -> bool:
    """Against the known mass, and also against the other maxima as they were weighed.

    A maximum shows only part of a ring or a funnel, so like must be compared with like.
    """
    others = [*search.waiting, *(mode.maximum for mode in search.modes)]
    if not is_light(search, maximum):
        return False
    # On one ring, a Gaussian that has settled shows far less than one that has not.
    is_level = maximum.gaussian.is_settled and any(
        not each.gaussian.is_settled and abs(each.logdensity - maximum.logdensity) < VALLEY
        for each in others
    )
    heaviest = max(each.log_mass for each in others)
    return not is_level and maximum.log_mass < heaviest - _margin(maximum)


def without_negligible(landscape: Landscape, search: Search) -> Search:
    if any(is_light(search, each) for each in search.waiting):
        search = with_first_maximum(landscape, search)
    return search.marked(Status.WEIGHED, [x for x in search.waiting if is_negligible(search, x)])


def with_first_maximum(landscape: Landscape, search: Search) -> Search:
    """The first mode may have been learned without one."""
    if not search.modes or (first := search.modes[0]).maximum is not None:
        return search
    maximum = landscape.maximum(_anchors(landscape, first)[0], search.sizes)
    return search._replace(modes=(first._replace(maximum=maximum), *search.modes[1:]))


def weighed_by_spheres(landscape: Landscape, search: Search) -> Search:
    """The heaviest mode comes first, and negligible ones are dropped."""
    modes = [mode._replace(log_mass=_log_mass(landscape, mode)) for mode in search.modes]
    modes.sort(key=lambda mode: -mode.log_mass)

    def may_matter(mode: Mode) -> bool:
        """A rough sphere weighs its mode only to within about its misfit."""
        error = min(math.sqrt(mode.fit.roughness), _LARGEST_ERROR)
        return mode.log_mass + error > modes[0].log_mass - MINOR

    return search._replace(modes=tuple(filter(may_matter, modes)))


def _log_mass(landscape: Landscape, mode: Mode) -> float:
    projection, (draws, logdensity, *_) = mode.fit.projection, mode.draws
    uniform = Mixture.around(projection)
    x, log_volumes = uniform.draw(landscape.generator, _UNIFORM_POINTS, draws[0])
    at_points = landscape.target(x)[0].astype(float) + log_volumes
    at_draws = logdensity.astype(float) + projection._log_volume(draws)
    estimate = float(bridge_sampling(at_draws, at_points, len(at_draws) / 2)[0])
    return estimate + sphere.log_area(draws.shape[1]) if np.isfinite(estimate) else mode.log_mass
