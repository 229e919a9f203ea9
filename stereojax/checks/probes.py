"""Causes of a bad run that show only when the density is asked about points near the draws."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.starts.dispersal import NAN_GRADIENT_CURE
from stereojax.checks.finding import Finding, Kind
from stereojax.checks.gaps import modes_of_a_field
from stereojax.checks.missed_bent_tails import missed_bent_tails
from stereojax.checks.missed_heavy_tails import missed_heavy_tails
from stereojax.checks.missed_modes import missed_modes
from stereojax.checks.missed_ridges import missed_ridges
from stereojax.checks.missed_slabs import missed_slabs
from stereojax.checks.missed_tails import missed_tails
from stereojax.checks.rounding import lost_to_rounding
from stereojax.checks.spikes import spikes
from stereojax.checks.subsample import Subsample, named
from stereojax.core.blas import host_numerics
from stereojax.density.identity import HARMLESS
from stereojax.kernels.base import Info

_MOST_PROBED = 512  # coordinates
_LEAST_POSITIONS = 100  # to say where the draws are not
_WALLED = 0.02  # of the evaluations
_MOST_REPEATED = 128  # evaluations


@host_numerics()
def probe_density(
    seen: Subsample, info: Info, visited: np.ndarray, spare: np.ndarray, labels: np.ndarray | None
) -> tuple[list[Finding], Callable[[], list[Finding]]]:
    """Findings that are bad in themselves; and a search for what would explain poor mixing.

    ``visited`` holds flat positions from before the draws, and ``spare`` the last ones of the
    chains of warm-up that were not kept. With several modes, ``labels`` has that of each position.
    """
    problem, x = seen.problem, seen.x
    if not len(x):  # with keep=, stored draws may come without whole positions
        return [], list

    @np.errstate(all="ignore")
    def suspects() -> list[Finding]:
        return [*_walls(problem, x, info), *_nan_gradients(problem, x)]

    if noise := list(_noise(seen)):
        return noise, list
    findings = list(_ran_away(problem, x)) or list(spikes(seen)) or list(lost_to_rounding(seen))
    if not findings and len(x) >= _LEAST_POSITIONS and np.isfinite(seen.heights).any():
        # With several modes a spare chain is as likely to be in a rare one as any.
        findings = list(_elsewhere(seen, spare)) if labels is None else []
        findings = findings or list(missed_modes(seen, visited))
        parts = [seen] if labels is None else list(seen.by_mode(labels))
        findings = findings or [each for part in parts for each in modes_of_a_field(part)][:1]
        checks = missed_tails, missed_ridges, missed_heavy_tails, missed_bent_tails, missed_slabs
        findings += islice((each for part in parts for check in checks for each in check(part)), 1)
    return findings, suspects


def _noise(seen: Subsample) -> Iterator[Finding]:
    """Only host code can give two values at one point."""
    if not seen.problem.calls_host:
        return
    rows = slice(None, None, -(-len(seen.x) // _MOST_REPEATED))
    stored, again = seen.logdensity.ravel()[rows], seen.target(seen.x[rows])[0]
    rounding = 16 * np.finfo(stored.dtype).eps * np.abs(stored)
    if (gap := np.max(np.abs(again - stored) - rounding)) > HARMLESS:
        yield Finding(
            Kind.NOISE,
            f"The log density gives different values at the same point, by up to {gap:.2g}, "
            "so the chains have no fixed target. Make it deterministic: fix its random "
            "numbers, and let no call depend on an earlier one.",
        )


def _ran_away(problem: Problem, x: np.ndarray) -> Iterator[Finding]:
    # Chains can run so far that the probes of the tails overflow.
    if (is_far := np.median(np.abs(x), axis=0) > np.finfo(x.dtype).max ** 0.35).any():
        yield Finding(
            Kind.IMPROPER,
            "The density looks improper: the chains ran off toward overflow in "
            f"{named(problem.names, is_far)}. Give each parameter a proper prior, and each "
            "angle a period=.",
        )


def _elsewhere(seen: Subsample, spare: np.ndarray) -> Iterator[Finding]:
    if seen.num_draws < 100 * len(seen.chains) or len(spare) < 2:
        return
    low, high = seen.x.min(axis=0).astype(float), seen.x.max(axis=0).astype(float)
    counts = ((spare < low - (high - low) / 2) | (spare > high + (high - low) / 2)).sum(axis=0)
    if counts.max() >= 2:
        yield Finding(
            Kind.MISSED_MODE,
            f"There may be another mode: {counts.max()} spare chains of warm-up ended far "
            f"from every draw of {seen.problem.names[counts.argmax()]}. Run 16 chains or more "
            "to see it.",
        )


def _walls(problem: Problem, x: np.ndarray, info: Info) -> Iterator[Finding]:
    if (share := info.num_nonfinite.sum() / info.num_evaluations.sum()) < _WALLED:
        return
    spread, flags = np.ptp(x, axis=0), np.zeros(x.shape[1], bool)
    columns = np.unique(np.linspace(0, x.shape[1] - 1, _MOST_PROBED).astype(int))
    for sign in (1, -1):
        points = x[(sign * x[:, columns]).argmax(axis=0)]
        points[np.arange(len(columns)), columns] += sign * spread[columns] / 4
        flags[columns] |= problem.target(points)[0] == -np.inf
    where = (
        f"in {named(problem.names, flags)}" if flags.any() else "that no single parameter explains"
    )
    yield Finding(
        Kind.WALL,
        f"Proposals are hitting a wall {where}: the density was zero or NaN at {share:.0%} of "
        "them. Declare limits with bounds=(low, high), or transform other constraints away.",
    )


def _nan_gradients(problem: Problem, x: np.ndarray) -> Iterator[Finding]:
    is_bad = ~np.isfinite(problem.target(x[:: -(-len(x) // 256)])[1])
    if (share := is_bad.any(axis=1).mean()) > 0.01:
        yield Finding(
            Kind.NOT_FINITE,
            f"At {share:.0%} of the draws the gradient is NaN or infinite for "
            f"{named(problem.names, is_bad.any(axis=0))}. {NAN_GRADIENT_CURE} Or pass "
            "use_gradient=False.",
        )
