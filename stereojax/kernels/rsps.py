"""The revised SPS of the paper's diffusion limit. It is an approximation."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.density.flat import LogDensity, as_pytree
from stereojax.geometry.projection import Projection, resolve
from stereojax.kernels.base import Info, Kernel, State, noise
from stereojax.kernels.metropolis import accept
from stereojax.kernels.sps import propose


class RSPS(Kernel):
    projection: Projection
    step_size: Array

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        normals, (uniform,) = noise(key, jnp.stack([state.point] * 2), 1)
        points = jax.vmap(propose, (None, 0, None))(state.point, normals, self.step_size)
        first, rest = jax.vmap(self.projection.forward)(points)
        x = rest.at[0].set(first[0])
        return accept(uniform, state, self._evaluate(self.projection.inverse(x), state.position, x))


def rsps(
    logdensity: LogDensity,
    step_size: ArrayLike,
    radius: ArrayLike | None = None,
    *,
    projection: Projection | None = None,
) -> Kernel:
    """**An approximation: it does not leave the target invariant.** For experiments only.

    The paper's Algorithm 4 takes the first coordinate from one SPS proposal and the rest from
    another, and accepts as if that were symmetric. On N(0, I) with d = 2 and h = 1 the variance
    of the first coordinate comes out as 1.11. The arguments are those of `sps`.

    >>> kernel = sj.rsps(lambda x: -0.5 * jnp.sum(x**2), step_size=0.01)
    >>> kernel.init(jax.random.key(0), jnp.ones(100)).point.shape
    (101,)
    """
    return RSPS(
        as_pytree(logdensity),
        resolve(projection, radius=radius),
        validate.positive("step_size", step_size),
    )
