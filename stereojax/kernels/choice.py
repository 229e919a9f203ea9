"""One of several kernels, picked by a number that is not known until run time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.core.staging import varying
from stereojax.kernels.base import Info, Kernel, State

_FLAGS = "is_divergent", "reached_limit"  # of `Info`, which only some of the options have


class Choice(Kernel):
    """What ``warmup(method="auto")`` returns under ``jit`` or ``vmap``.

    Its states and infos have every field that any of the options has.
    """

    options: tuple[Kernel, ...]
    index: Array

    @property
    def uses_gradient(self) -> bool:  # type: ignore[override]
        return any(option.uses_gradient for option in self.options)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        return self.apply(lambda kernel, state, _: kernel.step(key, state), state)

    def apply(self, function: Callable[[Kernel, State, Array], Any], state: State) -> Any:
        """``function(kernel, state, is_chosen) -> (state, ..., info)`` for the chosen option."""

        def branch(number: int) -> Any:
            option = self.options[number]
            kernel = option.replace(logdensity=self.logdensity, projection=self.projection)
            own = state if kernel.uses_gradient else state.replace(gradient=None)
            moved, *others, info = function(kernel, own, self.index == number)
            # The choice never changes, so a gradient that is not refreshed is never read.
            moved = moved if kernel.uses_gradient else moved.replace(gradient=state.gradient)
            lacking = [name for name in _FLAGS if getattr(info, name) is None]
            info = info.replace(**dict.fromkeys(lacking, jnp.zeros_like(info.is_accepted)))
            return varying((moved, *others, info))

        branches = [functools.partial(branch, number) for number in range(len(self.options))]
        return jax.lax.switch(self.index, branches)
