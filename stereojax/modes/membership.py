"""Say which mode a position is in, and whether that mode's sphere accounts for it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stereojax.modes.queue import Mode, Search
from stereojax.probe.gaussian import along_the_ridge
from stereojax.probe.landscape import Landscape, LocalMaximum
from stereojax.probe.mass import MINOR, NEGLIGIBLE
from stereojax.probe.moved_draws import MovedDraws

_SLACK = 1.0  # nats above most of a sphere's draws, which its chains reach with ease
_STEEP = 4.0  # nats above them, and as many misfits more, which they do not


def heights(landscape: Landscape, modes: Sequence[Mode], w: Any) -> Any:
    """Of points, above what the modes' spheres account for."""
    x = landscape.positions(w)
    logdensity, found = landscape.target(x)[0], np.full(len(w), np.inf)
    for mode in modes:
        logs = logdensity + mode.fit.projection._log_volume(x) - mode.ceiling - _SLACK
        found = np.minimum(found, np.nan_to_num(logs, nan=np.inf, neginf=np.inf))
    return found


def out_of_reach(search: Search) -> float:
    """A height to which the chains do not climb."""
    roughness = max((mode.fit.roughness for mode in search.modes), default=0)
    return min(_STEEP * (1 + math.sqrt(np.nan_to_num(roughness))), NEGLIGIBLE)


def is_covered(modes: Sequence[Mode], x: Any, logdensity: Any) -> Any:
    """Whether a mode's sphere accounts for most of the density at positions (n, d)."""
    flags = np.zeros(len(x), bool)
    for mode in modes if len(x) else ():
        flags |= logdensity + mode.fit.projection._log_volume(x) <= mode.ceiling + math.log(2)
    return flags


def moved_draws(landscape: Landscape, mode: Mode) -> MovedDraws | None:
    return MovedDraws.of(landscape, mode.fit.projection, mode.draws.draws)


def is_a_neck(
    landscape: Landscape, modes: Sequence[Mode], maximum: LocalMaximum, sizes: Any
) -> bool:
    """Whether an unsettled maximum is only a narrow or far part of one of these modes."""
    return not maximum.gaussian.is_settled and any(
        _is_part(landscape, mode, maximum, sizes) for mode in modes
    )


def _is_part(landscape: Landscape, mode: Mode, maximum: LocalMaximum, sizes: Any) -> bool:
    is_on_ridge = _leads_to_bulk(landscape, mode, maximum, sizes)
    if (moved := moved_draws(landscape, mode)) is None:
        return is_on_ridge
    # Moved draws pass over a much narrower mode, so they alone cannot dismiss a heavy one.
    is_light = maximum.log_mass < mode.log_mass - MINOR
    return (is_on_ridge or is_light) and not moved.leads_elsewhere(maximum.point)


def _leads_to_bulk(landscape: Landscape, mode: Mode, maximum: LocalMaximum, sizes: Any) -> bool:
    """Along its longest axis, if its correlations are known."""
    if maximum.gaussian.axes.ndim == 1:
        return False
    x = landscape.positions(w := along_the_ridge(maximum.gaussian, sizes))
    logdensity = landscape.target(x)[0]
    is_there = is_covered([mode], x, logdensity) & (logdensity > np.median(mode.draws.logdensity))
    return bool(landscape.is_joined(w[is_there], w[0]).any())


def is_elsewhere(
    landscape: Landscape,
    search: Search,
    x: Any,
    logdensity: Any,
    maxima: Sequence[LocalMaximum] | None = None,
) -> Any:
    """Whether positions have left the current mode for one with a sphere, or for some maxima.

    By default those are the waiting ones that are known to be distinct.
    """
    w, flags = landscape.points(x), np.zeros(len(x), bool)
    is_away = ~landscape.is_within(search.current, w)
    is_asked = is_away | (search.current.on_slab is not None)  # a slab has the other mode within it
    flags[is_asked] = is_covered(search.modes, x[is_asked], logdensity[is_asked])
    for maximum in search.distinct if maxima is None else maxima:
        is_there = landscape.is_within(maximum, w)
        if maximum.is_distinct or search.current.is_distinct:
            is_nearer = landscape.predicted(maximum, w) > landscape.predicted(search.current, w)
            flags |= is_nearer & (is_there | (maximum.on_slab is not None))
        else:
            flags |= is_away & is_there
    return flags


def have_left(landscape: Landscape, search: Search, draws: Any, logdensity: Any) -> Any:
    """A flag for each chain of a window (chain, draw) that has gone over to another mode."""
    if search.current is None or not (search.modes or search.waiting):
        return np.zeros(len(draws), bool)
    rows = np.linspace(0, draws.shape[1] - 1, 4).astype(int)
    x = draws[:, rows].reshape(-1, draws.shape[2])
    flags = is_elsewhere(landscape, search, x, logdensity[:, rows].ravel(), search.waiting)
    flags = flags.reshape(len(draws), -1).any(axis=1)
    return flags & (flags.mean() <= 0.75)
