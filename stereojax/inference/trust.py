"""Reasons not to trust a run. Each finding names its cause and what to try."""

from collections.abc import Iterator

import numpy as np

from stereojax.adaptation.tails import TailReport
from stereojax.inference.summary import as_columns, convergence
from stereojax.kernels.chains import Trace

MIN_ESS = 400
_MAX_EXAMINED = 16
_REPARAMETERISE = "If that does not help, reparameterise: a funnel wants its non-centred form."


class SamplingWarning(UserWarning):
    """The draws should not be trusted. The message says why, and what to try."""


@np.errstate(all="ignore")  # runaway draws overflow, and are reported as such
def find_problems(
    trace: Trace, tails: TailReport, last: np.ndarray, spare: np.ndarray | None
) -> list[str]:
    """Every finding, causes before symptoms.

    ``last`` holds the flat positions at the end of warm-up. ``spare`` holds those of its chains
    that were not kept, as columns of the draws.
    """
    names, values = as_columns(trace.draws)
    mixing, least_ess = _mixing([*names, "the log density"], values, trace.logdensity)
    return [
        *_improper(tails, last),
        *_coarse(trace.logdensity, last),
        *_kernel_flags(trace, least_ess),
        *_nonfinite(names, values),
        *_stuck(trace),
        *_elsewhere(values, spare),
        *mixing,
    ]


def _improper(tails: TailReport, last: np.ndarray) -> Iterator[str]:
    # Chains can run so far that the probes beyond them overflow.
    ran_away = np.median(np.abs(last).max(axis=1)) > np.finfo(last.dtype).max ** 0.35
    if ran_away or tails.index < 0.02:
        yield (
            "The density looks improper: far out it decays too slowly to have a finite integral. "
            "Check that every parameter has a proper prior or is pinned down by the data."
        )


def _coarse(logdensity: np.ndarray, last: np.ndarray) -> Iterator[str]:
    precision = np.finfo(last.dtype).eps
    remedy = "Use float64, with jax.config.update('jax_enable_x64', True), or s"
    remedy = remedy if last.dtype == np.float32 else "S"
    if (rounding := precision * np.median(np.abs(logdensity))) > 0.1:
        yield (
            f"The log density is too coarse for the accept step: in {last.dtype} its values are "
            f"rounded by about {rounding:.2g}. {remedy}ubtract a constant from it."
        )
    spread = np.ptp(last, axis=0)
    if np.any((spread > 0) & (spread < 30 * precision * np.abs(last).max(axis=0))):
        yield (
            f"Some coordinate varies by little more than its rounding in {last.dtype}. "
            f"{remedy}hift it toward zero."
        )


def _kernel_flags(trace: Trace, least_ess: float) -> Iterator[str]:
    info, total = trace.info, trace.logdensity.size
    # A trajectory that overshoots into a light tail diverges harmlessly, so a few are allowed
    # when the chains otherwise mix well.
    allowed = total * (0.05 if least_ess > 1000 else 0.001)
    if info.is_divergent is not None and (count := info.is_divergent.sum()) > allowed:
        yield (
            f"{count} of {total} trajectories diverged, so the chains may miss a narrow region. "
            f"Try method='sss'. {_REPARAMETERISE}"
        )
    if info.reached_limit is not None and (count := info.reached_limit.sum()):
        yield (
            f"{count} of {total} steps reached their limit on evaluations and were cut short. "
            "The density may be noisy or very badly scaled; try a longer warm-up, or float64."
        )
    if info.hit_wall is not None and (count := info.hit_wall.sum()):
        yield (
            f"In {count} of {total} steps the particle met a hard wall, a jump or a NaN gradient, "
            "and was turned back. SBPS needs a smooth density; use method='sss'."
        )
    if info.num_bound_violations is not None:
        count, bounces = info.num_bound_violations.sum(), info.num_bounces.sum()
        if count > max(0.01 * bounces, 0.002 * total):
            yield (
                f"The bound on the bounce rate was violated {count} times in {bounces} bounces, so "
                "some were probably missed. Use method='shmc' or 'sss', which need no bound."
            )


def _nonfinite(names: list[str], values: np.ndarray) -> Iterator[str]:
    if not (finite := np.isfinite(values).all(axis=(0, 1))).all():
        yield f"Some draws of {names[finite.argmin()]} are not finite. Check how it is computed."


def _stuck(trace: Trace) -> Iterator[str]:
    if (moved := trace.info.is_accepted) is None:
        return
    steps = np.arange(1, moved.shape[1] + 1)
    longest = (steps - np.maximum.accumulate(np.where(moved, steps, 0), axis=1)).max(axis=1)
    if len(stuck := np.flatnonzero(longest >= max(50, len(steps) // 5))):
        yield (
            f"{len(stuck)} of {len(moved)} chains were stuck: chain {longest.argmax()} did not "
            f"move for {longest.max()} draws. Try method='sss', or a longer warm-up."
        )


def _elsewhere(values: np.ndarray, spare: np.ndarray | None) -> Iterator[str]:
    if spare is None or values.shape[1] < 100:
        return
    low, high = values.min(axis=(0, 1)).astype(float), values.max(axis=(0, 1)).astype(float)
    beyond = (spare < low - (high - low) / 2) | (spare > high + (high - low) / 2)
    if (count := beyond.sum(axis=0).max()) >= 2:
        yield (
            f"{count} spare chains of warm-up ended far from every draw, so there may be another "
            "mode. Run 16 chains or more to see it."
        )


def _mixing(
    names: list[str], values: np.ndarray, logdensity: np.ndarray
) -> tuple[list[str], float]:
    num_chains, num_draws = logdensity.shape
    if num_draws < 4:
        return [f"{num_draws} draws a chain are too few for R-hat or ESS. Raise num_draws."], 0
    blocks = [values[..., start : start + 64] for start in range(0, values.shape[2], 64)]
    slowness = np.concatenate([_slowness(block) for block in (*blocks, logdensity[..., None])])
    # Ranking is slow, so only the quantities that a cheap look leaves in doubt are examined.
    doubtful = [index for index in np.argsort(-slowness)[:_MAX_EXAMINED] if slowness[index] > 1]
    if not doubtful:
        return [], np.inf
    columns = [values[..., i] if i < values.shape[2] else logdensity for i in doubtful]
    found = convergence(np.stack(columns, axis=-1))
    r_hat = np.nan_to_num(found["r_hat"], nan=1, posinf=np.inf)
    ess = np.nan_to_num(np.minimum(found["ess_bulk"], found["ess_tail"]), nan=np.inf)
    problems = []
    # Chains that agree still have an R-hat of about 1 + chains / ESS.
    if r_hat.max() > np.clip(1 + num_chains / MIN_ESS, 1.01, 1.05):
        problems.append(
            f"R-hat is {r_hat.max():.3f} for {names[doubtful[r_hat.argmax()]]}: the chains "
            "disagree. They may sit in different modes, or need a longer num_warmup."
        )
    if ess.min() < MIN_ESS:
        problems.append(
            f"The ESS is only {ess.min():.0f} for {names[doubtful[ess.argmin()]]}; {MIN_ESS} are "
            f"needed. Raise num_draws or thin. {_REPARAMETERISE}"
        )
    return problems, ess.min()


def _slowness(values: np.ndarray) -> np.ndarray:
    """For each column, a number that is under 1 only if R-hat and ESS are clearly fine.

    It is the variance between batch means of the indicators of some quantiles, against what an
    R-hat of 1.01 or three times the least ESS would allow.
    """
    num_chains, num_draws, width = values.shape
    splits = min(max(2, -(-32 // num_chains)), num_draws)
    batches = values[:, : num_draws // splits * splits].reshape(num_chains * splits, -1, width)
    pooled = values.reshape(-1, width)
    ordered = np.sort(pooled[:: max(1, len(pooled) // 2000) | 1], axis=0)
    worst = np.zeros(width)
    for level in (0.05, 0.25, 0.5, 0.75, 0.95):
        means = (batches <= ordered[int(level * len(ordered))]).mean(axis=1)
        share = means.mean(axis=0)
        worst = np.maximum(worst, means.var(axis=0) / np.maximum(share * (1 - share), 1e-12))
    return worst / min(0.02, len(batches) / (3 * MIN_ESS))
