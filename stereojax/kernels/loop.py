"""A loop of unknown length that seldom makes an accelerator wait for the host."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from stereojax.core.pytree import select
from stereojax.core.staging import repeat, while_loop

T = TypeVar("T")

# On an accelerator. Each loop then ends with up to three spare ticks, and waits a quarter as often.
TICKS_PER_TURN = 4


def tick_while(
    condition: Callable[[T], Array], tick: Callable[[T], T], carry: T, idles: bool = False
) -> T:
    """``lax.while_loop``, with the same result on every platform.

    On a GPU, XLA copies a loop's condition to the host at every turn, unless the number of turns
    is static. So there each turn is a static loop of several ticks. Those past the end are undone,
    unless ``tick`` ``idles`` by itself.
    """
    tick = jax.jit(tick)  # so that both forms share one trace

    def guarded(carry: T) -> T:
        return tick(carry) if idles else select(condition(carry), tick(carry), carry)

    def several(carry: T) -> T:
        return repeat(TICKS_PER_TURN, lambda _, last: guarded(last), carry)

    return jax.lax.platform_dependent(
        carry,
        cpu=lambda carry: while_loop(condition, tick, carry),
        default=lambda carry: while_loop(condition, several, carry),
    )
