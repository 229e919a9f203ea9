"""Causes of a bad run that show only when the density is asked about points near the draws."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stereojax._position import listed
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.start import NAN_GRADIENT_CURE
from stereojax.fitting.curvature import fit_curvature, measure_scales
from stereojax.kernels.base import Info

_MOST_PROBED = 512  # coordinates
_NOTICEABLE = 1e-3  # a share of the draws
_MINOR = 6.0  # nats below the mode that was sampled, at which another holds 1 in 400 of the draws
_VALLEY = 5.0  # nats
_WALLED = 0.02  # of the evaluations


@np.errstate(all="ignore")
def probe_density(
    problem: Problem, x: np.ndarray, info: Info, arrivals: np.ndarray
) -> tuple[list[str], Callable[[], list[str]]]:
    """Findings that are bad in themselves; and a search for what would explain poor mixing.

    ``x`` holds flat positions from all over the run, and ``arrivals`` some from before it.
    """

    @np.errstate(all="ignore")
    def suspects() -> list[str]:
        return [*_walls(problem, x, info), *_nan_gradients(problem, x)]

    findings = [*_ran_away(problem, x), *_at_limits(problem, x), *_rounded(problem, x)]
    return findings or list(_lost_mode(problem, x, arrivals)), suspects


def _named(problem: Problem, flags: np.ndarray) -> str:
    return listed([name for name, flag in zip(problem.names, flags, strict=True) if flag])


def use_float64(dtype: np.dtype, otherwise: str) -> str:
    """Advice that offers float64 first, where that is news."""
    if dtype == np.float64:
        return otherwise[0].upper() + otherwise[1:]
    return f"Use float64, with jax.config.update('jax_enable_x64', True), or {otherwise}"


def _ran_away(problem: Problem, x: np.ndarray) -> Iterator[str]:
    # Chains can run so far that the probes of the tails overflow.
    if (is_far := np.median(np.abs(x), axis=0) > np.finfo(x.dtype).max ** 0.35).any():
        yield (
            f"The density looks improper: the chains ran off toward overflow in "
            f"{_named(problem, is_far)}. Give each parameter a proper prior, and each angle a "
            "period=."
        )


def _rounded(problem: Problem, x: np.ndarray) -> Iterator[str]:
    spread = np.ptp(x, axis=0)
    if (
        flags := (spread > 0) & (spread < 60 * np.finfo(x.dtype).eps * np.abs(x).max(axis=0))
    ).any():
        yield (
            f"The spread of {_named(problem, flags)} is little more than its rounding in "
            f"{x.dtype}. {use_float64(x.dtype, 'shift it toward zero.')}"
        )


def _at_limits(problem: Problem, x: np.ndarray) -> Iterator[str]:
    """Mass against the place where a constraint's exp or sigmoid runs out of numbers."""
    limits, flags = np.finfo(x.dtype), np.zeros(x.shape[1], bool)
    # Each limit, and the factor by which a point is surely past it. A root or a square moves it.
    places = [(-np.log(limits.tiny) * power, 1.02) for power in (0.5, 1, 2)]
    places += [(-np.log(limits.smallest_subnormal), 1.02), (-np.log(limits.eps), 1.12)]
    for limit, past in places:
        for signed in (x, -x):
            is_near = np.mean(signed > 0.8 * limit, axis=0) > _NOTICEABLE
            is_near &= np.mean(signed > 1.5 * limit, axis=0) < _NOTICEABLE
            is_near &= np.ptp(signed, axis=0) > 0.2 * limit
            for column in np.flatnonzero(is_near)[:_MOST_PROBED]:
                multiples = 0.99 + (past - 0.99) * np.arange(-2, 2)
                points = np.repeat(x[None, signed[:, column].argmax()], 4, axis=0)
                points[:, column] = multiples * limit * np.sign(points[0, column])
                *inside, outside = problem.values(points)[0]
                expected = inside[0] - 3 * inside[1] + 3 * inside[2]
                # A clipped value bends the density at once, where it had been nearly straight.
                is_kink = (
                    expected - outside > 0.5 and abs(inside[0] - 2 * inside[1] + inside[2]) < 0.05
                )
                # Mass can have come so far only if the density falls slowly.
                flags[column] |= is_kink and abs(inside[2] - inside[0]) < 2
    if (bounds := problem.bounds) is not None:
        for edge in (bounds.low, bounds.high):
            is_on = np.abs(x - edge) <= np.maximum(4 * limits.eps * np.abs(edge), limits.tiny**0.9)
            flags |= (is_on.mean(axis=0) > _NOTICEABLE) & np.isfinite(edge) & ~bounds.is_periodic
    if flags.any():
        yield (
            f"The mass of {_named(problem, flags)} runs up against the limit of {x.dtype}: its "
            "constrained value underflows, overflows or rounds onto a bound, so what lies beyond "
            "is lost. Use a prior with less mass at the extremes, or write the density for its "
            "log or logit directly."
        )


def _lost_mode(problem: Problem, x: np.ndarray, arrivals: np.ndarray) -> Iterator[str]:
    """A mode that chains reached and then left for good, as the projection fitted the other."""
    low, high = x.min(axis=0), x.max(axis=0)
    beyond = np.maximum(low - arrivals, arrivals - high) / (high - low)
    if not problem.score_cost or len(x) < 100 or not (is_far := beyond.max(axis=1) > 0.25).any():
        return

    def laplace(point: Any) -> tuple[float, bool]:
        """The log of the mass around a point, and whether the point is near a summit."""
        scored = functools.partial(problem.scored, problem.values)
        sizes = measure_scales(scored, point)[0].sizes
        value, score = scored(sizes)(point[None])
        # Correlations can differ so much between modes that the sizes alone would mislead.
        scale, factor, _ = fit_curvature("auto", scored(sizes), point, sizes)
        volume = scale.log_det(len(point)) + len(point) * np.log(factor)
        # A draw lies below its summit by about d / 2, and the slope there says by how much.
        rise = min(np.sum((factor * scale.transpose(score)) ** 2), len(point)) / 2
        return float(value[0] + rise + volume), np.abs(score * sizes).max() < 2

    some, far = x[:: -(-len(x) // 64)], np.flatnonzero(is_far)
    best = some[problem.values(some)[0].argmax()]
    for index in far[np.argsort(-problem.values(arrivals[far])[0])[:3]]:
        point = arrivals[index]
        path = problem.values(np.linspace(point, best, 16, dtype=x.dtype))[0]
        mass, is_summit = laplace(point)
        is_apart = path.min() < min(path[0], path[-1]) - _VALLEY
        if is_summit and is_apart and mass > laplace(best)[0] - _MINOR:
            column = np.nan_to_num(beyond[index]).argmax()
            yield (
                f"There is another mode, near {problem.names[column]} = {point[column]:.3g}: "
                "warm-up reached it, but no draw lies there. Remove a symmetry with a constraint, "
                "or sample each mode by itself, from initial_positions."
            )
            return


def _walls(problem: Problem, x: np.ndarray, info: Info) -> Iterator[str]:
    if (share := info.num_nonfinite.sum() / info.num_evaluations.sum()) < _WALLED:
        return
    spread, flags = np.ptp(x, axis=0), np.zeros(x.shape[1], bool)
    columns = np.unique(np.linspace(0, x.shape[1] - 1, _MOST_PROBED).astype(int))
    for sign in (1, -1):
        points = x[(sign * x[:, columns]).argmax(axis=0)]
        points[np.arange(len(columns)), columns] += sign * spread[columns] / 4
        flags[columns] |= problem.values(points)[0] == -np.inf
    where = f"in {_named(problem, flags)}" if flags.any() else "that no single parameter explains"
    yield (
        f"Proposals are hitting a wall {where}: the density was zero or NaN at {share:.0%} of "
        "them. Declare limits with bounds=(low, high), or transform other constraints away."
    )


def _nan_gradients(problem: Problem, x: np.ndarray) -> Iterator[str]:
    is_bad = ~np.isfinite(problem.values(x[:: -(-len(x) // 256)])[1])
    if (share := is_bad.any(axis=1).mean()) > 0.01:
        yield (
            f"At {share:.0%} of the draws the gradient is NaN or infinite for "
            f"{_named(problem, is_bad.any(axis=0))}. {NAN_GRADIENT_CURE} Or pass "
            "use_gradient=False."
        )
