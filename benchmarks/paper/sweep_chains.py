"""The targets and samplers of the dimension sweep, behind one interface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import stereojax as sj
from benchmarks.paper.common import start, step_for_acceptance, student_t_draws, unit_t

TARGETS = ("Gaussian", "t, ν = d", "t, ν = 3", "product of t, ν = 5")
SAMPLERS = ("SPS", "GSPS", "SBPS", "default", "RWM", "BPS", "NUTS")
_KEPT = 16
_MOST_CHAINS = 1024  # more would measure the same, and only fill the memory


def _logdensity(index: Any, x: Any) -> Any:
    """All four targets in one program, so that each sampler compiles once a dimension."""
    d = len(x)
    targets = sj.targets.gaussian(d), sj.targets.student_t(d, d), sj.targets.student_t(d, 3)
    product = sj.targets.product_t(d, 5, np.sqrt(3 / 5))
    return jax.lax.switch(index, [target.logdensity for target in (*targets, product)], x)


def exact_draws(target: str, seed: int, shape: tuple[int, int]) -> np.ndarray:
    if target == TARGETS[3]:
        return unit_t(shape[1], 5, seed, shape[0])[1]
    return student_t_draws(seed, shape, (np.inf, shape[1], 3)[TARGETS.index(target)])


def kept(x: Any) -> Any:
    """A few coordinates, which are exchangeable, and last the squared radius."""
    return x.__array_namespace__().concatenate(
        [x[..., :_KEPT], (x**2).sum(-1, keepdims=True)], axis=-1
    )


def num_chains(dimension: int, memory: float) -> int:
    """A power of two that fills up to a third of an accelerator; 8 on a CPU, which gains little."""
    if np.isinf(memory):
        return 8
    each = 8 * (64 * dimension + 256 * (_KEPT + 8))  # NUTS's tree of vectors, and a chunk of draws
    return int(np.clip(2 ** np.floor(np.log2(memory / 3 / each)), 8, _MOST_CHAINS))


def _chunk(dimension: int) -> int:
    """Steps between two readings of the clock."""
    return int(np.clip(80_000 // dimension, 8, 256))


class Chains(NamedTuple):
    start: Callable[[Any, np.ndarray], Any]  # (key, positions) -> states
    advance: Callable[[Any, Any], tuple[Any, Any, Any]]  # -> states, what is kept, evaluations


def tuned_chains(sampler: str, target: str, d: int, key: Any, num_warmup: int) -> Chains:
    logdensity = Partial(_logdensity, np.int32(TARGETS.index(target)))
    exact = jnp.asarray(exact_draws(target, 0, (int(np.clip(400_000 // d, 100, 2000)), d)))
    kernel: Any
    if sampler == "NUTS":
        parameters = _tune_nuts(key, logdensity, exact[0], num_warmup)
        return Chains(
            lambda key, x: _start_nuts(logdensity, x),
            lambda key, states: _advance_nuts(key, logdensity, parameters, states),
        )
    if sampler in ("SPS", "RWM"):
        kernel = (sj.sps if sampler == "SPS" else sj.rwm)(logdensity, 1.0)
        step_size = step_for_acceptance(
            key, kernel, exact, 0.234, largest=2 if sampler == "SPS" else 9
        )
        kernel = kernel.replace(step_size=np.asarray(step_size))
    elif sampler == "SBPS":
        kernel = sj.sbps(logdensity, 0.5)
    elif sampler == "BPS":
        kernel = sj.bps(logdensity, 1 / np.sqrt(d), min(np.sqrt(d), 5.0))
    elif sampler == "GSPS":
        kernel = sj.warmup(key, logdensity, np.zeros(d), "gsps", num_warmup=num_warmup).kernel
    else:
        kernel = sj.warmup(key, logdensity, np.zeros(d)).kernel
    kernel = jax.device_put(kernel)
    return Chains(
        lambda key, x: start(key, kernel, x), lambda key, states: _advance(key, kernel, states)
    )


@jax.jit  # or each call would trace the density again, which takes longer than a GPU's steps
def _advance(key: Any, kernel: Any, states: Any) -> tuple[Any, Any, Any]:
    states, trace = sj.run(key, kernel, states, _chunk(states.position.shape[1]), keep=kept)
    return states, trace.draws, trace.info.num_evaluations


@jax.jit
def _start_nuts(logdensity: Any, x: Any) -> Any:
    import blackjax

    return jax.vmap(lambda position: blackjax.nuts.init(position, logdensity))(x)


@jax.jit(static_argnames="num_warmup")
def _tune_nuts(key: Any, logdensity: Any, x: Any, num_warmup: int) -> Any:
    import blackjax

    adaptation = blackjax.window_adaptation(
        blackjax.nuts, logdensity, adaptation_info_fn=lambda *_: None
    )
    return adaptation.run(key, x, num_warmup)[0].parameters


@jax.jit
def _advance_nuts(key: Any, logdensity: Any, parameters: Any, states: Any) -> tuple[Any, Any, Any]:
    import blackjax

    count, d = states.position.shape

    def step(state: Any, key: Any) -> tuple[Any, Any]:
        state, info = blackjax.nuts(logdensity, **parameters).step(key, state)
        return state, (kept(state.position), info.num_integration_steps)

    def chain(arguments: Any) -> Any:
        return jax.lax.scan(step, *arguments)

    arguments = states, jax.random.split(key, (count, _chunk(d)))
    # In sequence is NUTS's faster way on a CPU, where no chain should wait for another's tree.
    on_cpu = jax.default_backend() == "cpu"
    states, (draws, evaluations) = (
        jax.lax.map(chain, arguments) if on_cpu else jax.vmap(chain)(arguments)
    )
    return states, draws, jnp.asarray(evaluations)
