"""Continuous stand-ins for whole numbers: x is the number plus the sum of w centred uniforms.

Only the w numbers nearest to x can have given it, so its density is an exact sum over those. With
w = 3 that density has a continuous slope.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class StandIns(NamedTuple):
    """Their coordinates u are free, and map onto the interval that x can reach."""

    entries: np.ndarray  # of the unknowns
    low: np.ndarray  # the ends of the whole numbers
    high: np.ndarray
    widths: np.ndarray

    def _ends(self) -> tuple[np.ndarray, ...]:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        low = np.where(has_low, self.low - self.widths / 2, 0).astype(self.low.dtype)
        high = np.where(has_high, self.high + self.widths / 2, 1).astype(self.low.dtype)
        return has_low, has_high, low, high

    def forward(self, u: Array) -> tuple[Array, Array]:
        """x, and the log Jacobian."""
        has_low, has_high, low, high = self._ends()
        kinds, span = [has_low & has_high, has_low, has_high], np.where(has_high, high - low, 1)
        rise = jnp.exp(jnp.minimum(u, np.log(2 * _largest(u.dtype))))
        x = jnp.select(kinds, [low + span * jax.nn.sigmoid(u), low + rise, high - rise], u)
        between = np.log(np.where(has_low, span, 1)) - jax.nn.softplus(u) - jax.nn.softplus(-u)
        return x, jnp.select(kinds, [between, u, u], 0).sum()

    def inverse(self, numbers: Any) -> Array:
        """u at these whole numbers; NaN at one that is outside its support."""
        has_low, has_high, low, high = self._ends()
        above = jnp.where(has_low, jnp.log(numbers - low), 0)
        below = jnp.where(has_high, jnp.log(high - numbers), 0)
        u = jnp.select([has_low, has_high], [above - below, below], numbers)
        return jnp.where((self.low <= numbers) & (numbers <= self.high), u, jnp.nan)

    def nearest(self, x: Array, digits: np.ndarray) -> tuple[Array, Array]:
        """The whole numbers that ``digits`` pick near x, and the log density of x given each."""
        centre = jax.lax.stop_gradient(jnp.round(x))
        steps, offset = (digits - self.widths // 2).astype(x.dtype), x - centre
        spline = jnp.where(steps == 0, 0.75 - offset**2, (0.5 + steps * offset) ** 2 / 2)
        logs = jnp.where(self.widths > 1, jnp.log(jnp.maximum(spline, 1e-30)), 0)
        largest = _largest(x.dtype)
        numbers = jnp.clip(centre + steps, self.low.clip(-largest), self.high.clip(max=largest))
        return numbers, jnp.where(numbers == centre + steps, logs, -jnp.inf)


def _largest(dtype: Any) -> float:
    """Well inside the integers that JAX uses beside this float."""
    return 2.0**30 if dtype == np.float32 else 2.0**52
