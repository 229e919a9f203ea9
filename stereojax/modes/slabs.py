"""Find a wide slab round a mode, before its chains can stray onto it.

A slab has no peak of its own, so no climb ends there. But the mass along the log radius falls past
the mode, and rises again. So rays go out from the mode, in all coordinates and along each alone.
"""

from typing import Any, NamedTuple

import numpy as np

from stereojax.modes import membership, scatter, weighing
from stereojax.modes.queue import Search, Status
from stereojax.modes.scope import Scope
from stereojax.probe.gaussian import Gaussian
from stereojax.probe.landscape import VALLEY, Landscape, LocalMaximum
from stereojax.probe.mass import NEGLIGIBLE

# Logs of the stretches, to 10,000. In many dimensions a slab that is hardly wider is already apart.
_STRETCHES = np.r_[0, np.geomspace(0.15, 2, 8), np.linspace(2.7, 9.2, 10)]
_GROWN = np.linspace(0, 1, 17)  # shares of the way from a mode's scales to a slab's, in logs
_ACROSS = np.geomspace(6, 200, 16)  # stretches of draws, from which Newton's steps begin
_WHOLE_RAYS = 8
_MOST_RAYS = 0.85  # of those; about half of them widen a funnel
_MOST_NUMBERS = 2**20  # in the points
_RISE = 0.5  # nats; a slab gains 0.7 for each step in which it is flat
_DEPTH = 4.0  # nats below the mode's own peak; chains cross a shallower valley by themselves
_FAR = 30.0  # a stretch
_MOST_SLABS = 7  # the combinations of three coordinates that have a slab each
_MOST_LIGHT = 2  # slabs that are weighed, and are known or do not matter


class _Peak(NamedTuple):
    """Where a ray's mass is highest, past a valley."""

    point: Any
    logdensity: float
    stretches: Any  # of each coordinate
    log_ratio: float  # of the mass there to the mode's own
    is_shared: bool = False  # by most rays in all coordinates, whose median that ratio then is


def with_slabs(scope: Scope, search: Search, top: Any) -> Search:
    """Those round the current maximum; or, if there is none, round the one near a point."""
    landscape, own, slabs = scope.landscape, search.current, list[LocalMaximum]()
    shape, num_light = own.gaussian if own else landscape.guess(top, search.sizes), 0
    for peak in _second_peaks(scope, search, shape):
        if _is_known(landscape, search.with_maxima(Status.WAITING, slabs), peak):
            continue
        own = own or landscape.maximum(top, search.sizes)
        slab = _weighed(landscape, own, shape, peak)
        search = search.counted(work=weighing.newton_work(slab))
        is_new = not any(_are_alike(slab, other) for other in (*search.distinct, *slabs))
        matters = slab.log_mass > max(own.log_mass, search.log_total) - weighing.MINOR
        if is_new and matters and _has_valley(landscape, own.gaussian, slab.gaussian):
            slabs.append(slab)
        elif (num_light := num_light + 1) == _MOST_LIGHT:  # the others are lower
            break
        if len(slabs) > _MOST_SLABS:
            return search  # the marginal layer may serve them, and the checks will see
    if slabs and not search.current:
        search = search.with_maxima(Status.LEARNING, [own._replace(is_distinct=True)])
    return search.with_maxima(Status.WAITING, slabs)


def with_spike(landscape: Landscape, search: Search) -> Search:
    """The newest mode may itself be a slab, with a spike in its middle where no draw comes."""
    mode = search.modes[-1]
    centre = landscape.points(mode.fit.projection._centre(mode.positions[0])[None])
    if (
        not membership.out_of_reach(search)
        < membership.heights(landscape, search.modes, centre)[0]
        < np.inf
    ):
        return search
    core = landscape.laplace(landscape.guess(centre[0], search.sizes))
    return (
        search.with_points(Status.NEW, centre) if core > search.log_total - NEGLIGIBLE else search
    )


def with_rotated_slab(scope: Scope, search: Search, shape: tuple[Any, Any]) -> Search:
    """A slab of the newest mode may be wide in only some directions, which no ray follows.

    From far out, Newton's step for the mode's own shape removes just the directions that are not.
    """
    landscape, draws, (centre, scale) = scope.landscape, search.modes[-1].draws, shape
    offsets = landscape.generator.choice(draws.draws, len(_ACROSS)) - centre
    # The whitening has no size of its own.
    factor = (
        abs(scale.solve(draws.draws - centre)).mean() / abs(scale.transpose(draws.scores)).mean()
    )
    x = centre + _ACROSS[:, None] * offsets
    for _ in range(2):
        x = x + factor * scale.apply(
            scale.transpose(landscape.target(x.astype(landscape.dtype))[1])
        )
    logdensity = landscape.target(x := np.nan_to_num(x).astype(landscape.dtype))[0]
    least = np.median(draws.logdensity) - len(centre) * np.log(_ACROSS) - weighing.MINOR
    is_far = np.linalg.norm(scale.solve(x - centre), axis=1) > 2 * np.linalg.norm(
        scale.solve(offsets), axis=1
    )
    w = landscape.points(x[is_far & (logdensity > least)])
    rises = membership.heights(landscape, search.modes, w) if len(w) else np.zeros(0)
    if not (rows := np.flatnonzero(rises > membership.out_of_reach(search))).size:
        return search
    search = weighing.with_first_maximum(landscape, search)
    own = search.modes[-1].maximum.gaussian
    slab = landscape.slab(w[rows[len(rows) // 2]], own.spreads)
    search = search.counted(work=2 * weighing.newton_work(slab))
    matters = slab.log_mass > search.log_total - weighing.MINOR
    if matters and _surrounds(landscape, slab, own) and _has_valley(landscape, own, slab.gaussian):
        return search.with_maxima(Status.WAITING, [slab])
    return search


def _is_known(landscape: Landscape, search: Search, peak: _Peak) -> bool:
    # A slab in more coordinates holds the points of one in fewer, but at a lower density.
    least = peak.logdensity - VALLEY
    return any(landscape.predicted(each, peak.point) > least for each in search.waiting) or (
        not membership.heights(landscape, search.modes, peak.point[None])[0] > 0
    )


def _are_alike(one: LocalMaximum, other: LocalMaximum) -> bool:
    """A slab that is no Gaussian looks a little different from each of its points."""
    ratios = one.gaussian.spreads / other.gaussian.spreads
    return other.on_slab is not None and bool(np.all(abs(np.log(ratios)) < np.log(_FAR) / 2))


def _has_valley(landscape: Landscape, own: Gaussian, slab: Gaussian) -> bool:
    """Whether the mass dips as one Gaussian grows into the other. In a heavy tail it does not."""
    if own.axes.ndim == 1:
        factors, start = slab.axes / own.axes, own
    else:
        _, factors, turn = np.linalg.svd(np.linalg.solve(own.axes.T, slab.axes.T).T)
        start = own._replace(axes=turn @ own.axes)
    shares = _GROWN[:, None, None]
    normals = landscape.generator.standard_normal((_WHOLE_RAYS, len(factors))) * factors**shares
    w = (
        own.centre
        + start.along(normals)
        + (slab.centre - own.centre) * factors.max() ** (shares - 1)
    )
    values = landscape.values(w.reshape(-1, len(factors))).reshape(len(_GROWN), -1)
    logs = np.median(values, axis=1) + _GROWN * np.log(factors).sum()
    before, after = np.maximum.accumulate(logs), np.maximum.accumulate(logs[::-1])[::-1]
    return bool(np.any((before > logs + _DEPTH / 2) & (after > logs + _RISE)))


def _surrounds(landscape: Landscape, slab: LocalMaximum, own: Gaussian) -> bool:
    return slab.gaussian.log_volume > own.log_volume and bool(landscape.is_within(slab, own.centre))


def _weighed(landscape: Landscape, own: LocalMaximum, shape: Gaussian, peak: _Peak) -> LocalMaximum:
    """By the curvature at the peak; or, where that fails as in a funnel, by the ray alone."""
    slab = landscape.slab(peak.point, shape.spreads * peak.stretches)
    if _surrounds(landscape, slab, own.gaussian) and slab.log_mass > own.log_mass - weighing.MINOR:
        return slab
    # One ray in all coordinates is too noisy, and a short one may only have met a bend.
    if not peak.is_shared and (np.sum(peak.stretches > 1) > 1 or peak.stretches.max() < _FAR):
        return slab._replace(log_mass=-np.inf)
    wide = own.gaussian.stretched(peak.stretches)
    top = own.logdensity + peak.log_ratio - np.log(peak.stretches).sum()
    return LocalMaximum(wide, top, own.log_mass + peak.log_ratio, peak.point, is_distinct=True)


def _second_peaks(scope: Scope, search: Search, mode: Gaussian) -> list[_Peak]:
    """Those that might matter, the heaviest first."""
    landscape, generator, centre = scope.landscape, scope.landscape.generator, mode.centre
    dimension, is_line = len(centre), np.isinf(landscape.periods + 0 * centre)
    room = min(_MOST_NUMBERS / dimension, scope.allowance / scope.score_price / 2)
    alone = generator.permutation(np.flatnonzero(is_line))[: int(room / len(_STRETCHES))]
    is_moved = np.vstack([np.tile(is_line, (_WHOLE_RAYS, 1)), np.c_[alone] == np.arange(dimension)])
    offsets = mode.along(generator.standard_normal((len(is_moved), dimension)))
    farthest = scatter.reach(scope, search, centre + np.vstack([offsets, -offsets]))
    rays = np.vstack([offsets[:_WHOLE_RAYS], np.copysign(mode.spreads, offsets[_WHOLE_RAYS:])])
    steps = np.where(
        is_moved[:, None], np.exp(_STRETCHES)[:, None] * rays[:, None], offsets[:, None]
    )
    values, scores = np.full(steps.shape[:2], -np.inf), np.zeros(steps.shape)
    if (is_asked := np.all(abs(steps) <= farthest, axis=2)).any():
        values[is_asked], scores[is_asked] = landscape.inside(
            (centre + steps[is_asked]).astype(landscape.dtype)
        )
    values = np.where(np.isfinite(values), values, -np.inf)
    # A Gaussian's score falls as the square of its width, which shows the coordinates that stay.
    widths = np.nan_to_num(np.log(abs(scores[:, :1] / scores)) / 2, posinf=0, neginf=0)
    volumes = np.where(is_moved[:, None], _STRETCHES[:, None], widths).sum(axis=2)
    logs = values + volumes
    # The first peak is the mode's own. One past a valley of the density itself is another mode's.
    highest = np.maximum.accumulate(logs, axis=1)
    valleys = np.minimum.accumulate(np.where(highest > logs + _DEPTH, logs, np.inf), axis=1)
    is_parted = np.any(values > np.minimum.accumulate(values, 1) + VALLEY, axis=1, keepdims=True)
    later = np.where((logs > valleys + _RISE) & ~is_parted, logs, -np.inf)
    tops = later.argmax(axis=1)
    ratios = later.max(axis=1) - np.where(np.isinf(valleys), logs, -np.inf).max(axis=1)
    # The slab may be as much wider in the coordinates that did not move.
    may_matter = (
        ratios + dimension * _STRETCHES[tops] - volumes[np.arange(len(tops)), tops]
        > -weighing.MINOR
    )
    whole = tops[:_WHOLE_RAYS]
    is_shared = np.zeros(len(tops), bool)
    if np.mean(agree := (whole > 0) & (abs(whole - np.median(whole)) <= 1)) >= _MOST_RAYS:
        is_shared[:_WHOLE_RAYS] = agree
        ratios[is_shared] = np.median(ratios[is_shared])
    stretches = np.exp(is_moved * _STRETCHES[tops, None])
    return [
        _Peak(centre + steps[k, top], values[k, top], stretches[k], ratios[k], is_shared[k])
        for k in np.argsort(-ratios)
        if may_matter[k] and (top := tops[k])
    ]
