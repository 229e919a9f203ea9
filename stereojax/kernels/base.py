"""What all kernels share: the state, the info and the two base classes."""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.core import validate
from stereojax.core.position import Layout, Position, as_position
from stereojax.core.pytree import Pytree
from stereojax.density.flat import (
    FlatDensity,
    LogDensity,
    as_pytree,
    finite_or_impossible,
    identified_density,
)
from stereojax.geometry.layer import Image
from stereojax.geometry.projection import Projection
from stereojax.kernels.loop import tick_while

_LANES = 16  # a CPU draws whole vectors of numbers several times faster than a remainder


class State(Pytree):
    """One chain's state. Call ``init`` after changing the position, or else `Kernel.with_density`.

    Attributes:
        position: the current draw, in the user's space and structure.
        logdensity: the user's log density there.
        point: the same place as the kernel sees it: a unit vector of length d + 1, or the
            flat position for a Euclidean kernel.
        point_logdensity: the log density of ``point``, Jacobian included.
        gradient: its gradient, for kernels that use one.
        velocity: the unit velocity of a bouncy kernel.
        horizon: how far ahead a bouncy kernel will next bound its rate.
        mode: the number of the sphere that ``point`` is on, under `warp_u`.
    """

    position: Position
    logdensity: Array
    point: Array
    point_logdensity: Array
    gradient: Any = None
    velocity: Any = None
    horizon: Any = None
    mode: Any = None


class Info(Pytree):
    """What one step did. A field that does not apply to the kernel is ``None``.

    Over the steps of a thinned draw, counts are summed, ``acceptance_rate`` is averaged, and a
    flag is set if any step set it.

    Attributes:
        num_evaluations: evaluations of the log density, with or without derivatives.
        num_nonfinite: how many of them gave NaN or an infinity.
        acceptance_rate: the probability of accepting the proposal.
        is_accepted: whether the chain moved.
        is_divergent: whether an HMC trajectory lost its energy.
        reached_limit: whether a loop stopped at its bound.
        num_bounces: bounce events.
        num_refreshes: refresh events.
        num_bound_violations: candidates whose rate exceeded its bound.
        hit_wall: whether a bouncy particle was turned back where the density is not smooth.
    """

    num_evaluations: Array
    num_nonfinite: Array
    acceptance_rate: Any = None
    is_accepted: Any = None
    is_divergent: Any = None
    reached_limit: Any = None
    num_bounces: Any = None
    num_refreshes: Any = None
    num_bound_violations: Any = None
    hit_wall: Any = None


class Kernel(Pytree, abc.ABC):
    """A Markov kernel: pure ``init`` and ``step`` functions, and a pytree of its numbers.

    Attributes:
        logdensity: the target.
        projection: the map from the sphere; ``None`` for a Euclidean kernel.
    """

    logdensity: LogDensity
    projection: Projection | None

    uses_gradient = False

    def init(self, key: Array, position: Position) -> State:
        """The state of a chain that starts at ``position``."""
        key, position = validate.typed_key(key), as_position(position)
        return _init(self._identified(position), key, position)

    @abc.abstractmethod
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One transition."""

    def with_density(self, key: Array, logdensity: LogDensity, states: State) -> tuple[Self, State]:
        """This kernel for another density, and ``states`` evaluated again under it.

        Use it for each step of a Gibbs sampler or an annealing schedule. The density may close
        over traced data, so inside ``scan`` it compiles once. The tuning stays as it is.
        ``states`` are one chain's, or have a leading chain axis.
        """
        key, is_many = validate.typed_key(key), jnp.ndim(states.logdensity) > 0
        like = jax.tree.map(lambda x: x[0] if is_many else x, states.position)
        kernel = self.replace(logdensity=as_pytree(logdensity))._identified(like)
        if not is_many:
            return kernel, _init(kernel, key, states.position)
        keys = jax.random.split(key, len(states.logdensity))
        return kernel, jax.vmap(_init, (None, 0, 0))(kernel, keys, states.position)

    def _identified(self, position: Position) -> Self:
        """This kernel, for a compiled program that must not outlive a change in the density."""
        return self.replace(logdensity=identified_density(self.logdensity, position))

    def _first_state(self, key: Array, position: Position) -> State:
        x = Layout.of(position).flatten(position)
        point = x if self.projection is None else self.projection.inverse(x)
        return self._launch(key, self._evaluate(point, position, x))

    def _launch(self, key: Array, state: State) -> State:
        """Add what this kernel keeps beyond an evaluated point."""
        return state

    def _evaluate(self, point: Array, like: Position, x: Array | None = None) -> State:
        """The state at ``point``, for one evaluation. ``x`` is its exact image, if known."""
        density = FlatDensity.of(self.logdensity, like)
        image = None if self.projection is None else self.projection._image(point)
        if x is None:
            x = point if image is None else image.x
        value, gradient = density.with_score(x) if self.uses_gradient else (density(x), None)
        return state_at(Layout.of(like).unflatten(x), value, gradient, point, image)


def state_at(
    position: Position, logdensity: Array, score: Array | None, point: Array, image: Image | None
) -> State:
    """The state at a position whose log density, and perhaps its gradient, are known."""
    if image is None:
        return State(position, logdensity, point, logdensity, score)
    gradient = None if score is None else image.pull_back(score)
    total = finite_or_impossible(logdensity + image.log_jacobian)
    return State(position, logdensity, point, total, gradient)


@jax.jit
def _init(kernel: Kernel, key: Array, position: Position) -> State:
    return kernel._first_state(key, position)


class ArrayKernel(Kernel):
    """A kernel whose step is written for any leading axes, in NumPy or JAX.

    So the host can take its steps for all chains, with nothing to compile but the density.
    """

    num_uniforms = 1

    @abc.abstractmethod
    def _move(
        self, normals: Array, uniforms: Array, state: State, evaluate: Callable[[Array], State]
    ) -> tuple[State, Info]:
        """A step, given its noise and the state at any point."""

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        normals, uniforms = noise(key, state.point, self.num_uniforms)
        return self._move(normals, uniforms, state, lambda z: self._evaluate(z, state.position))


class LoopKernel(Kernel):
    """A kernel whose step takes a random number of evaluations.

    The step is written as a state machine with one evaluation a tick. That lets `run` start a
    chain's next step while the other chains are still in their current one. The work in
    progress is any pytree with a boolean ``done``, which the kernel must set within a bounded
    number of ticks.
    """

    num_uniforms = 0

    @abc.abstractmethod
    def _begin(self, normals: Array, uniforms: Array, state: State) -> Any:
        """The work of a new step. It shares its noise with the first tick, and uses other parts."""

    @abc.abstractmethod
    def _tick(self, normals: Array, uniforms: Array, work: Any) -> Any:
        """The work after one more evaluation."""

    @abc.abstractmethod
    def _finish(self, work: Any, state: State) -> tuple[State, Info]:
        """The outcome of finished work that began at ``state``."""

    def _noise(self, key: Array, tick: Any, state: State) -> tuple[Array, Array]:
        return noise(jax.random.fold_in(key, tick), state.point, self.num_uniforms)

    def _work_until(self, stop: Callable[[Any], Array], key: Array, state: State) -> Any:
        def tick(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            return carry[0] + 1, self._tick(*self._noise(key, carry[0], state), carry[1])

        start = as_count(0), self._begin(*self._noise(key, 0, state), state)
        return tick_while(lambda carry: ~stop(carry[1]), tick, start)[1]

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        work = self._work_until(lambda work: work.done, validate.typed_key(key), state)
        return self._finish(work, state)


def noise(key: Array, like: Array, num_uniforms: int) -> tuple[Array, Array]:
    """Standard normals shaped as ``like``, and uniforms on (0, 1), from one use of the key.

    Each call of the generator has a fixed cost that rivals a cheap density's. The numbers have
    single precision whatever the dtype: that halves a step's time, and changes its law by about
    1e-7, which no run could detect.
    """
    count = like.size + num_uniforms
    bits = jax.random.bits(validate.typed_key(key), (-(-count // _LANES) * _LANES,), jnp.uint32)
    # Odd multiples of 2^-23: exactly symmetric, and never 0 or ±1.
    signed = (bits.astype(jnp.int32) >> 8 | 1).astype(jnp.float32) * 2**-23
    # Without the barrier XLA repeats the costly inverse in each pass that reads the normals.
    normals = jax.lax.optimization_barrier((2**0.5 * jax.lax.erf_inv(signed)).astype(like.dtype))
    uniforms = (1 - signed[like.size : count].astype(like.dtype)) / 2
    return normals[: like.size].reshape(like.shape), uniforms


def as_count(value: Any) -> Array:
    """A flag or a number as the integer type of every count in `Info`."""
    return jnp.asarray(value, jnp.int32)
