"""Advance many chains and record their draws: the loop under warm-up and sampling alike."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.core.position import Position
from stereojax.core.pytree import Pytree, select, static, zeros_like
from stereojax.core.staging import repeat
from stereojax.kernels.base import Info, Kernel, LoopKernel, State
from stereojax.kernels.choice import Choice
from stereojax.kernels.loop import tick_while

Keep = Callable[[Position], Any]
Record = Callable[[State], Any]  # what a trace holds of each state, in place of its position


class Trace(Pytree):
    """What `run` recorded. Every leaf has leading axes (chain, draw).

    Attributes:
        draws: the positions, or what ``keep`` made of them.
        logdensity: the log density at each draw.
        info: an `Info` for the steps that led to each draw.
        mode: the number of each draw's sphere under `warp_u`; otherwise ``None``.
    """

    draws: Any
    logdensity: Any
    info: Info
    mode: Any = None


class Span(Pytree):
    """Which steps to take: ``num_draws * thin`` of them, numbered from ``first_step``.

    Step n of a chain uses the key ``fold_in(chain_key, n)``, so the draws do not depend on how a
    run is cut into spans.
    """

    first_step: Any
    num_draws: Any
    thin: Any


class Recording(Pytree):
    """A `Trace` with its scalars packed side by side, so that a draw costs two writes."""

    draws: Any
    scalars: Array  # (chain, draw, field): the log density, then the sums of the info's fields
    mode: Any
    fields: Any = static()  # the info's structure, and each field's dtype

    def unpack(self, thin: Any) -> Trace:
        structure, dtypes = self.fields
        logdensity, *sums = (self.scalars[..., index] for index in range(len(dtypes) + 1))
        leaves = [
            (total / thin if dtype.kind == "f" else total).astype(dtype)
            for total, dtype in zip(sums, dtypes, strict=True)
        ]
        return Trace(self.draws, logdensity, structure.unflatten(leaves), self.mode)


def draw_all(
    keys: Array, kernel: Kernel, states: State, num_draws: int, thin: int, record: Record | None
) -> tuple[State, Trace]:
    """A whole run. Under a `Choice` the chosen kernel takes it, in its own kind of loop."""

    def taken(kernel: Kernel, states: State, is_chosen: Any = True) -> tuple[State, Any, Info]:
        # Under `vmap` every branch runs, but that of an option which no data set chose is short.
        span = Span(0, num_draws * is_chosen, thin)
        states, recording = advance(keys, kernel, states, span, num_draws, record)
        trace = recording.unpack(thin)
        return states, trace.replace(info=None), trace.info

    is_choice = isinstance(kernel, Choice)
    states, trace, info = kernel.apply(taken, states) if is_choice else taken(kernel, states)  # type: ignore[attr-defined]
    return states, trace.replace(info=info)


def advance(
    keys: Array, kernel: Kernel, states: State, span: Span, rows: int, record: Record | None = None
) -> tuple[State, Recording]:
    """Run one chain a key. There is room for ``rows`` draws; those not taken stay zero."""
    if isinstance(kernel, LoopKernel):
        return _advance_apart(keys, kernel, states, span, rows, record)
    return advance_together(
        keys, lambda _: kernel, lambda *_: None, None, states, span, rows, record
    )[1:]


def advance_together(
    keys: Array,
    kernel_for: Callable[[Any], Kernel],
    retune: Callable[[Any, Info], Any],
    tuning: Any,
    states: State,
    span: Span,
    rows: int,
    record: Record | None = None,
) -> tuple[Any, State, Recording]:
    """Run the chains in lock-step, so that ``retune`` can pool them after each step."""

    @jax.jit  # shares one trace between the shapes below and the loop
    def step(tuning: Any, states: State, number: Array) -> tuple[State, Info]:
        step_keys = jax.vmap(jax.random.fold_in, (0, None))(keys, number)
        return jax.vmap(kernel_for(tuning).step)(step_keys, states)

    first = jnp.asarray(span.first_step, jnp.int32)
    blank, no_sums = _blank(states, step.eval_shape(tuning, states, first)[1], record, rows)

    def draw(row: Array, carry: tuple[Any, State, Recording]) -> tuple[Any, State, Recording]:
        def one_step(offset: Array, inner: tuple[Any, State, Array]) -> tuple[Any, State, Array]:
            tuning, states, sums = inner
            states, info = step(tuning, states, (first + row * span.thin + offset).astype("int32"))
            return retune(tuning, info), states, sums + _packed(info, sums)

        tuning, states, recording = carry
        tuning, states, sums = repeat(span.thin, one_step, (tuning, states, no_sums))
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=1)
        return tuning, states, _record(write, recording, states, sums, record)

    return repeat(span.num_draws, draw, (tuning, states, blank))


def _advance_apart(
    keys: Array, kernel: LoopKernel, states: State, span: Span, rows: int, record: Record | None
) -> tuple[State, Recording]:
    """Tick all chains at once, each in its own step: none waits for another's inner loop."""
    thin, zeros = jnp.asarray(span.thin, jnp.int32), jnp.zeros(len(keys), jnp.int32)
    num_steps = span.num_draws * thin
    draw_noise, begin, finish = (
        jax.jit(jax.vmap(method)) for method in (kernel._noise, kernel._begin, kernel._finish)
    )
    no_work = zeros_like(begin.eval_shape(*draw_noise.eval_shape(keys, zeros, states), states))
    blank, no_sums = _blank(states, finish.eval_shape(no_work, states)[1], record, rows)

    def tick(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        taken, ticks, work, states, sums, recording = carry
        step_keys = jax.vmap(jax.random.fold_in)(keys, span.first_step + taken)
        normals, uniforms = draw_noise(step_keys, ticks, states)
        work = select(ticks == 0, begin(normals, uniforms, states), work)
        work = jax.vmap(kernel._tick)(normals, uniforms, work)
        stepped = work.done & (taken < num_steps)
        next_states, info = finish(work, states)
        states = select(stepped, next_states, states)
        sums = select(stepped, sums + _packed(info, sums), sums)
        complete = stepped & (jax.lax.rem(taken, thin) == thin - 1)
        slots = jnp.arange(len(keys)), jnp.where(complete, jax.lax.div(taken, thin), rows)

        def write(buffer: Array, new: Array) -> Array:
            return buffer.at[slots].set(
                new, mode="drop", unique_indices=True, wrap_negative_indices=False
            )

        recording = _record(write, recording, states, sums, record)
        ticks = jnp.where(work.done, 0, ticks + 1)
        return taken + stepped, ticks, work, states, select(complete, no_sums, sums), recording

    carry = zeros, zeros, no_work, states, no_sums, blank
    *_, states, _, recording = tick_while(
        lambda carry: jnp.any(carry[0] < num_steps), tick, carry, idles=True
    )
    return states, recording


def _packed(info: Info, like: Array) -> Array:
    return jnp.stack([leaf.astype(like.dtype) for leaf in jax.tree.leaves(info)], axis=1)


def _kept(states: State, record: Record | None) -> Any:
    return states.position if record is None else jax.vmap(record)(states)


def _record(
    write: Callable[[Array, Array], Array],
    recording: Recording,
    states: State,
    sums: Array,
    record: Record | None,
) -> Recording:
    scalars = jnp.concatenate([states.logdensity[:, None], sums], axis=1)
    new = Recording(_kept(states, record), scalars, states.mode, recording.fields)
    return jax.tree.map(write, recording, new)


def _blank(states: State, info: Info, record: Record | None, rows: int) -> tuple[Recording, Array]:
    """An empty recording, and the sums of the info before any step."""
    leaves, structure = jax.tree.flatten(info)
    num_chains, dtype = len(states.logdensity), states.logdensity.dtype
    draws, mode = jax.tree.map(
        lambda leaf: jnp.zeros((num_chains, rows, *leaf.shape[1:]), leaf.dtype),
        jax.eval_shape(lambda: (_kept(states, record), states.mode)),
    )
    scalars = jnp.zeros((num_chains, rows, len(leaves) + 1), dtype)
    fields = structure, tuple(leaf.dtype for leaf in leaves)
    return Recording(draws, scalars, mode, fields), jnp.zeros((num_chains, len(leaves)), dtype)
