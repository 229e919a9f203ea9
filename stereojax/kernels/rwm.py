"""Euclidean random-walk Metropolis, the baseline for SPS."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.density.flat import LogDensity, as_pytree
from stereojax.kernels.base import Info, Kernel, State, noise
from stereojax.kernels.metropolis import accept


class RWM(Kernel):
    step_size: Array

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        normals, (uniform,) = noise(key, state.point, 1)
        point = state.point + jnp.asarray(self.step_size, normals.dtype) * normals
        return accept(uniform, state, self._evaluate(point, state.position))


def rwm(logdensity: LogDensity, step_size: ArrayLike) -> Kernel:
    """Random-walk Metropolis in R^d, with no projection.

    Args:
        logdensity: position -> scalar, up to a constant.
        step_size: the proposal's standard deviation in each coordinate.

    >>> kernel = sj.rwm(lambda x: -0.5 * jnp.sum(x**2), step_size=2.38 / 10)
    >>> state = kernel.init(jax.random.key(0), jnp.zeros(100))
    >>> int(kernel.step(jax.random.key(1), state)[1].num_evaluations)
    1
    """
    return RWM(as_pytree(logdensity), None, validate.positive("step_size", step_size))
