"""The events of a bouncy particle, and the continuous path between them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.position import Layout, Position
from stereojax.core.precision import full_precision
from stereojax.core.pytree import Pytree
from stereojax.core.staging import is_traced
from stereojax.kernels.base import Info, State
from stereojax.kernels.thinning import BouncyKernel

_GAUSS_NODES = 4
_MAX_NODES_AT_ONCE = 4096


class Skeleton(Pytree):
    """One particle's start and its N events. Arrays have N + 1 rows, the start first.

    Attributes:
        times: when each event happened; the start is at 0.
        kinds: ``START``, ``BOUNCE``, ``REFRESH``, ``WALL``, or ``LIMIT`` where the kernel's
            ``max_evaluations`` ran out with no event.
        positions: in the user's space. They do **not** follow the target; `at` does.
        points: the same places on the sphere (in R^d for `bps`).
        velocities: just after each event, tangent at ``points``.
        info: an `Info` with N rows: the work that led to each event.
    """

    START, BOUNCE, REFRESH, WALL, LIMIT = range(5)

    times: Array
    kinds: Array
    positions: Position
    points: Array
    velocities: Array
    info: Info
    _kernel: BouncyKernel

    def at(self, times: ArrayLike) -> Position:
        """The positions at any times from 0 to the last event's; they lead each leaf's axes."""
        asked = validate.non_negative("times", times, *range(np.ndim(times) + 1))
        if not is_traced((asked, self.times)) and np.any(
            asked.astype(self.times.dtype) > self.times[-1]
        ):
            raise ValueError(f"times must not pass the last event, at {self.times[-1]}")
        asked = jnp.asarray(asked, self.times.dtype)
        return jax.tree.map(
            lambda leaf: leaf.reshape(asked.shape + leaf.shape[1:]),
            jax.vmap(self._position)(asked.ravel()),
        )

    def _position(self, time: Array) -> Position:
        index = jnp.searchsorted(self.times, time, side="right") - 1
        point, _ = self._kernel._fly(
            self.points[index], self.velocities[index], time - self.times[index]
        )
        projection = self._kernel.projection
        x = point if projection is None else projection.forward(point)
        return Layout.of(self.positions, leading=1).unflatten(x)

    @full_precision()
    def _batch_moments(
        self, function: Callable[[Position], ArrayLike], num_batches: int, resolution: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the function over each of some equal batches of time, and its variance."""
        resolution = float(validate.positive("resolution", resolution))
        times = np.asarray(self.times, float)
        pieces = math.ceil(times[-1] / num_batches / resolution)
        grid = np.linspace(0, times[-1], num_batches * pieces + 1)
        # Gauss-Legendre on pieces that no event and no batch's end falls inside.
        edges = np.union1d(times, grid)
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
        lengths = np.diff(edges)[:, None]
        when = (edges[:-1, None] + lengths * (nodes + 1) / 2).ravel()
        weights = (lengths * weights / 2).ravel() / times[-1]
        values = jax.lax.map(
            lambda time: jnp.asarray(function(self._position(time))),
            jnp.asarray(when, self.times.dtype),
            batch_size=_MAX_NODES_AT_ONCE,
        )
        values = np.moveaxis(np.asarray(values, float), 0, -1)
        firsts = _GAUSS_NODES * np.searchsorted(edges, grid[:-1:pieces])
        means = np.add.reduceat(values * weights, firsts, axis=-1) * num_batches
        return means, (values - means.mean(axis=-1, keepdims=True)) ** 2 @ weights

    def average(self, function: Callable[[Position], ArrayLike], resolution: float = 0.2) -> Any:
        """The time average of ``function(position)``, by quadrature on pieces of that length."""
        return self._batch_moments(function, 1, resolution)[0][..., 0]

    def ess(
        self,
        function: Callable[[Position], ArrayLike],
        num_batches: int | None = None,
        resolution: float = 0.2,
    ) -> Any:
        """The paper's batch-means ESS of `average`. The default is sqrt(N) batches."""
        if num_batches is None:
            num_batches = max(2, math.isqrt(len(self.times) - 1))
        num_batches = validate.count("num_batches", num_batches, 2)
        means, variance = self._batch_moments(function, num_batches, resolution)
        return num_batches * variance / means.var(axis=-1, ddof=1)

    def ess_per_switch(
        self,
        function: Callable[[Position], ArrayLike],
        num_batches: int | None = None,
        resolution: float = 0.2,
    ) -> Any:
        """`ess` divided by the number of events."""
        return self.ess(function, num_batches, resolution) / (len(self.times) - 1)


def skeleton(key: Array, kernel: BouncyKernel, state: State, num_events: int) -> Skeleton:
    """Simulate one `sbps` or `bps` particle for a number of events. It works under ``jit``.

    Times have the position's dtype: in float32 they resolve 0.001 only up to a time of 10,000.

    >>> kernel = sj.sbps(lambda x: -0.5 * jnp.sum(x**2), refresh_rate=0.2)
    >>> state = kernel.init(jax.random.key(0), jnp.ones(100))
    >>> path = sj.skeleton(jax.random.key(1), kernel, state, num_events=1000)
    >>> path.at(jnp.arange(10.0)).shape, round(float(path.average(lambda x: x @ x)) / 100, 1)
    ((10, 100), 1.0)
    """
    if not isinstance(kernel, BouncyKernel):
        raise TypeError(f"kernel must come from sbps or bps, got {type(kernel).__name__}")
    if not isinstance(state, State) or state.velocity is None or np.ndim(state.logdensity):
        raise ValueError("state must be one chain's, from kernel.init; use jax.vmap for many")
    kernel = kernel._identified(state.position)
    return _simulate(
        validate.typed_key(key), kernel, state, validate.count("num_events", num_events)
    )


@functools.partial(jax.jit, static_argnames="num_events")
def _simulate(key: Array, kernel: BouncyKernel, start: State, num_events: int) -> Skeleton:
    endless = kernel.replace(duration=jnp.inf)

    def kind_of(info: Info) -> Array:
        happened = [info.num_bounces > 0, info.num_refreshes > 0, info.hit_wall, info.reached_limit]
        kinds = [Skeleton.BOUNCE, Skeleton.REFRESH, Skeleton.WALL, Skeleton.LIMIT]
        return jnp.select(happened, kinds, Skeleton.START).astype(jnp.int8)

    def next_event(state: State, key: Array) -> tuple[State, Any]:
        work = endless._work_until(lambda work: kind_of(work.info) != Skeleton.START, key, state)
        state = work.anchor
        row = work.elapsed, kind_of(work.info), state.position, state.point, state.velocity
        return state, (row, work.info)

    _, (rows, info) = jax.lax.scan(next_event, start, jax.random.split(key, num_events))
    first = 0 * start.horizon, jnp.int8(Skeleton.START), start.position, start.point, start.velocity
    gaps, *rest = jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rows)
    # A cumulative sum is rounded in blocks, which could put two close events out of order.
    return Skeleton(jax.lax.cummax(jnp.cumsum(gaps)), *rest, info, kernel)  # type: ignore[call-arg]
