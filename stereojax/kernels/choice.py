"""One of several kernels, picked by a number that is not known until run time."""

from typing import Any

import jax
from jax import Array

from stereojax.core.pytree import zeros_like
from stereojax.kernels.base import Info, Kernel, State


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
        def step_with(option: Kernel) -> tuple[State, Info]:
            kernel = option.replace(logdensity=self.logdensity, projection=self.projection)
            own = state if kernel.uses_gradient else state.replace(gradient=None)
            moved, info = kernel.step(key, own)
            # The choice never changes, so a gradient that is not refreshed is never read.
            return moved if kernel.uses_gradient else moved.replace(gradient=state.gradient), info

        blank: dict[str, Any] = {}
        for option in self.options:
            info = zeros_like(jax.eval_shape(step_with, option)[1])
            blank |= {name: value for name, value in vars(info).items() if value is not None}

        def branch(option: Kernel) -> tuple[State, Info]:
            moved, info = step_with(option)
            missing = {name: zero for name, zero in blank.items() if getattr(info, name) is None}
            return moved, info.replace(**missing)

        return jax.lax.switch(self.index, [lambda o=option: branch(o) for option in self.options])
