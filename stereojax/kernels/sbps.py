"""The stereographic bouncy particle sampler."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stereojax.density.flat import LogDensity, as_pytree
from stereojax.geometry import sphere
from stereojax.geometry.projection import Projection, resolve
from stereojax.kernels.thinning import BouncyKernel, RateBound, settings


class SBPS(BouncyKernel):
    def _fly(self, point: Array, velocity: Array, time: Array) -> tuple[Array, Array]:
        return sphere.great_circle(point, velocity, time)

    def _direction(self, point: Array, vector: Array) -> Array:
        # Twice, because a vector nearly along the point leaves a remainder of rounding size.
        return sphere.normalise(sphere.tangent(point, sphere.tangent(point, vector)))

    def _reach(self, point: Array) -> Array:
        # Light tails make the rate explode at the North Pole, so go at most halfway there.
        to_pole = jnp.sqrt(2 * sphere.depth(point))
        return jnp.minimum(jnp.asarray(self.max_horizon, point.dtype), to_pole / 2)


def sbps(
    logdensity: LogDensity,
    refresh_rate: ArrayLike,
    duration: ArrayLike = math.pi / 2,
    radius: ArrayLike | None = None,
    *,
    projection: Projection | None = None,
    rate_bound: RateBound | None = None,
    max_horizon: ArrayLike = 0.25,
    max_evaluations: int = 10_000,
) -> BouncyKernel:
    """The paper's Algorithm 2: a particle on great circles that bounces off the gradient.

    Time is continuous. Bounces come from thinning against a bound that is estimated over short
    stretches. It is not a proof: a bump in the density that is narrower than a stretch can be
    missed. With a true ``rate_bound`` the process is exact.

    Args:
        logdensity: a differentiable position -> scalar, up to a constant.
        refresh_rate: new velocities per unit time. Zero is allowed, but may not be ergodic.
        duration: the time that one step advances. The speed is 1, so π/2 is a quarter circle.
        radius: the paper's R; ``None`` is sqrt(d).
        projection: a whole `Projection`, in place of ``radius``.
        rate_bound: a number that bounds the bounce rate everywhere, or a function
            ``(point, velocity) -> (bound, horizon)`` whose bound holds for the next ``horizon``.
        max_horizon: the longest stretch. Lower it for a density with narrow features.
        max_evaluations: a step that needs more stops early and sets ``info.reached_limit``.

    >>> t10 = lambda x: -10 * jnp.log1p(jnp.sum(x**2) / 10)  # uniform on the sphere
    >>> kernel = sj.sbps(t10, refresh_rate=0.2, duration=50.0)
    >>> state = kernel.init(jax.random.key(0), jnp.ones(10))
    >>> int(kernel.step(jax.random.key(1), state)[1].num_bounces)
    0
    """
    return SBPS(
        as_pytree(logdensity),
        resolve(projection, radius=radius),
        *settings(refresh_rate, duration, max_horizon, max_evaluations, rate_bound),
    )
