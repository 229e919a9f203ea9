"""Hamiltonian Monte Carlo along the sphere's great circles."""

from collections.abc import Callable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.staging import is_traced, namespace, repeat
from stereojax.density.flat import LogDensity, as_pytree
from stereojax.geometry import sphere
from stereojax.geometry.projection import Projection, resolve
from stereojax.kernels.base import ArrayKernel, Info, Kernel, State
from stereojax.kernels.metropolis import accept

_DIVERGENT_ENERGY = 1000.0


class SHMC(ArrayKernel):
    step_size: Array
    num_steps: Array
    jitter: Array
    caution: Array
    max_kick: ArrayLike

    uses_gradient, num_uniforms = True, 3

    def _move(
        self, normals: Array, uniforms: Array, state: State, evaluate: Callable[[Array], State]
    ) -> tuple[State, Info]:
        xp, dtype = namespace(normals), normals.dtype
        uniform, spread, luck = (uniforms[..., index] for index in range(3))
        usual = 1 + self.jitter * (2 * spread - 1)
        factor = xp.where(luck < self.caution, 0.5 * xp.exp(-2.3 * spread), usual)
        step_size = (self.step_size * factor).astype(dtype)
        velocity, zero = sphere.tangent(state.point, normals), xp.zeros_like(uniform, np.int32)

        def kick(here: State) -> Array:
            # Any force that depends on the position alone keeps the target invariant.
            size = xp.sqrt(sphere.dot(here.gradient, here.gradient))
            time = xp.minimum(step_size, (self.max_kick / size).astype(dtype))
            return xp.where(xp.isfinite(size)[..., None], time[..., None] * here.gradient, 0)

        def leapfrog(index: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            here, velocity, num_nonfinite = carry
            velocity = velocity + xp.where(index == 0, 0.5, 1).astype(dtype) * kick(here)
            point, velocity = sphere.great_circle(here.point, velocity, step_size)
            there = evaluate(point)
            return there, velocity, num_nonfinite + (there.point_logdensity == -np.inf)

        end, end_velocity, num_nonfinite = repeat(self.num_steps, leapfrog, (state, velocity, zero))
        end_velocity = end_velocity + kick(end) / 2
        heating = (sphere.dot(end_velocity, end_velocity) - sphere.dot(velocity, velocity)) / 2
        log_ratio = end.point_logdensity - state.point_logdensity - heating
        # The reversed trajectory passes the same points, so this rejection keeps the balance.
        inside = num_nonfinite == 0
        state, info = accept(uniform, state, end, xp.where(inside, log_ratio, -np.inf))
        # Limited kicks keep a failed trajectory's energy from growing without bound.
        divergent_energy = xp.minimum(_DIVERGENT_ENERGY, 4 * self.max_kick**2)
        return state, info.replace(
            num_evaluations=zero + xp.asarray(self.num_steps, np.int32),
            num_nonfinite=num_nonfinite,
            is_divergent=inside & ~(log_ratio > -divergent_energy),
        )


def shmc(
    logdensity: LogDensity,
    step_size: ArrayLike,
    num_steps: ArrayLike,
    radius: ArrayLike | None = None,
    *,
    jitter: ArrayLike = 0.2,
    caution: ArrayLike = 0.0,
    max_kick: ArrayLike | None = None,
    projection: Projection | None = None,
) -> Kernel:
    """Geodesic HMC: half kicks by the gradient around exact motion on great circles.

    A trajectory turns by about ``step_size * num_steps * sqrt(d)``; a quarter circle, π/2, gives
    a nearly independent draw when the projection fits. ``num_steps=1`` is MALA.

    Args:
        logdensity: a differentiable position -> scalar, up to a constant.
        step_size: the time of one leapfrog step, for a standard normal velocity.
        num_steps: leapfrog steps, and evaluations, in a trajectory. It may be traced.
        radius: the paper's R; ``None`` is sqrt(d).
        jitter: each trajectory scales its step size by a uniform factor in 1 ± jitter.
        caution: the share of trajectories whose step size is cut to between 0.05 and 0.5 of
            itself. They free a chain from a region that is too sharply curved for the usual one.
        max_kick: the most that one step may change the velocity, whose length is about sqrt(d).
            A limit near ``1.5 * d**0.25`` stops a chain in a light tail from overshooting.
        projection: a whole `Projection`, in place of ``radius``.

    >>> kernel = sj.shmc(lambda x: -0.5 * jnp.sum(x**2), step_size=0.05, num_steps=3)
    >>> state = kernel.init(jax.random.key(0), jnp.ones(100))
    >>> int(kernel.step(jax.random.key(1), state)[1].num_evaluations)
    3
    """
    return SHMC(
        as_pytree(logdensity),
        resolve(projection, radius=radius),
        validate.positive("step_size", step_size),
        num_steps if is_traced(num_steps) else validate.count("num_steps", num_steps),  # type: ignore[arg-type]
        validate.share("jitter", jitter),
        validate.share("caution", caution),
        np.inf if max_kick is None else validate.positive("max_kick", max_kick),
    )
