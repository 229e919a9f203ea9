"""Levenberg-Marquardt: when to take a damped step, and when to stop.

The caller makes the step, since each knows the structure of its own normal equations. SciPy's
would want the whole Jacobian, and takes one problem at a time, on the host.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from stereojax.core.pytree import select
from stereojax.core.staging import among, namespace, put, while_loop

T = TypeVar("T")
_SETTLED = 0.01  # the relative gain of a step at which to stop


def minimise_each(
    attempt: Callable[[T, Any, Any], tuple[T, Any, Any]],
    start: T,
    damping: Any,
    floor: float,
    most_steps: int,
) -> T:
    """Separate problems, along the leading axis of ``damping`` and of each leaf of ``start``.

    ``attempt(x, rows, damping)`` gets those that are unfinished, and returns a step's end with the
    costs before and after it. The damping is relative to the normal matrix. A cost of ``floor``
    is as good as none.
    """
    xp = namespace(start, damping)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, damping, is_busy, count = carry
        rows = among(is_busy)
        some = jax.tree.map(lambda leaf: leaf[rows], x)
        trial, old, new = attempt(some, rows, damping[rows])
        better = new < old
        damped = xp.maximum(damping[rows] * xp.where(better, 0.15, 8), 1e-6).astype(damping.dtype)
        # A small gain means the end only if the step was not held back.
        is_small = (old - new < _SETTLED * (new + floor)) & (damped < 1e-3)
        return (
            jax.tree.map(
                lambda whole, part: put(whole, rows, part), x, select(better, trial, some)
            ),
            put(damping, rows, damped),
            put(is_busy, rows, is_busy[rows] & ~xp.where(better, is_small, damped > 10)),
            count + 1,
        )

    first = start, damping, xp.ones(len(damping), bool), 0
    return while_loop(lambda c: xp.any(c[2]) & (c[3] < most_steps), iterate, first)[0]


def minimise(
    attempt: Callable[[T, float], tuple[T, Any, Any]], start: T, damping: float, num_steps: int
) -> T:
    """`minimise_each` for one problem, on the host. Any gain keeps it going, up to `num_steps`.

    A small gain may be that of a few rows in a neck, which matter more than their share of a cost.
    """

    def stacked(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)

    def only(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], tree)

    def attempt_all(x: Any, _: Any, damping: Any) -> Any:
        return stacked(attempt(*only((x, damping))))

    return only(minimise_each(attempt_all, stacked(start), stacked(damping), -np.inf, num_steps))
