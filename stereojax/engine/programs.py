"""The few compiled programs of warm-up and sampling. Every number in them is an argument."""

import functools
import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stereojax.core.blas import users_code
from stereojax.core.staging import is_traced, namespace, to_host
from stereojax.density.flat import FlatDensity
from stereojax.engine import devices
from stereojax.engine.cpu_options import cpu_options
from stereojax.engine.move import Move, Setting, Tuning
from stereojax.geometry.mixture import Mixture
from stereojax.geometry.projection import Projection
from stereojax.kernels.base import Info, Kernel, LoopKernel, State, state_at
from stereojax.kernels.chains import Recording, Span, Trace, advance, advance_together
from stereojax.kernels.thinning import BouncyKernel
from stereojax.kernels.warp_u import states_in_modes

# Separate streams of random numbers under one key.
LAUNCH, WARMUP, SAMPLING = range(3)

_SMALL_BUFFER, _LARGE_BUFFER = 2**18, 2**23  # numbers in the buffer of draws on a device
_MOST_DRAWS = 2**15  # in it, of all chains
_POINTS_BUFFER = 2**17  # numbers in a block of points, whose unused rows are copied for nothing


class OutOfTimeError(Exception):
    """The deadline had passed when a program was called for."""


class Chains(NamedTuple):
    """Where the chains of warm-up are, and what getting there took."""

    x: Array
    logdensity: Array
    num_steps: Any  # of each chain
    num_evaluations: Any  # of them all

    def charged(self, evaluations: Any) -> "Chains":
        return self._replace(num_evaluations=self.num_evaluations + evaluations)


class Steps(NamedTuple):
    """The outcome of `Programs.take_steps`."""

    chains: Chains
    tuning: Tuning
    trace: Trace
    num_draws: Any  # the rows of the trace that were filled
    states: State  # still on the device, for more steps on the same sphere


class Programs(NamedTuple):
    """The compiled programs, bound to a key, a density and devices."""

    key: Array
    seeds: Array  # from `chain_seeds`
    density: FlatDensity
    has_gradient: bool
    num_chains: int  # of warm-up, and so the number of points that are evaluated at once
    is_small: bool  # a step of all chains is too little work to share among threads
    mesh: Mesh | None
    compiling: dict[Move, Future[Any]]
    deadline: float = math.inf  # by `time.monotonic`

    @users_code()
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The log densities and scores at points (n, d); the scores are zero with no gradient."""
        xp, (count, dimension), width = namespace(x), x.shape, self.num_chains
        rows = _block_rows(width, dimension) if xp is np else -(-count // width)
        parts, sizes, points = [], [], xp.asarray(x, self.density.dtype)
        for first in range(0, count, rows * width):
            some = points[first : first + rows * width]
            used = -(-len(some) // width)
            block = _padded(_padded(some, used * width, 0).reshape(width, used, -1), rows, 1)
            program, arguments = self._evaluation(block, used)
            parts.append(program(*arguments))
            sizes.append(used)

        def joined(*blocks: Array) -> Array:
            flat = [b[:, :n].reshape(-1, *b.shape[2:]) for b, n in zip(blocks, sizes, strict=True)]
            return namespace(blocks).concatenate(flat, dtype=x.dtype)[:count]

        return jax.tree.map(joined, *to_host(parts))

    @users_code()
    def evaluation_bytes(self, dimension: int) -> float:
        """What `evaluate` needs on each device. It compiles that program, and runs nothing."""
        shape = self.num_chains, _block_rows(self.num_chains, dimension), dimension
        program, arguments = self._evaluation(np.zeros(shape, self.density.dtype), 0)
        try:
            use = program.lower(*arguments).compile().memory_analysis()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):  # a GPU's compiler tries its products out
                raise
            return math.inf
        return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes

    def _evaluation(self, block: Any, num_rows: int) -> tuple[Any, tuple[Any, ...]]:
        arguments = self.density, block, np.int32(num_rows)
        program = self._compiled(_evaluate, ("mesh", "with_score"), arguments)
        return program, (*arguments, self.mesh, self.has_gradient)

    def state_at(
        self, setting: Setting, x: Array, logdensity: Array, score: Array | None = None
    ) -> State:
        """The chains' states at ``x``. A kernel with gradients costs an evaluation a chain."""
        kernel, projection = setting.build(self.density), setting.projection
        if not kernel.uses_gradient:
            score = None
        elif score is None:
            score = self.evaluate(x)[1]
        if isinstance(projection, Mixture):
            states = states_in_modes(projection, x, logdensity, score)
        else:
            point = projection._preimage(x)
            states = state_at(x, logdensity, score, point, projection._image(point))
        if isinstance(getattr(kernel, "local", kernel), BouncyKernel):
            return to_host(_launch(self.key, self.seeds[LAUNCH], kernel, states))
        return states

    def take_steps(
        self,
        chains: Chains,
        setting: Setting,
        steps: Any,
        gain: Any = 0,
        repeats: Any = 1,
        states: State | None = None,
    ) -> Steps:
        """About ``steps * repeats`` steps of warm-up, thinned to fit the buffer.

        The move is tuned if ``gain`` is positive. ``states`` spares evaluating the chains again.
        """
        thin = namespace(chains).maximum(-(-steps // buffer_rows(*chains.x.shape)), 1)
        span = Span(chains.num_steps, steps // thin, thin * repeats)
        starting = 0
        if states is None:
            states = self.state_at(setting, chains.x, chains.logdensity)
            starting = 0 if states.gradient is None else len(chains.x)
        with users_code():
            tuning, states, recording = self._run(setting, states, WARMUP, span, gain)
            tuning, x, values, recording = to_host(
                (tuning, states.position, states.logdensity, recording)
            )
        trace = recording.unpack(span.thin)
        cost = chains.num_evaluations + starting + trace.info.num_evaluations.sum()
        moved = Chains(x, values, chains.num_steps + steps * repeats, cost)
        return Steps(moved, tuning, trace, span.num_draws, states)

    def draw(self, setting: Setting, states: State, span: Span) -> tuple[State, Trace]:
        """At most `buffer_rows` draws, on the host. The states stay on the devices."""
        _, states, recording = self._run(setting, states, SAMPLING, span, 0)
        return states, to_host(recording).unpack(span.thin)

    @users_code()
    def compile_ahead(self, setting: Setting, x: Array) -> None:
        """Start compiling a move on another thread, while this one traces or fits."""
        states = self.state_at(setting, x, x[:, 0], score=x)  # only shapes matter
        program, arguments = self._call(setting, states, WARMUP, Span(0, 0, 1), 0)
        pool = ThreadPoolExecutor(1)
        # JAX's settings belong to a thread, so the lowering stays on this one.
        self.compiling[setting.move] = pool.submit(program.lower(*arguments).compile)
        pool.shutdown(wait=False)

    def _run(
        self, setting: Setting, states: State, stream: int, span: Span, gain: Any
    ) -> tuple[Tuning, State, Recording]:
        if setting.move in self.compiling:
            self.compiling.pop(setting.move).result()
        program, arguments = self._call(setting, states, stream, span, gain)
        return program(*arguments)

    def _call(
        self, setting: Setting, states: State, stream: int, span: Span, gain: Any
    ) -> tuple[Any, tuple[Any, ...]]:
        counts, reals = _as_arrays(span, np.int32), (setting.tuning, gain)
        seeds = self.seeds[stream][: len(states.point)]
        numbers = _Numbers(seeds, counts, *_as_arrays(reals, states.point.dtype))
        if self.mesh is not None:  # as they come back, or the program would compile twice
            states = devices.replicated(states, self.mesh)
        arguments = self.key, self.density, setting.projection, numbers, states
        program = self._compiled(_advance, ("move", "mesh"), arguments)
        return program, (*arguments, setting.move, self.mesh)

    def _compiled(self, function: Any, static: tuple[str, ...], arguments: Any) -> Any:
        if time.monotonic() > self.deadline:
            raise OutOfTimeError
        on_cpu = not is_traced((self.key, arguments)) and devices.is_cpu(self.mesh)
        is_small = self.is_small or self.density.is_serial
        return _jitted(function, static, on_cpu, self.density.dtype == np.float64, is_small)


class _Numbers(NamedTuple):
    seeds: Array
    span: Span
    tuning: Tuning
    gain: Array


def _as_arrays(tree: Any, dtype: Any) -> Any:
    """One type for each argument, whoever calls, so that nothing compiles twice."""
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype),
        tree,
    )


def _padded(array: Array, size: int, axis: int) -> Array:
    """``array``, with its last entry along the axis repeated up to this size."""
    length = array.shape[axis]
    return array if length == size else array.take(np.arange(size).clip(max=length - 1), axis)


def _block_rows(num_chains: int, dimension: int) -> int:
    return max(1, min(256, _POINTS_BUFFER // (num_chains * dimension)))


def buffer_rows(num_chains: int, dimension: int) -> int:
    """The most draws a chain that one call of a program returns."""
    row = num_chains * dimension
    # Small problems get long chunks, because a call costs as much as dozens of their steps.
    rows = max(min(128, _LARGE_BUFFER // row), min(1024, _SMALL_BUFFER // row))
    # Every call copies the whole buffer, of which warm-up fills little when chains are many.
    return max(4, min(rows, max(8, _MOST_DRAWS // num_chains)))


def chain_seeds(key: Array, num_chains: int) -> Array:
    """The words of each chain's key, (stream, chain, word). More chains only add rows."""
    words = jax.random.key_data(key)
    if is_traced(words):
        numbers = jnp.arange(3 * num_chains, dtype=jnp.int32)
        seeds = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))
    else:  # JAX's hash would be a seventh of what each program compiles
        entropy = np.random.SeedSequence(np.asarray(words).tolist())
        seeds = entropy.generate_state(3 * num_chains * len(words))  # type: ignore[assignment]
    return seeds.reshape(num_chains, 3, -1).swapaxes(0, 1)


def _keys(like: Array, seeds: Array) -> Array:
    return jax.random.wrap_key_data(seeds, impl=jax.random.key_impl(like))


def _evaluate(
    density: FlatDensity, x: Array, count: Array, mesh: Mesh | None, with_score: bool
) -> tuple[Array, Array]:
    """The first ``count`` rows of points (chain, row, d), one row at a time to bound the memory."""

    def local(shared: tuple[FlatDensity, Array], x: Array) -> tuple[None, tuple[Array, Array]]:
        density, count = shared
        one = density.with_score if with_score else lambda x: (density(x), jnp.zeros_like(x))

        def fill(row: Array, outputs: Any) -> Any:
            write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=1)
            points = jax.lax.dynamic_index_in_dim(x, row, 1, keepdims=False)
            return jax.tree.map(write, outputs, jax.vmap(one)(points))

        return None, jax.lax.fori_loop(0, count, fill, (x[..., 0], x))

    return devices.over_chains(local, mesh, (density, count), x)[1]


@jax.jit
def _launch(key: Array, seeds: Array, kernel: Kernel, states: State) -> State:
    return jax.vmap(kernel._launch)(_keys(key, seeds), states)


def _advance(
    key: Array,
    density: FlatDensity,
    projection: Projection | Mixture,
    numbers: _Numbers,
    states: State,
    move: Move,
    mesh: Mesh | None,
) -> tuple[Tuning, State, Recording]:
    num_chains, dimension = states.position.shape
    rows = buffer_rows(num_chains, dimension)

    def local(shared: Any, chains: tuple[Array, State]) -> tuple[Tuning, Any]:
        density, projection, (span, tuning, gain) = shared
        keys, states = chains

        def build(tuning: Tuning) -> Any:
            return Setting(move, projection, tuning).build(density)

        if isinstance(kernel := build(tuning), LoopKernel):
            return tuning, advance(keys, kernel, states, span, rows)

        def retune(tuning: Tuning, info: Info) -> Tuning:
            mean = functools.partial(devices.pooled_mean, mesh=mesh)
            return jax.lax.cond(
                gain > 0, lambda: move.retune(tuning, info, gain, mean, dimension), lambda: tuning
            )

        tuning, states, recording = advance_together(
            keys, build, retune, tuning, states, span, rows
        )
        return tuning, (states, recording)

    keys = _keys(key, numbers.seeds)
    shared = density, projection, numbers[1:]
    tuning, (states, recording) = devices.over_chains(local, mesh, shared, (keys, states))
    return tuning, states, recording


@functools.cache
def _jitted(function: Any, static: Any, on_cpu: bool, is_double: bool, is_small: bool) -> Any:
    options = cpu_options(is_double, is_small) if on_cpu else None
    return jax.jit(function, static_argnames=static, compiler_options=options)
