"""Event times of a bouncy particle, by thinning against a local bound.

The particle covers its path in stretches. A tick either *probes* the end of the next stretch and
builds a constant bound on the bounce rate over it, or tests one *candidate* time drawn from that
bound. Both are one gradient evaluation, so a single flat loop serves every chain under ``vmap``.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.precision import full_precision
from stereojax.core.pytree import select
from stereojax.core.staging import is_traced
from stereojax.density.flat import as_pytree
from stereojax.geometry import sphere
from stereojax.kernels.base import Info, LoopKernel, State, as_count, noise

RateBound = ArrayLike | Callable[[Array, Array], tuple[ArrayLike, ArrayLike]]

_AUDIT = 0.05  # candidates that even a stretch with no expected bounce draws, to test its bound
_TOLERANCE = 2.0  # the roughest stretch that is used; the horizon aims at a roughness of 1


class Flight(NamedTuple):
    """The work of one step."""

    anchor: State  # the start of the current stretch; all before it is settled
    end: State  # its probed end
    probing: Array
    length: Array
    bound: Array
    candidate: Array  # the next time to test, counted from the anchor
    remaining: Array
    until_refresh: Array
    elapsed: Array
    info: Info
    done: Array


class BouncyKernel(LoopKernel):
    """A bouncy particle sampler in any space; subclasses say how the particle flies."""

    refresh_rate: Array
    duration: Array
    max_horizon: Array
    max_evaluations: Array
    rate_bound: Any

    uses_gradient = True
    num_uniforms = 4

    @abc.abstractmethod
    def _fly(self, point: Array, velocity: Array, time: Array) -> tuple[Array, Array]:
        """Point and velocity after ``time`` with no event."""

    @abc.abstractmethod
    def _direction(self, point: Array, vector: Array) -> Array:
        """The unit velocity at ``point`` that lies nearest to ``vector``."""

    @abc.abstractmethod
    def _reach(self, point: Array) -> Array:
        """The longest stretch that may start at ``point``."""

    def _launch(self, key: Array, state: State) -> State:
        normals, _ = noise(key, state.point, 0)
        horizon = jnp.asarray(self.max_horizon / 8, normals.dtype)
        return state.replace(velocity=self._direction(state.point, normals), horizon=horizon)

    def _begin(self, normals: Array, uniforms: Array, state: State) -> Flight:
        dtype = state.point.dtype
        zero, none, no = jnp.zeros((), dtype), as_count(0), jnp.array(False)
        # The refresh clock has no memory, so each step may wind it anew.
        wait = self._refresh_wait(uniforms[0])
        counts = {"num_bounces": none, "num_refreshes": none, "num_bound_violations": none}
        info = Info(none, none, reached_limit=no, hit_wall=no, **counts)
        duration = jnp.asarray(self.duration, dtype)
        return Flight(state, state, ~no, zero, zero, zero, duration, wait, zero, info, no)

    def _refresh_wait(self, uniform: Array) -> Array:
        rate = jnp.asarray(self.refresh_rate, uniform.dtype)
        return jnp.where(rate > 0, -jnp.log1p(-uniform) / rate, jnp.inf)

    @full_precision()
    def _given_bound(self, state: State) -> tuple[Any, Any]:
        """The user's bound and the time for which it holds."""
        if callable(self.rate_bound):
            bound, horizon = self.rate_bound(state.point, state.velocity)
        else:
            bound, horizon = self.rate_bound, jnp.inf
        return jnp.asarray(bound, state.point.dtype), jnp.asarray(horizon, state.point.dtype)

    def _tick(self, normals: Array, uniforms: Array, work: Flight) -> Flight:
        anchor, probing, info = work.anchor, work.probing, work.info
        _, for_bounce, for_candidate, for_refresh = uniforms

        reach = self._reach(anchor.point)
        horizon = jnp.minimum(anchor.horizon, reach)
        if self.rate_bound is not None:
            given_bound, given_horizon = self._given_bound(anchor)
            horizon = jnp.minimum(horizon, given_horizon)
        stop = jnp.minimum(work.remaining, work.until_refresh)
        length = jnp.where(probing, jnp.minimum(horizon, stop), work.length)
        time = jnp.where(probing, length, work.candidate)
        point, velocity = self._fly(anchor.point, anchor.velocity, time)
        node = self._evaluate(point, anchor.position).replace(velocity=velocity, horizon=horizon)
        rate = _signed_rate(node)
        finite = jnp.isfinite(rate) & (node.point_logdensity > -jnp.inf)

        if self.rate_bound is None:
            new_bound, roughness = _local_bound(anchor, node, length)
            violated = ~probing & finite & (rate > work.bound)
            retry = ~finite | jnp.where(probing, ~(roughness <= _TOLERANCE), violated)
        else:
            # A finer stretch cannot mend the user's bound, so a violation is only counted.
            new_bound, roughness = given_bound, jnp.zeros_like(rate)
            violated, retry = ~probing & finite & (rate > work.bound), ~finite
        bound = jnp.where(probing, new_bound, work.bound)
        end = select(probing, node, work.end)
        bounces = ~probing & ~retry & (for_bounce * bound < rate)

        searching = ~retry & ~bounces
        wait = jnp.where(bound > 0, -jnp.log1p(-for_candidate) / bound, jnp.inf)
        candidate = jnp.where(probing, 0, time) + wait
        arrives = searching & (candidate >= length)
        refreshes = arrives & (length >= work.until_refresh)
        # Turning back keeps the target invariant at a true wall, but not at a NaN gradient.
        at_wall = retry & (length < 8 * jnp.finfo(length.dtype).eps * reach)

        moved = select(bounces, node, select(arrives, end, anchor))
        heading = jnp.where(bounces, sphere.reflect(velocity, node.gradient), moved.velocity)
        heading = jnp.where(refreshes, normals, jnp.where(at_wall, -heading, heading))
        horizon = jnp.where(probing, _next_horizon(horizon, length, roughness), anchor.horizon)
        horizon = jnp.where(retry, jnp.where(at_wall, reach / 1024, length / 3), horizon)
        moved = moved.replace(velocity=self._direction(moved.point, heading), horizon=horizon)

        flown = jnp.where(bounces, time, jnp.where(arrives, length, 0))
        finished = flown >= work.remaining
        exhausted = ~finished & (info.num_evaluations + 1 >= self.max_evaluations)
        return Flight(
            anchor=moved,
            end=end,
            probing=~searching | arrives,
            length=length,
            bound=bound,
            candidate=candidate,
            remaining=work.remaining - flown,
            until_refresh=jnp.where(
                refreshes, self._refresh_wait(for_refresh), work.until_refresh - flown
            ),
            elapsed=work.elapsed + flown,
            info=info.replace(
                num_evaluations=info.num_evaluations + 1,
                num_nonfinite=info.num_nonfinite + ~finite,
                num_bounces=info.num_bounces + bounces,
                num_refreshes=info.num_refreshes + refreshes,
                num_bound_violations=info.num_bound_violations + violated,
                hit_wall=info.hit_wall | at_wall,
                reached_limit=exhausted,
            ),
            done=finished | exhausted,
        )

    def _finish(self, work: Flight, state: State) -> tuple[State, Info]:
        return work.anchor, work.info


def _signed_rate(state: State) -> Array:
    """dU/dt along the flight, with U the negative log density."""
    rate = -sphere.dot(state.gradient, state.velocity)
    # On a flat sphere the gradient is what rounding leaves of two terms of size d.
    rounding = 8 * len(state.point) * jnp.finfo(rate.dtype).eps
    return jnp.where(jnp.abs(rate) < rounding, 0, rate)


def _local_bound(start: State, end: State, length: Array) -> tuple[Array, Array]:
    """A bound on the rate over a stretch, and how rough the rate looks there.

    The rise of U gives the mean rate exactly. Its distance from the mean of the two end rates is
    the bulge that the ends do not show; a parabola would peak 1.5 bulges above its chord.
    """
    first, last = _signed_rate(start), _signed_rate(end)
    rise = start.point_logdensity - end.point_logdensity
    sizes = jnp.abs(start.logdensity) + jnp.abs(start.point_logdensity) + len(start.point)
    rounding = 4 * jnp.finfo(rise.dtype).eps * sizes
    span = jnp.maximum(length, jnp.finfo(rise.dtype).tiny ** 0.5)
    bulge = jnp.maximum(jnp.abs(rise - length * (first + last) / 2) - rounding, 0) / span
    change = jnp.abs(last - first)
    bound = jnp.maximum(jnp.maximum(first, last) + 3 * bulge + change / 8, 0) + _AUDIT / span
    # A stretch is smooth if the rate varies by little in absolute terms, or by little against
    # its own size. The second lets a particle far out in a light tail take long strides.
    variation = change + 16 * bulge
    absolute = jnp.sqrt(length * variation / 1.5)
    relative = 2 * variation / jnp.minimum(jnp.abs(first), jnp.abs(last))
    return bound, jnp.where(first * last > 0, jnp.minimum(absolute, relative), absolute)


def _next_horizon(horizon: Array, length: Array, roughness: Array) -> Array:
    """Aim at a roughness of 1. A stretch that an event cut short says little, so grow slowly."""
    return jnp.minimum(length / jnp.maximum(roughness, 1e-6), 1.5 * horizon).clip(horizon / 2)


def settings(
    refresh_rate: ArrayLike,
    duration: ArrayLike,
    max_horizon: ArrayLike,
    max_evaluations: int,
    rate_bound: RateBound | None,
) -> tuple[Any, ...]:
    """The checked fields of a `BouncyKernel`, in order."""
    if callable(rate_bound):
        rate_bound = as_pytree(rate_bound, "rate_bound")
    elif rate_bound is not None:
        rate_bound = validate.non_negative("rate_bound", rate_bound)
    if not is_traced(max_evaluations):
        max_evaluations = validate.count("max_evaluations", max_evaluations)
    return (
        validate.non_negative("refresh_rate", refresh_rate),
        validate.positive("duration", duration),
        validate.positive("max_horizon", max_horizon),
        max_evaluations,
        rate_bound,
    )
