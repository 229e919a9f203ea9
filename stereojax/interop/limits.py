"""Carry ``bounds`` and ``period`` from a model's own scale to the position that is sampled."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from stereojax.geometry.support import as_pair, filled
from stereojax.interop.interface import Interface

_FAR = 1e30  # a free value that every transform takes to an end of its support


class Limits(NamedTuple):
    """A parameter whose support is a fixed interval is sampled as it is, inside both limits."""

    bounds: Any  # for `sample`, like the next
    period: Any
    direct: list[str]  # those parameters
    walls: dict[str, tuple[Any, Any]]  # the bounds of any other
    cut: list[str]  # the parameters that lose some of their support


def read_limits(
    interface: Interface, parameters: Callable[[Any], Any], bounds: Any, period: Any
) -> Limits:
    sides = [*as_pair(bounds), period]
    # A leaf with a name of its own, such as PyMC's tau_log__, says on which scale it is.
    own = interface.start.keys() - interface.leaves.keys()
    free = [{k: s[k] for k in s if k in own} if isinstance(s, Mapping) else {} for s in sides]
    sides = [{k: s[k] for k in s if k not in own} if isinstance(s, Mapping) else s for s in sides]
    free[2] = {interface.leaves[name]: 2 * np.pi for name in interface.angles} | free[2]
    limits = Limits(None, None, [], {}, [])
    like = {} if bounds is None and period is None else jax.device_get(parameters(interface.start))
    lows, highs, periods = map(
        filled, ("bounds", "bounds", "period"), sides, [like] * 3, (-np.inf, np.inf, np.inf)
    )
    for name in like:
        leaf = interface.leaves[name]
        given = low, high, turn = lows[name], highs[name], periods[name]
        if not any(np.isfinite(each).any() for each in jax.tree.leaves(given)):
            continue
        if not isinstance(low, np.ndarray):  # a tree of plain numbers, which has no constraint
            free[0][leaf], free[1][leaf], free[2][leaf] = given
        elif interface.has_interval(name):
            ends = _support(interface, parameters, name, turn)
            free[0][leaf], free[1][leaf], free[2][leaf] = _within(name, ends, *given)
            limits.direct.append(name)
            if np.any(np.isinf(turn) & ((low > ends[0]) | (high < ends[1]))):
                limits.cut.append(name)
        elif np.isfinite(turn).any():
            raise ValueError(
                f"period cannot apply to {name}: its support is not an interval that is fixed"
            )
        else:
            limits.walls[name] = low, high
            limits.cut.append(name)
    has_bounds = free[0] or free[1]
    return limits._replace(bounds=tuple(free[:2]) if has_bounds else None, period=free[2] or None)


def _support(interface: Interface, parameters: Any, name: str, period: Any) -> np.ndarray:
    """The lower and the upper ends. An angle that the user gives a period has none."""
    if name in interface.angles:
        return np.multiply.outer([-1, 1], np.where(np.isfinite(period), np.inf, np.pi))
    leaf = interface.leaves[name]
    far = (interface.start | {leaf: np.full_like(interface.start[leaf], x)} for x in (-_FAR, _FAR))
    ends = np.sort([parameters(position)[name] for position in far], axis=0)
    ends = np.where(np.abs(ends) < 1 / _FAR, 0, ends)
    return np.where(np.abs(ends) > _FAR / 10, np.copysign(np.inf, ends), ends)


@np.errstate(invalid="ignore")
def _within(name: str, ends: np.ndarray, low: Any, high: Any, period: Any) -> tuple[Any, Any, Any]:
    """Bounds and a period that keep inside a support."""
    is_periodic = np.isfinite(period)
    first = np.where(
        np.isfinite(ends[0]), ends[0], np.where(np.isinf(ends[1]), low, ends[1] - period)
    )
    first = np.where(np.isfinite(low), low, first)
    slack = 1e-5 * period
    if np.any(is_periodic & ((first < ends[0] - slack) | (first + period > ends[1] + slack))):
        raise ValueError(f"period must fit inside the support of {name}, from its low bound on")
    low = np.where(is_periodic, first, np.maximum(low, ends[0]))
    high = np.where(is_periodic, high, np.minimum(high, ends[1]))
    if not np.all(low < high):
        raise ValueError(f"bounds leave nothing of the support of {name}")
    return low, high, period
