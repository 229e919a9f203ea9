"""Mass that the dtype cannot hold: draws that round onto few values, and tails that overflow."""

from collections.abc import Iterator

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import Subsample, named

_MOST_PROBED = 512  # coordinates
_NOTICEABLE = 1e-3  # a share of the draws
_COARSE = 0.025  # a share on one value, which a normal has when its range spans 100 numbers
_LEAST_REPEATS, _LEAST_MOVES = 5, 200


def use_float64(dtype: np.dtype, otherwise: str) -> str:
    """Advice that offers float64 first, where that is news."""
    if dtype == np.float64:
        return otherwise[0].upper() + otherwise[1:]
    return f"Use float64, with jax.config.update('jax_enable_x64', True), or {otherwise}"


def lost_to_rounding(seen: Subsample) -> Iterator[Finding]:
    (names, values), dtype = seen.parameters, seen.x.dtype
    is_coarse, is_piled = _repeated(seen)
    is_cut = _is_cut_off(seen)
    if is_piled.any() or is_cut.any():
        which = named(names, is_piled) if is_piled.any() else named(seen.problem.names, is_cut)
        yield Finding(
            Kind.ROUNDING,
            f"The mass of {which} runs up against the limit of {dtype}: its constrained value "
            "underflows, overflows, is clipped or rounds onto a bound, so what lies beyond "
            "is lost. Use a prior with less mass at the extremes, or write the density for "
            "its log or logit directly.",
        )
    if is_coarse.any():
        count = len(np.unique(values[:, is_coarse.argmax()]))
        cure = "shift it toward zero, and give it no prior with bounds far from the draws."
        yield Finding(
            Kind.ROUNDING,
            f"The spread of {named(names, is_coarse)} is little more than its rounding in "
            f"{dtype}: {len(values)} draws have {count} distinct values. "
            f"{use_float64(dtype, cure)}",
        )


def _repeated(seen: Subsample) -> tuple[np.ndarray, np.ndarray]:
    """Whether each parameter takes few values all over; or else one value at an end, too often.

    The draws of a continuous quantity differ wherever the chain has moved.
    """
    chains, values = seen.chains, seen.parameters[1]
    has_moved = np.any(np.diff(chains, axis=1, prepend=np.nan) != 0, axis=2).ravel()
    moves, flags = values[has_moved], np.zeros((2, values.shape[1]), bool)
    if len(moves) < _LEAST_MOVES:
        flags[0] = (np.ptp(values, axis=0) == 0) & (len(values) >= _LEAST_MOVES)
    else:
        ordered = np.sort(moves, axis=0)
        run, end = int(_COARSE * len(moves)), max(int(_NOTICEABLE * len(moves)), _LEAST_REPEATS)
        is_common = np.any(ordered[run:] == ordered[:-run], axis=0)
        num_distinct = 1 + np.count_nonzero(np.diff(ordered, axis=0), axis=0)
        is_few = num_distinct <= 1 / _COARSE
        at_end = np.maximum(*((ordered == ordered[row]).sum(axis=0) for row in (0, -1)))
        # In a narrow box every value repeats a little, and those at the ends are no pile.
        is_end = at_end > np.maximum(end, 4 * len(moves) / num_distinct)
        flags[:] = is_few | (is_common & ~is_end), is_end & ~is_few
    if flags.any():  # a constraint may fix an entry, as it does the zeros of a Cholesky factor
        some = seen.x[:16]
        steps = np.random.default_rng(0).normal(size=some.shape) * np.maximum(np.abs(some), 1)
        others = seen.on_users_scale((some + steps).astype(some.dtype))[1]
        is_fixed = np.ptp(others, axis=0) <= 1e-4 * np.abs(others).max(axis=0)
        flags &= ~(is_fixed & (np.ptp(values, axis=0) <= 1e-4 * np.abs(values).max(axis=0)))
    return flags[0], flags[1]


def _is_cut_off(seen: Subsample) -> np.ndarray:
    """Whether mass lies against a place where the density's own exp or sigmoid gives out."""
    x = seen.x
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
                # None is near the limit itself, where the values are already rounded coarsely.
                multiples = 1 + (past - 1) * np.array([-3, -2, -1, 1])
                points = np.repeat(x[None, signed[:, column].argmax()], 4, axis=0)
                points[:, column] = multiples * limit * np.sign(points[0, column])
                *inside, outside = seen.target(points)[0]
                expected, bend = 2 * inside[2] - inside[0], np.diff(inside, 2)[0]
                # A clipped value bends the density at once, where it had been nearly straight.
                is_kink = abs(bend) < 0.15 and expected - outside > 0.5 + 6 * abs(bend)
                # Mass can have come so far only if the density falls slowly.
                flags[column] |= is_kink and abs(inside[2] - inside[0]) < 2
    return flags
