"""Check an earlier call's fit against this density, and mend it if that is enough."""

import copy

import numpy as np

from stereojax.adaptation.comparison import log_evaluations, misfit
from stereojax.adaptation.exploring import explore
from stereojax.adaptation.selection import Selection
from stereojax.adaptation.settings import LEAP, MENDING_STAGES
from stereojax.adaptation.starts.cold import off_the_peak
from stereojax.adaptation.starts.earlier import Earlier, usable_fits
from stereojax.adaptation.state import Fit, Progress
from stereojax.adaptation.window import Window
from stereojax.modes.rounds import Search
from stereojax.probe.tails import NUM_RAYS

_ACCOUNTS = ("problem", "found", "work")  # that outlast a fit which is given up


def goes_on_from(at: Progress, earlier: Earlier) -> bool:
    """Whether warm-up can go on from the earlier fit. If not, it has only lost some work.

    The chains have climbed from their own starts, so they do not depend on that fit.
    """
    fits = [
        (Fit(*parts, num_draws=np.inf), roughness)
        for parts, roughness in usable_fits(earlier, at.problem.plan.family, at.chains.x[0])
    ]
    if not fits:
        at.warm_starts.append("unusable")
        return False
    if len(fits) > 1 and at.problem.may_search and not at.found.held:
        centres = np.array([fit.projection._centre(at.chains.x[0]) for fit, _ in fits])
        ends = Search(at).land.points(centres)
        at.found.ends = np.vstack([at.found.ends, ends[np.isfinite(ends).all(axis=1)]])
    volumes = [np.median(fit.projection._log_volume(at.chains.x)) for fit, _ in fits]
    fit, roughness = fits[np.argmin(np.nan_to_num(volumes, nan=np.inf))]

    before = {name: copy.copy(value) for name, value in vars(at).items() if name not in _ACCOUNTS}
    _adopt(at, fit, roughness, earlier.compiled)
    if not (outcome := _mend(at, roughness) if at.problem.plan.is_adaptive else "taken"):
        spent = at.chains.num_evaluations - before["chains"].num_evaluations
        vars(at).update(before, chains=before["chains"].charged(spent))
    at.warm_starts.append(outcome or "given up")
    return bool(outcome)


def _adopt(at: Progress, fit: Fit, roughness: float, compiled: dict[str, list[str]]) -> None:
    at.fit, at.roughness = fit, roughness
    at.last_fitted = dict.fromkeys(fit.learned, -np.inf)
    at.unused = {name: layer for name, layer in fit.learned.items() if name == "field"}
    at.flow_rounds = int("flow" in fit.learned)
    if not at.compiled:  # the earlier call's programs are free, so it prefers them
        allowed = {*at.problem.plan.family.learned} - ({"field"} - fit.learned.keys())
        at.compiled = {move: sorted(allowed & {*layers}) for move, layers in compiled.items()}
    at.probe_tail(at.chains.x[:NUM_RAYS])
    if np.isfinite(at.tail.nu):
        off_the_peak(at)


def _mend(at: Progress, roughness: float) -> str | None:
    """What became of the fit; ``None`` if a few windows left it well short of what it once was."""
    outcome = "kept"
    for at.stage in MENDING_STAGES:
        window = explore(at)
        at.roughness = float(misfit(at.fit.projection, window.held_out).roughness)
        at.num_windows += 1
        # The first window is too short to show a small loss, and a fit to it must not stand.
        is_close = _loss(at, roughness) < (2 * LEAP if window.is_early else LEAP / 2)
        if outcome != "kept" or not is_close:
            _refit(at, window, roughness)
            at.probe_tail(window.training.outermost(NUM_RAYS))
            outcome = "mended"
        if not window.is_early and _loss(at, roughness) < LEAP:
            at.is_learned = True
            return outcome
    return None


def _refit(at: Progress, window: Window, roughness: float) -> None:
    """The same layers again. A flow is dear, and holds those outside it still, so it may go."""
    if "flow" in (fit := at.fit).learned:
        at.fit = fit._replace(learned={n: x for n, x in fit.learned.items() if n != "flow"})
        Selection(at, window).renew()
        if _loss(at, roughness) < LEAP and not window.is_early:
            return
        at.fit = fit
    Selection(at, window).renew()


def _loss(at: Progress, roughness: float) -> float:
    return float(log_evaluations(at.roughness) - log_evaluations(roughness))
