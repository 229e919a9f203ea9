"""Decide which modes get a sphere, and when to stop looking for more."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stereojax.adaptation import settings
from stereojax.adaptation.plan import num_superchains
from stereojax.adaptation.state import Progress
from stereojax.adaptation.window import Window
from stereojax.core.pytree import select
from stereojax.geometry import sphere
from stereojax.geometry.mixture import Mixture, log_sum
from stereojax.modes.queue import Held
from stereojax.modes.rounds import Search
from stereojax.probe.landscape import Landscape, Summit, looks_relabelled
from stereojax.probe.mass import meeting_point

_CEILING = 0.9  # of a mode's draws lie lower on its sphere
_UNIFORM_POINTS = 256  # that weigh a mode to a few percent, which is all that jumps need


def starts_in_one_mode(at: Progress, x: Any, sizes: Any) -> Any:
    """New starts in the heaviest mode, if the chains have climbed to several; or else ``None``."""
    if not at.problem.may_search or at.found.current is not None:
        return None
    search, found = Search(at), at.found
    land, found.sizes = search.land, sizes
    w = np.unique(land.points(x), axis=0)
    highest = w[land.values(w).argmax()]
    apart = w[~land.is_joined(w, highest)]
    some = apart[np.linspace(0, len(apart) - 1, min(len(apart), settings.CLIMBS)).astype(int)]
    if not land.is_joined(some, highest, may_bend=True).all():
        found.ends = np.vstack([highest, apart])
        search.look_into_ends()
    if len(found.waiting) == 1 and not found.waiting[0].gaussian.is_settled:
        found.waiting = []  # the chains are spread along one ridge, which is a good start
    starts = _take_heaviest(search) if found.waiting else None
    search.settle_accounts()
    return starts


def next_mode(at: Progress) -> None:
    """Keep the mode that was just learned. Then start on another, or end the search."""
    found = at.found
    if not at.problem.may_search or at.draws is None:
        found.is_over = True
        return
    search = Search(at)
    _hold(search)
    starts = _take_heaviest(search) if _finds_another(search) else None
    if starts is None and len(found.held) > 1:
        _weigh_by_spheres(search)
    search.settle_accounts()
    if starts is not None:
        at.restart(starts)
        return
    end_search(at)


def end_search(at: Progress) -> None:
    """Share the chains among the modes that are held, wherever the search has come to."""
    found, was_over, at.found.is_over = at.found, at.found.is_over, True
    if was_over or not found.held:
        return
    if found.current is not None:  # time ran out while its sphere was being learned
        found.waiting.append(found.current)
    if found.num_learned > 1 or found.current is not None:
        found.current = None
        at.take_up(found.held[0], _in_proportion(at))


def _hold(search: Search) -> None:
    at, found, draws = search.at, search.found, search.at.draws
    heights = draws.logdensity.astype(float) + at.fit.projection._log_volume(draws.draws)
    heights = np.where(np.isfinite(heights), heights, np.inf)
    # The harmonic mean, which errs high, serves until there is a second mode.
    log_mass = sphere.log_area(draws.draws.shape[1]) - log_sum(-heights) + math.log(len(heights))
    ceiling = np.quantile(heights, _CEILING, method="lower")
    mode = Held(
        at.fit, at.roughness, at.tuning, at.chains.x, draws, log_mass, ceiling, found.current
    )
    work = at.work - at.compiling_work
    found.work, found.mode_work = found.work + work, found.mode_work + work
    found.num_learned, found.current = found.num_learned + 1, None
    # Its chains may all have left for a mode that is known.
    if _is_held(at, draws.draws, draws.logdensity).mean() < 0.5:
        found.held.append(mode)
    count = len(found.waiting)
    if found.waiting:
        centres = np.array([each.gaussian.centre for each in found.waiting])
        pairs = zip(found.waiting, search.heights(mode, centres), strict=True)
        found.waiting = [summit for summit, height in pairs if height > 0]
    # A ring has many summits, which look like copies. Only a sphere on it shows that they are one.
    found.are_summits_modes = found.num_learned > 1 and len(found.waiting) == count


def _is_held(at: Progress, x: Any, logdensity: Any) -> Any:
    """Whether a sphere that is held accounts for most of the density at positions (n, d)."""
    flags = np.zeros(len(x), bool)
    for mode in at.found.held if len(x) else ():
        flags |= logdensity + mode.fit.projection._log_volume(x) <= mode.ceiling + math.log(2)
    return flags


def _is_elsewhere(at: Progress, x: Any, logdensity: Any, summits: Sequence[Summit] = ()) -> Any:
    """Whether positions have left the current mode for one that is held, or for these summits."""
    land, flags = Search(at).land, np.zeros(len(x), bool)
    w = land.points(x)
    is_away = ~land.is_within(at.found.current, w)  # type: ignore[arg-type]
    flags[is_away] = _is_held(at, x[is_away], logdensity[is_away])
    for summit in summits:
        flags |= is_away & land.is_within(summit, w)
    return flags


def have_left(at: Progress, draws: Any, logdensity: Any) -> Any:
    """A flag for each chain of a window (chain, draw) that has gone over to another mode."""
    found = at.found
    if found.current is None or not (found.held or found.waiting):
        return np.zeros(len(draws), bool)
    rows = np.linspace(0, draws.shape[1] - 1, 4).astype(int)
    x = draws[:, rows].reshape(-1, draws.shape[2])
    flags = _is_elsewhere(at, x, logdensity[:, rows].ravel(), found.waiting)
    flags = flags.reshape(len(draws), -1).any(axis=1)
    return flags & (flags.mean() <= 0.75)


def in_own_mode(at: Progress, window: Window) -> Window:
    """A window without its visits to the modes that are held, which a fit would grow to cover."""
    if at.found.current is None or not at.found.held:
        return window
    clouds, chains = (window.training, window.held_out), window.chains
    training, held_out = (each.rows(~_is_elsewhere(at, *each[:2])) for each in clouds)
    if min(len(training.draws), len(held_out.draws)) < settings.MIN_CHAINS:
        return window
    is_lost = _is_elsewhere(at, chains.x, chains.logdensity)
    spare = training.rows(np.linspace(0, len(training.draws) - 1, len(is_lost)).astype(int))
    x, logdensity = select(is_lost, spare[:2], chains[:2])
    chains = chains._replace(x=x, logdensity=logdensity)
    return window._replace(training=training, held_out=held_out, chains=chains)


def unheld_positions(at: Progress) -> Any:
    """Where climbs ended and no sphere was put, for the checks to weigh against the final draws."""
    found = at.found
    return Search(at).land.positions(np.vstack([found.ends, found.doubtful[::-1], found.centres]))


def most_modes(at: Progress) -> int:
    """As many as the allowance of work pays for, at what the ones so far have cost."""
    found, effort = at.found, max(at.problem.request.search, 1)
    affordable = settings.MODES_WORK * found.num_learned / max(found.mode_work, 1)
    return int(effort * np.clip(affordable, *settings.MODES))


def is_exhausted(at: Progress) -> bool:
    """Whether further rounds have stopped finding modes."""
    found, effort = at.found, at.problem.request.search
    if (count := len(found.held) + len(found.waiting)) > 1 or found.num_learned > 1:
        # The more modes there are, the smaller is each one's basin.
        rounds = max(settings.QUIET_ROUNDS, count * settings.QUIET_CLIMBS / settings.CLIMBS)
        return found.num_quiet >= effort * rounds
    # Negligible summits show that a real one might hide among them.
    is_cheap = found.work - found.mode_work < settings.SEARCH_SHARE * effort * at.work
    rounds = settings.QUIET_ROUNDS if found.num_weighed > 1 and is_cheap else 1
    return found.num_quiet >= effort * rounds


def _finds_another(search: Search) -> bool:
    """Search until a summit is due for a sphere, or none will be."""
    at, found = search.at, search.found
    most_rounds = settings.MOST_ROUNDS * max(at.problem.request.search, 1)
    search.look_into_ends()
    while True:
        found.waiting = [each for each in found.waiting if not search.is_negligible(each)]
        count, most = len(found.held) + len(found.waiting), most_modes(at)
        is_crowded = (count > most and found.are_summits_modes) or found.num_relabelled > 0
        is_crowded |= bool(found.waiting) and is_too_rough(at)
        if is_crowded:
            _drop_copies(search)
        is_spent = found.num_rounds >= most_rounds or found.work > most * settings.MODES_WORK
        may_go_on = not (is_exhausted(at) or is_spent or is_crowded)
        # Spheres are dear, so they wait while the search finds far heavier modes, or copies.
        has_copies = found.are_summits_modes and 2 * len(_copies(search)) > len(found.waiting)
        is_due = found.num_rounds and not (found.has_risen or has_copies)
        if found.waiting and (is_due or not may_go_on):
            return _has_room(search, is_crowded)
        if not may_go_on:
            return False
        search.run_round(is_full=count > 1 or found.num_learned > 1)


def is_too_rough(at: Progress) -> bool:
    """Whether no chain would jump from the heaviest sphere."""
    heaviest = at.found.held[at.found.log_weights.argmax()]
    return bool(heaviest.roughness > settings.TOO_ROUGH_TO_JUMP)


def _has_room(search: Search, is_crowded: bool) -> bool:
    at, found = search.at, search.found
    if not is_crowded:
        return found.num_learned < 2 * most_modes(at)
    heaviest = int(found.log_weights.argmax())
    lead = max(each.log_mass for each in found.waiting) - search.summit_of(heaviest).log_mass
    return (lead > settings.MINOR or not is_too_rough(at)) and found.num_learned < most_modes(at)


def _copies(search: Search) -> list[int]:
    """The waiting summits that look like relabellings of a held mode, or of an earlier summit."""
    found = search.found
    originals, copies = list(map(search.summit_of, range(len(found.held)))), []
    for number, summit in enumerate(found.waiting):
        if any(looks_relabelled(original, summit) for original in originals):
            copies.append(number)
        else:
            originals.append(summit)
    return copies


def _drop_copies(search: Search) -> None:
    found, copies = search.found, _copies(search)
    found.waiting = [each for number, each in enumerate(found.waiting) if number not in copies]
    found.num_relabelled += len(copies)


def _take_heaviest(search: Search) -> Any:
    found, land = search.found, search.land
    found.current = found.waiting.pop(int(np.argmax([each.log_mass for each in found.waiting])))
    return land.positions(land.scatter(found.current, len(search.at.chains.x)))


def _weigh_by_spheres(search: Search) -> None:
    """By a bridge for each. The heaviest comes first, and negligible ones are dropped."""
    found = search.found
    held = [mode._replace(log_mass=_log_mass(mode, search.land)) for mode in found.held]
    held.sort(key=lambda mode: -mode.log_mass)
    least = held[0].log_mass - settings.MINOR
    found.held = [mode for mode in held if mode.log_mass + _error(mode) > least]


def _error(mode: Held) -> float:
    """Of its log mass: a rough sphere weighs its mode only to within about its misfit."""
    return min(math.sqrt(mode.roughness), settings.VERY_ROUGH)


def _log_mass(mode: Held, land: Landscape) -> float:
    projection, draws = mode.fit.projection, mode.draws
    x, log_volumes = Mixture.of([projection], np.zeros(1)).draw(
        land.generator, _UNIFORM_POINTS, draws.draws[0]
    )
    at_points = land.counted(x)[0].astype(float) + log_volumes
    at_draws = draws.logdensity.astype(float) + projection._log_volume(draws.draws)
    estimate = meeting_point(at_draws, at_points, len(at_draws) / 2)[0]
    return (
        estimate + sphere.log_area(draws.draws.shape[1]) if np.isfinite(estimate) else mode.log_mass
    )


def _in_proportion(at: Progress) -> Any:
    """Positions for all chains. Those that share a start share a mode, for the nested R-hat."""
    found, count = at.found, len(at.chains.x)
    groups = num_superchains(at.problem.num_chains)
    levels = (np.arange(count) % groups + 0.5) / groups
    modes = np.searchsorted(np.cumsum(np.exp(found.log_weights))[:-1], levels)
    return np.array([found.held[mode].chains[chain] for chain, mode in enumerate(modes)])
