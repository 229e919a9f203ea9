"""Reasons not to trust a run: first the causes that it has evidence for, and then the symptoms."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stereojax.checks.convergence import as_columns
from stereojax.checks.crossing import seldom_crossed
from stereojax.checks.finding import Finding, Kind
from stereojax.checks.gaps import WIDE, find_gap
from stereojax.checks.mixing import MIN_ESS, Mixing, Split, find_split, measure_mixing
from stereojax.checks.narrows import narrow_region
from stereojax.checks.rounding import use_float64
from stereojax.core.blas import host_numerics
from stereojax.kernels.chains import Trace
from stereojax.probe.tails import TailReport

LEAST_TAIL_INDEX = 0.02  # which rays can tell from the 0 of an improper density
MOST_ROUNDING = 0.1  # of a log density, in nats


class Run(NamedTuple):
    """What the checks look at."""

    trace: Trace
    tails: TailReport
    names: list[str] | None = None  # of the columns of the draws, if not the draws' own
    findings: Sequence[Finding] = ()  # from `probe_density`, like the next
    suspects: Callable[[], list[Finding]] = list
    is_entered: Callable[[int, int], bool] = lambda column, side: False  # for `narrow_region`
    search: dict[str, Any] | None = None  # what the result keeps of the search for modes


@host_numerics()  # runaway draws overflow, and are reported as such
def find_problems(run: Run) -> list[Finding]:
    """Every finding, the likeliest cause first."""
    trace, (own_names, values) = run.trace, as_columns(run.trace.draws)
    names = [*(run.names or own_names), "the log density"]
    # Modes or a wall can pass for a neck, so that is the cause only if they are not.
    narrow = [each for each in run.findings if each.kind == Kind.NARROW_REGION]
    causes = [each for each in run.findings if each.kind != Kind.NARROW_REGION]
    if run.search and run.search["left_out"]:  # which says more than any one missed mode does
        others = (each for each in causes if each.kind != Kind.MISSED_MODE)
        causes = [Finding(Kind.TOO_MANY_MODES, run.search["left_out"]), *others]
    if run.search and trace.mode is not None:
        causes += seldom_crossed(trace.mode, np.exp(run.search["log_weights"]))
    if not any(each.kind == Kind.IMPROPER for each in causes):
        causes += improper(run.tails.index)
    dtype = trace.logdensity.dtype
    causes += coarse(np.finfo(dtype).eps * np.median(np.abs(trace.logdensity)), dtype)
    causes += [*_nonfinite(names, values), *_kernel_flags(trace)]
    if (count := values.shape[1]) < 4:
        few = f"The draws are too few for R-hat or ESS: {count} a chain. Raise num_draws."
        return [*causes, *narrow, Finding(Kind.UNMIXED, few)]
    mixing = measure_mixing(values, trace.logdensity)
    causes += narrow if causes else []
    narrow = narrow or list(narrow_region(names, values, trace.info, run.is_entered))
    stuck = list(_stuck(trace))
    symptoms = [*stuck, *unmixed(names, mixing)]
    if (symptoms or narrow) and not causes:
        column = (
            values[..., i] if (i := mixing.r_hat_column) < values.shape[2] else trace.logdensity
        )
        least_gap = WIDE if narrow else 0.1
        is_explained = stuck or mixing.r_hat == 1 or trace.mode is not None
        modes = [] if is_explained else list(_modes(names[i], column, least_gap))
        if not (modes or is_explained) and (
            gap := find_gap(values.reshape(-1, values.shape[2]), WIDE)
        ):
            modes = list(_modes(names[gap[0]], values[..., gap[0]], WIDE))
        causes = run.suspects() or modes or narrow or list(_drift(trace.logdensity))
    return causes + symptoms


def improper(tail_index: float) -> Iterator[Finding]:
    if tail_index < LEAST_TAIL_INDEX:
        yield Finding(
            Kind.IMPROPER,
            "The density looks improper: far out it decays too slowly to have a finite "
            "integral. Give each parameter a proper prior, and each angle a period=.",
        )


def coarse(rounding: float, dtype: np.dtype) -> Iterator[Finding]:
    if rounding > MOST_ROUNDING:
        yield Finding(
            Kind.ROUNDING,
            f"The log density is too coarse for the accept step: in {dtype} its values are "
            f"rounded by about {rounding:.2g}. "
            f"{use_float64(dtype, 'subtract a constant from it.')}",
        )


def cut_short(count: int, total: int) -> Finding:
    return Finding(
        Kind.KERNEL_LIMIT,
        f"{count} of {total} steps reached their limit on evaluations and were cut short, "
        "so the density is noisy or jumps on the finest scale. Smooth it, or use float64.",
    )


def _kernel_flags(trace: Trace) -> Iterator[Finding]:
    info, total = trace.info, trace.logdensity.size
    if info.reached_limit is not None and (count := info.reached_limit.sum()):
        yield cut_short(count, total)
    if info.hit_wall is not None and (count := info.hit_wall.sum()):
        yield Finding(
            Kind.KERNEL_LIMIT,
            f"In {count} of {total} steps the particle met a hard wall, a jump or a NaN "
            "gradient, and was turned back. SBPS needs a smooth density; use bounds=, or "
            "method='sss'.",
        )
    if info.num_bound_violations is not None:
        count, bounces = info.num_bound_violations.sum(), info.num_bounces.sum()
        if count > max(0.01 * bounces, 0.002 * total):
            yield Finding(
                Kind.KERNEL_LIMIT,
                f"The bound on the bounce rate was violated {count} times in {bounces} "
                "bounces, so some were probably missed. Use method='shmc' or 'sss', which "
                "need no bound.",
            )


def _nonfinite(names: list[str], values: np.ndarray) -> Iterator[Finding]:
    if not (finite := np.isfinite(values).all(axis=(0, 1))).all():
        yield Finding(
            Kind.NOT_FINITE,
            f"Some draws of {names[finite.argmin()]} are not finite. Check how it is computed.",
        )


def _modes(name: str, column: np.ndarray, least_gap: float) -> Iterator[Finding]:
    if gap := find_gap(column.reshape(-1, 1), least_gap):
        yield Finding(
            Kind.SEPARATE_MODES,
            f"There are separate modes: hardly a draw of {name} lies between {gap[1]:.3g} "
            f"and {gap[2]:.3g}, and chains seldom cross, so the modes' weights are "
            "unknown. Remove a symmetry with a constraint, or sample each mode by itself.",
        )


def _drift(logdensity: np.ndarray) -> Iterator[Finding]:
    half = logdensity.shape[1] // 2
    rises = logdensity[:, half:].mean(axis=1) - logdensity[:, :half].mean(axis=1)
    if len(rises) >= 4 and abs(rises.mean()) > 4 * rises.std(ddof=1) / len(rises) ** 0.5:
        yield Finding(
            Kind.UNMIXED,
            "The chains are still arriving: their log density drifts. Raise num_warmup.",
        )


def _stuck(trace: Trace) -> Iterator[Finding]:
    if (moved := trace.info.is_accepted) is None:
        return
    steps = np.arange(1, moved.shape[1] + 1)
    longest = (steps - np.maximum.accumulate(np.where(moved, steps, 0), axis=1)).max(axis=1)
    if len(stuck := np.flatnonzero(longest >= max(50, len(steps) // 5))):
        yield Finding(
            Kind.UNMIXED,
            f"{len(stuck)} of {len(moved)} chains were stuck: chain {longest.argmax()} did not "
            f"move for {longest.max()} draws.",
        )


@host_numerics()
def frozen_apart(names: list[str], positions: np.ndarray) -> list[Finding]:
    """A finding for chains that differ in whole positions, which ``keep`` may hide."""
    return [Finding(Kind.UNMIXED, _apart(names, split))] if (split := find_split(positions)) else []


def _apart(names: list[str], split: Split) -> str:
    return (
        f"The chains disagree: {split.num_chains} of them stay apart from the rest, most of all in "
        f"{names[split.column]}. If these are separate modes, their weights are unknown."
    )


def unmixed(names: list[str], mixing: Mixing) -> Iterator[Finding]:
    if mixing.split:
        yield Finding(Kind.UNMIXED, _apart(names, mixing.split))
    elif mixing.r_hat > mixing.r_hat_limit:
        kind = "Nested R-hat" if mixing.is_nested else "R-hat"
        yield Finding(
            Kind.UNMIXED,
            f"{kind} is {mixing.r_hat:.3f} for {names[mixing.r_hat_column]}: the chains disagree.",
        )
    if mixing.ess < MIN_ESS:
        yield Finding(
            Kind.UNMIXED,
            f"The ESS is only {mixing.ess:.0f} for {names[mixing.ess_column]}; {MIN_ESS} are "
            "needed. Raise num_draws or thin.",
        )
