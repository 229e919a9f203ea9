"""Hamiltonian Monte Carlo along the sphere's great circles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.pytree import select
from stereojax.core.staging import is_traced, namespace, repeat
from stereojax.density.flat import LogDensity, as_pytree
from stereojax.geometry import sphere
from stereojax.geometry.projection import Projection, resolve
from stereojax.kernels.base import ArrayKernel, Info, Kernel, State
from stereojax.kernels.metropolis import accept

_DIVERGENT_ENERGY = 1000.0
_SHARPEST = 1e12  # in units of max_bend, so that its square is a float32


class _Particle(NamedTuple):
    state: State
    velocity: Array
    num_nonfinite: Array  # on its way here


class SHMC(ArrayKernel):
    """A trajectory has three legs: its first step, the middle ones, and its last.

    If the first step bends too much it is given up, and the middle ones start again with a shorter
    step. The last is then the first step of the reversed trajectory, and says how likely that was
    to be shortened alike. So every trajectory takes the same evaluations, and no chain waits.
    """

    step_size: Array
    num_steps: Array
    jitter: Array
    caution: Array
    max_kick: ArrayLike
    max_bend: ArrayLike = np.inf

    uses_gradient, num_uniforms = True, 4

    def _move(
        self, normals: Array, uniforms: Array, state: State, evaluate: Callable[[Array], State]
    ) -> tuple[State, Info]:
        xp, dtype = namespace(normals), normals.dtype
        uniform, spread, luck, leniency = (uniforms[..., index] for index in range(4))
        usual = 1 + self.jitter * (2 * spread - 1)
        factor = xp.where(luck < self.caution, 0.5 * xp.exp(-2.3 * spread), usual)
        step_size, limit = (self.step_size * factor).astype(dtype), -xp.log(leniency)
        velocity, zero = sphere.tangent(state.point, normals), xp.zeros_like(uniform, np.int32)

        def leg(index: Any, carry: tuple[_Particle, _Particle, Array]) -> tuple[Any, Any, Array]:
            before, after, first = carry
            first = xp.where(index == 1, self._sharpness(before, after, step_size), first)
            is_cut = first > limit
            origin = select(is_cut & (index == 1), before, after)
            sign = xp.where(is_cut & (index == 2), -1, 1).astype(dtype)
            origin = origin._replace(velocity=sign[..., None] * origin.velocity)
            share = xp.where(index == 1, limit / xp.maximum(first, limit), 1) ** 0.25
            count = xp.where(index == 1, self.num_steps - 2, 2 * self.num_steps > index)
            return origin, self._leapfrog(origin, step_size * share, count, evaluate), first

        start = _Particle(state, velocity, zero)
        before, after, first = repeat(3, leg, (start, start, 0 * limit))
        is_cut, last = first > limit, self._sharpness(before, after, step_size)
        end = select(is_cut, before, after)
        heating = (sphere.dot(end.velocity, end.velocity) - sphere.dot(velocity, velocity)) / 2
        log_ratio = end.state.point_logdensity - state.point_logdensity - heating
        # The reversed trajectory passes the same points, so this rejection keeps the balance.
        inside = after.num_nonfinite == 0
        total = xp.where(inside, log_ratio + self._log_odds(first, last, limit), -np.inf)
        state, info = accept(uniform, state, end.state, total)
        # Limited kicks keep a failed trajectory's energy from growing without bound.
        divergent_energy = xp.minimum(_DIVERGENT_ENERGY, 4 * self.max_kick**2)
        return state, info.replace(
            num_evaluations=zero + xp.asarray(self.num_steps, np.int32),
            num_nonfinite=after.num_nonfinite,
            is_divergent=inside & ~(log_ratio > -divergent_energy),
        )

    def _log_odds(self, first: Array, last: Array, limit: Array) -> Array:
        """That the reversed trajectory has the same step, against that this one has.

        The share of the step that is kept, to the fourth power, is the lesser of 1 and an
        exponential whose rate is the sharpness.
        """
        xp = namespace(first)
        rate = xp.maximum(first, limit)
        return xp.log(xp.where(first > limit, last / rate, 1)) - (last - first) * limit / rate

    def _sharpness(self, before: _Particle, after: _Particle, step_size: Array) -> Array:
        """Of one step, in either direction. It grows as the fourth power of the step size."""
        xp, change = namespace(step_size), after.state.gradient - before.state.gradient
        bend = step_size * xp.sqrt(sphere.dot(change, change)) / self.max_bend
        lowest = xp.minimum(before.state.point_logdensity, after.state.point_logdensity)
        is_known = (self.num_steps > 2) & (lowest > -np.inf) & (bend > 0)
        return xp.where(is_known, xp.minimum(bend, _SHARPEST) ** 2, 0).astype(step_size.dtype)

    def _leapfrog(
        self, start: _Particle, step_size: Array, count: Any, evaluate: Callable[[Array], State]
    ) -> _Particle:
        xp, dtype = namespace(step_size), step_size.dtype

        def kicked(here: _Particle, share: Any) -> Array:
            # Any force that depends on the position alone keeps the target invariant.
            gradient = here.state.gradient
            size = xp.sqrt(sphere.dot(gradient, gradient))
            time = share.astype(dtype) * xp.minimum(step_size, (self.max_kick / size).astype(dtype))
            force = xp.where(xp.isfinite(size)[..., None], time[..., None] * gradient, 0)
            return here.velocity + force

        def step(index: Any, here: _Particle) -> _Particle:
            velocity = kicked(here, xp.where(index == 0, 0.5, 1))
            point, velocity = sphere.great_circle(here.state.point, velocity, step_size)
            there = evaluate(point)
            is_outside = there.point_logdensity == -np.inf
            return _Particle(there, velocity, here.num_nonfinite + is_outside)

        end = repeat(count, step, start)
        return end._replace(velocity=kicked(end, xp.where(count > 0, 0.5, 0)))


def shmc(
    logdensity: LogDensity,
    step_size: ArrayLike,
    num_steps: ArrayLike,
    radius: ArrayLike | None = None,
    *,
    jitter: ArrayLike = 0.2,
    caution: ArrayLike = 0.0,
    max_kick: ArrayLike | None = None,
    max_bend: ArrayLike | None = None,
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
        max_bend: about the most that the kick may change over a trajectory's first step. If it
            changes by more, that step is rejected, and the trajectory starts again with one that
            is short enough. A limit near 4 lets a chain into a funnel's neck, for no further
            evaluations. It needs ``num_steps`` of 3 or more.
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
        np.inf if max_bend is None else validate.positive("max_bend", max_bend),
    )
