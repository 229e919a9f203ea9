"""The Euclidean bouncy particle sampler, the baseline for SBPS."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stereojax.density.flat import LogDensity, as_pytree
from stereojax.geometry import sphere
from stereojax.kernels.thinning import BouncyKernel, RateBound, settings


class BPS(BouncyKernel):
    def _fly(self, point: Array, velocity: Array, time: Array) -> tuple[Array, Array]:
        return point + time * velocity, velocity

    def _direction(self, point: Array, vector: Array) -> Array:
        return sphere.normalise(vector)

    def _reach(self, point: Array) -> Array:
        return jnp.asarray(self.max_horizon, point.dtype)


def bps(
    logdensity: LogDensity,
    refresh_rate: ArrayLike,
    duration: ArrayLike = 1.0,
    *,
    rate_bound: RateBound | None = None,
    max_horizon: ArrayLike = 2.0,
    max_evaluations: int = 10_000,
) -> BouncyKernel:
    """A particle on straight lines in R^d, at unit speed. The arguments are those of `sbps`.

    >>> kernel = sj.bps(lambda x: -0.5 * jnp.sum(x**2), refresh_rate=1.0)
    >>> kernel.init(jax.random.key(0), jnp.ones(10)).velocity.shape
    (10,)
    """
    return BPS(
        as_pytree(logdensity),
        None,
        *settings(refresh_rate, duration, max_horizon, max_evaluations, rate_bound),
    )
