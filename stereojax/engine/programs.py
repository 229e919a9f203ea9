"""Take the steps of warm-up and sampling: on the host, or in a compiled program."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stereojax.core.blas import host_numerics, users_code
from stereojax.core.staging import cond, is_traced, namespace, to_host
from stereojax.core.threads import joined
from stereojax.density.flat import FlatDensity
from stereojax.density.target import Evaluate, Ledger, Target
from stereojax.engine import devices, groups, rounds
from stereojax.engine.batches import Batches
from stereojax.engine.move import Move, Setting, Tuning
from stereojax.engine.noise import Noise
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
_DRAWS_A_DIMENSION, _TRACED_DRAWS = 64, (2**11, 2**12)  # for a fit, and the range of the buffer's
_VALUES_WORK = 2e4  # of a density whose steps save enough on gradients to repay a second program


class Chains(NamedTuple):
    """Where the chains of warm-up are."""

    x: Array
    logdensity: Array
    num_steps: Any = 0  # of each chain

    def moved_to(self, x: Any, target: Target) -> "Chains":
        return self._replace(x=x, logdensity=target(x)[0])


class Steps(NamedTuple):
    """The outcome of `Programs.take_steps`."""

    chains: Chains
    tuning: Tuning
    trace: Trace
    num_draws: Any  # the rows of the trace that were filled
    states: State  # for more steps on the same sphere
    num_rounds: int = 0  # in which the host asked the density


@dataclasses.dataclass(frozen=True, kw_only=True)
class Programs(Batches):
    """The compiled programs, bound to a key as well."""

    key: Array
    seeds: Array  # from `chain_seeds`
    # (positions, log densities) -> flags, for places that the steps on the host must not enter
    is_barred: Callable[[Any, Any], Any] | None = None

    def rows(self, num_chains: int, dimension: int) -> int:
        """Of a program's buffer. Under a trace a fit reads half of it, however few were filled."""
        rows = buffer_rows(num_chains, dimension)
        enough = np.clip(2 * _DRAWS_A_DIMENSION * dimension, *_TRACED_DRAWS) // num_chains
        return min(rows, max(int(enough), 4)) if self.is_traced else rows

    def state_at(self, setting: Setting, chains: Chains, evaluate: Evaluate) -> State:
        """The chains' states. A kernel with gradients costs an evaluation a chain."""
        kernel, projection = setting.build(self.density), setting.projection
        x, logdensity, _ = chains
        score = evaluate(x)[1] if kernel.uses_gradient else None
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
        target: Target,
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
        thin = namespace(chains).maximum(-(-steps // self.rows(*chains.x.shape)), 1)
        span = Span(chains.num_steps, steps // thin, thin * repeats)
        states = self.state_at(setting, chains, target) if states is None else states
        if setting.host_steps:
            outcome, num_rounds = self._on_host(setting, states, WARMUP, span, gain, target.ledger)
        else:
            outcome, num_rounds = self._run(setting, states, WARMUP, span, gain), 0
        tuning, states, recording = outcome
        tuning, x, values, recording = to_host(
            (tuning, states.position, states.logdensity, recording)
        )
        trace = recording.unpack(span.thin)
        if not setting.host_steps:
            target.ledger.count += trace.info.num_evaluations.sum()
        moved = Chains(x, values, chains.num_steps + steps * repeats)
        return Steps(moved, tuning, trace, span.num_draws, states, num_rounds)

    def draw(self, setting: Setting, states: State, span: Span) -> tuple[State, Trace]:
        """At most `buffer_rows` draws, on the host. The states may stay on the devices."""
        first, count, thin = span.first_step, span.num_draws, span.thin
        early = max(math.ceil(min((setting.host_steps - first) / thin, count)), 0)
        recordings = []
        if early:
            _, states, part = self._on_host(setting, states, SAMPLING, Span(first, early, thin))[0]
            recordings.append(part)
        if early < count:
            rest = Span(first + early * thin, count - early, thin)
            _, states, part = self._run(setting, states, SAMPLING, rest, 0)
            recordings.append(to_host(part))
        whole = joined(recordings, axis=1) if len(recordings) > 1 else recordings[0]
        return states, whole.unpack(thin)

    @host_numerics()
    def _on_host(
        self,
        setting: Setting,
        states: State,
        stream: int,
        span: Span,
        gain: Any = 0,
        ledger: Ledger | None = None,
    ) -> tuple[tuple[Tuning, State, Recording], int]:
        """Also the number of rounds."""
        with_score = states.gradient is not None or self.workload.work < _VALUES_WORK
        counter = itertools.count()

        def evaluate(x: Any) -> tuple[Any, Any]:
            next(counter)
            values, scores = self.evaluate(x, with_score)
            if self.is_barred:
                return np.where(self.is_barred(x, values), -np.inf, values), scores
            return values, scores

        target = Target.of(evaluate, ledger)
        noise = Noise.of(self.seeds[stream][: len(states.point)])
        return rounds.advance(target, noise, setting, to_host(states), span, gain), next(counter)

    def num_groups(self, num_chains: int) -> int:
        """Of chains. Each is a call of the compiled program, which may have its own thread."""
        is_serial = self.density.is_serial
        return groups.count(num_chains, self._point_work, is_serial) if self.uses_threads else 1

    @users_code()
    def _run(
        self, setting: Setting, states: State, stream: int, span: Span, gain: Any
    ) -> tuple[Tuning, State, Recording]:
        self._check_deadline()
        num_chains, dimension = states.position.shape
        counts, seeds = _as_arrays(span, np.int32), self.seeds[stream][:num_chains]
        reals = _as_arrays((setting.tuning, gain), states.point.dtype)
        static = setting.move, self.mesh, self.rows(num_chains, dimension)

        def run(seeds: Array, states: State) -> tuple[Tuning, State, Recording]:
            numbers = _Numbers(seeds, counts, *reals)
            arguments = self.key, self.density, setting.projection, numbers, states
            program = self._compiled(_advance, ("move", "mesh", "rows"), arguments)
            return program(*arguments, *static)

        if (count := self.num_groups(num_chains)) == 1:
            # On a mesh as they come back, or the program would compile twice.
            return run(
                seeds, states if self.mesh is None else devices.replicated(states, self.mesh)
            )
        return groups.run_apart(run, count, seeds, states, span.num_draws)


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
    rows: int,
) -> tuple[Tuning, State, Recording]:
    dimension = states.position.shape[1]

    def local(shared: Any, chains: tuple[Array, State]) -> tuple[Tuning, Any]:
        density, projection, (span, tuning, gain) = shared
        keys, states = chains

        def build(tuning: Tuning) -> Any:
            return Setting(move, projection, tuning).build(density)

        if isinstance(kernel := build(tuning), LoopKernel):
            return tuning, advance(keys, kernel, states, span, rows)

        def retune(tuning: Tuning, info: Info) -> Tuning:
            mean = functools.partial(devices.pooled_mean, mesh=mesh)
            return cond(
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
