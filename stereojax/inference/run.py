"""Run a kernel on many chains, as a pure function."""

import jax
import numpy as np
from jax import Array

from stereojax.core import validate
from stereojax.core.staging import is_traced, varying
from stereojax.density.flat import as_pytree
from stereojax.density.identity import identified
from stereojax.engine.devices import is_cpu, over_data_sets
from stereojax.geometry.switch import has_switches
from stereojax.inference import memory
from stereojax.kernels.base import Kernel, State
from stereojax.kernels.chains import Keep, Trace, draw_all
from stereojax.kernels.choice import Choice


def run(
    key: Array,
    kernel: Kernel,
    states: State,
    num_draws: int,
    thin: int = 1,
    *,
    keep: Keep | None = None,
) -> tuple[State, Trace]:
    """Advance every chain by ``num_draws * thin`` steps. It works under ``jit`` and ``vmap``.

    Slice and bouncy chains do not wait for one another between draws. `run` checks nothing
    about the draws; `sample` does.

    Args:
        key: a random key.
        kernel: any kernel.
        states: states with a leading chain axis, as from ``jax.vmap(kernel.init)``.
        num_draws: draws to record from each chain; static under ``jit``.
        thin: steps for each recorded draw; static under ``jit``.
        keep: position -> the pytree to record. Memory follows what it returns.

    Returns:
        The last states, and a `Trace` whose leaves have leading axes (chain, draw).

    >>> kernel = sj.sps(lambda x: -0.5 * jnp.sum(x**2), step_size=1.0)
    >>> states = jax.vmap(kernel.init)(jax.random.split(jax.random.key(0), 4), jnp.ones((4, 50)))
    >>> states, trace = sj.run(jax.random.key(1), kernel, states, 100, keep=lambda x: x[:2])
    >>> trace.draws.shape, trace.info.is_accepted.shape
    ((4, 100, 2), (4, 100))
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a stereojax kernel such as sj.sps(...), got {kernel!r}")
    if not isinstance(states, State):
        raise TypeError(f"states must come from jax.vmap(kernel.init), got {type(states).__name__}")
    if np.ndim(states.logdensity) != 1:
        raise ValueError("states must have one leading chain axis; use jax.vmap(kernel.init)")
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), states.position)
    kernel = kernel._identified(like)
    keep = None if keep is None else identified(as_pytree(keep, "keep"), like)
    num_draws, thin = validate.count("num_draws", num_draws), validate.count("thin", thin)
    if not is_traced(states) and is_cpu(None):
        one_draw = like if keep is None else jax.eval_shape(lambda f, x: f(x), keep, like)
        memory.check_fits(one_draw, len(states.logdensity), num_draws)
    # What a traced warm-up returns has branches, and a batch of data sets would take them all.
    is_switched = isinstance(kernel, Choice) or has_switches(kernel.projection)
    program = _run_in_turn if is_switched else _run
    return program((num_draws, thin), (varying(validate.typed_key(key)), kernel, states, keep))


def _drawn(
    sizes: tuple[int, int], arrays: tuple[Array, Kernel, State, Keep | None]
) -> tuple[State, Trace]:
    (num_draws, thin), (key, kernel, states, keep) = sizes, arrays
    keys = jax.random.split(key, len(states.logdensity))
    record = None if keep is None else lambda state: keep(state.position)
    return draw_all(keys, kernel, states, num_draws, thin, record)


_run, _run_in_turn = jax.jit(_drawn, static_argnums=0), over_data_sets(_drawn)
