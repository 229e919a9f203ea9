"""The few compiled programs of warm-up and sampling. Every number in them is an argument."""

import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stereojax import _devices
from stereojax._density import FlatDensity
from stereojax._staging import is_traced, to_host
from stereojax.adaptation.cpu_options import cpu_options
from stereojax.adaptation.moves import Move, Setting, Tuning
from stereojax.geometry.projection import Projection
from stereojax.kernels.base import Info, LoopKernel, State, seat
from stereojax.kernels.chains import Recording, Span, Trace, advance, advance_together
from stereojax.kernels.thinning import BouncyKernel

# Separate streams of random numbers under one key.
LAUNCH, WARMUP, SAMPLING = range(3)

_SMALL_BUFFER, _LARGE_BUFFER = 2**18, 2**23  # numbers in the buffer of draws on a device


class Programs(NamedTuple):
    """The compiled programs, bound to a key, a density and devices. Outputs come to the host."""

    key: Array
    density: FlatDensity
    has_gradient: bool
    is_small: bool  # a step of all chains is too little work to share among threads
    mesh: Mesh | None
    compiling: dict[Move, Future[Any]]

    def evaluate_each(self, x: Array) -> tuple[Array, Array]:
        """The log density and score at one point a chain; the score is zero with no gradient."""
        return to_host(_evaluate(self.density, x, mesh=self.mesh, with_score=self.has_gradient))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """`evaluate_each` for points of shape (chain, n, d)."""
        program = functools.partial(
            _evaluate, self.density, mesh=self.mesh, with_score=self.has_gradient
        )
        if isinstance(x, np.ndarray):
            rows = to_host([program(x[:, row]) for row in range(x.shape[1])])
            return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *rows)
        outputs = jax.lax.map(program, x.swapaxes(0, 1))
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), outputs)

    def seat(
        self, setting: Setting, x: Array, logdensity: Array, score: Array | None = None
    ) -> State:
        """The chains' states at ``x``. A kernel with gradients costs an evaluation a chain."""
        kernel, projection = setting.build(self.density), setting.projection
        if not kernel.uses_gradient:
            score = None
        elif score is None:
            score = self.evaluate_each(x)[1]
        point = projection._preimage(x)
        states = seat(x, logdensity, score, point, projection._image(point))
        if isinstance(kernel, BouncyKernel):
            return to_host(_launch(self.key, kernel, states))
        return states

    def advance(
        self, setting: Setting, states: State, stream: int, span: Span, gain: Any = 0
    ) -> tuple[Tuning, State, Trace]:
        """Take a span of at most `buffer_rows` draws, tuning the move if ``gain`` is positive."""
        if setting.move in self.compiling:
            self.compiling.pop(setting.move).result()
        program, arguments = self._call(setting, states, stream, span, gain)
        tuning, states, recording = to_host(program(*arguments))
        return tuning, states, recording.unpack(span.thin)

    def compile_ahead(self, setting: Setting, x: Array) -> None:
        """Start compiling `advance` on another thread, while this one traces and climbs."""
        states = self.seat(setting, x, x[:, 0], score=x)  # only shapes matter
        program, arguments = self._call(setting, states, WARMUP, Span(0, 0, 1), 0)
        pool = ThreadPoolExecutor(1)
        # JAX's settings belong to a thread, so the lowering stays on this one.
        self.compiling[setting.move] = pool.submit(program.lower(*arguments).compile)
        pool.shutdown(wait=False)

    def _call(
        self, setting: Setting, states: State, stream: int, span: Span, gain: Any
    ) -> tuple[Any, tuple[Any, ...]]:
        (move, projection, tuning), dtype = setting, states.point.dtype
        numbers = _as_arrays((stream, span), np.int32), _as_arrays((tuning, gain), dtype)
        arguments = self.key, self.density, projection, numbers, states
        on_cpu = not is_traced(arguments) and jax.default_backend() == "cpu"
        program = _compiled_advance(on_cpu, dtype == np.float64, self.is_small)
        return program, (*arguments, move, self.mesh)


def _as_arrays(tree: Any, dtype: Any) -> Any:
    """One type for each argument, whoever calls, so that nothing compiles twice."""
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype),
        tree,
    )


def buffer_rows(num_chains: int, dimension: int) -> int:
    """The most draws a chain that one call of `Programs.advance` returns."""
    row = num_chains * dimension
    # Small problems get long chunks, because a call costs as much as dozens of their steps.
    return max(4, min(128, _LARGE_BUFFER // row), min(1024, _SMALL_BUFFER // row))


def _chain_keys(key: Array, stream: Any, num_chains: int) -> Array:
    numbers = jnp.arange(num_chains, dtype=jnp.int32) * 3 + stream
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


@functools.partial(jax.jit, static_argnames=("mesh", "with_score"))
def _evaluate(
    density: FlatDensity, x: Array, mesh: Mesh | None, with_score: bool
) -> tuple[Array, Array]:
    def local(density: FlatDensity, x: Array) -> tuple[None, tuple[Array, Array]]:
        if with_score:
            return None, jax.vmap(density.with_score)(x)
        return None, (jax.vmap(density)(x), jnp.zeros_like(x))

    return _devices.over_chains(local, mesh, density, x)[1]


@jax.jit
def _launch(key: Array, kernel: BouncyKernel, states: State) -> State:
    return jax.vmap(kernel._launch)(_chain_keys(key, LAUNCH, len(states.point)), states)


def _advance(
    key: Array,
    density: FlatDensity,
    projection: Projection,
    numbers: tuple[tuple[Array, Span], tuple[Tuning, Array]],
    states: State,
    move: Move,
    mesh: Mesh | None,
) -> tuple[Tuning, State, Recording]:
    num_chains, dimension = states.position.shape
    rows = buffer_rows(num_chains, dimension)

    def local(shared: Any, chains: tuple[Array, State]) -> tuple[Tuning, Any]:
        density, projection, ((_, span), (tuning, gain)) = shared
        keys, states = chains
        build = functools.partial(move.build, density, projection)
        if isinstance(kernel := build(tuning), LoopKernel):
            return tuning, advance(keys, kernel, states, span, rows)

        def retune(tuning: Tuning, info: Info) -> Tuning:
            mean = functools.partial(_devices.pooled_mean, mesh=mesh)
            return jax.lax.cond(
                gain > 0, lambda: move.retune(tuning, info, gain, mean, dimension), lambda: tuning
            )

        tuning, states, recording = advance_together(
            keys, build, retune, tuning, states, span, rows
        )
        return tuning, (states, recording)

    keys = _chain_keys(key, numbers[0][0], num_chains)
    shared = density, projection, numbers
    tuning, (states, recording) = _devices.over_chains(local, mesh, shared, (keys, states))
    return tuning, states, recording


@functools.cache
def _compiled_advance(on_cpu: bool, is_double: bool, is_small: bool) -> Any:
    options = cpu_options(is_double, is_small) if on_cpu else None
    return jax.jit(_advance, static_argnames=("move", "mesh"), compiler_options=options)
