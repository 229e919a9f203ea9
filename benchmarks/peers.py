"""Other libraries' samplers behind one interface, each at its default settings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Peer(NamedTuple):
    """Both functions are jitted, and take and give a leading chain axis."""

    warm_up: Callable[[Any, Any], tuple[Any, Any]]  # (keys, starts) -> chains, evaluations
    draw: Callable[[Any, Any], tuple[Any, Any]]  # (keys, chains) -> draws, evaluations
    draw_vectorised: Callable[[Any, Any], tuple[Any, Any]] | None = None


def _in_sequence(one_chain: Any) -> Any:
    return jax.jit(lambda *chains: jax.lax.map(lambda chain: one_chain(*chain), chains))


def blackjax_nuts(logdensity: Any, mass: str, num_warmup: int, num_draws: int) -> Peer:
    import blackjax

    if mass == "low_rank":  # fitted to draws and scores, by the Fisher divergence
        adaptation = blackjax.window_adaptation_low_rank(blackjax.nuts, logdensity)
    else:
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, logdensity, is_mass_matrix_diagonal=mass == "diagonal"
        )

    def warm_up(key: Any, start: Any) -> tuple[Any, Any]:
        (state, parameters), history = adaptation.run(key, start, num_warmup)
        return (state, parameters), history.info.num_integration_steps.sum()

    def draw(key: Any, chain: Any) -> tuple[Any, Any]:
        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, info = blackjax.nuts(logdensity, **chain[1]).step(key, state)
            return state, (state.position, info.num_integration_steps)

        return jax.lax.scan(step, chain[0], jax.random.split(key, num_draws))[1]

    return Peer(_in_sequence(warm_up), _in_sequence(draw), jax.jit(jax.vmap(draw)))


def numpyro_nuts(logdensity: Any, mass: str, num_warmup: int, num_draws: int) -> Peer:
    from numpyro.infer.hmc import hmc

    init, transition = hmc(lambda x: -logdensity(x), algo="NUTS")

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = transition(state)
        return state, (state.z, state.num_steps)

    def warm_up(key: Any, start: Any) -> tuple[Any, Any]:
        state = init(
            start, num_warmup, dense_mass=mass == "dense", rng_key=key, trajectory_length=None
        )
        state, (_, evaluations) = jax.lax.scan(step, state, length=num_warmup)
        return state, evaluations.sum()

    def draw(key: Any, state: Any) -> tuple[Any, Any]:
        return jax.lax.scan(step, state._replace(rng_key=key), length=num_draws)[1]

    return Peer(_in_sequence(warm_up), _in_sequence(draw), jax.jit(jax.vmap(draw)))


def blackjax_mclmc(logdensity: Any, num_warmup: int, num_draws: int) -> Peer:
    """Metropolis-adjusted microcanonical sampling, with trajectories of 8 steps on average."""
    import blackjax
    from blackjax.mcmc import adjusted_mclmc_dynamic as mclmc

    kernel = mclmc.build_kernel(
        lambda key, mean: jnp.ceil(jax.random.uniform(key) * mclmc.rescale(mean)).astype(int)
    )

    def warm_up(key: Any, start: Any) -> tuple[Any, Any]:
        first, second = jax.random.split(key)
        state, tuned, steps = blackjax.adjusted_mclmc_find_L_and_step_size(
            kernel,
            logdensity,
            num_warmup,
            mclmc.init(start, logdensity, first),
            second,
            target=0.9,
            frac_tune1=0.35,
            frac_tune2=0.5,
            target_num_integration_steps=8.0,
        )
        return (state, tuned), 2 * steps  # its integrator takes two gradients a step

    def draw(key: Any, chain: Any) -> tuple[Any, Any]:
        (start, tuned), keys = chain, jax.random.split(key, num_draws)
        settings = tuned.step_size, jnp.inf, tuned.inverse_mass_matrix, (tuned.L / tuned.step_size,)

        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, info = kernel(key, state, logdensity, *settings)
            return state, (state.position, 2 * info.num_integration_steps)

        return jax.lax.scan(step, start, keys)[1]

    return Peer(_in_sequence(warm_up), _in_sequence(draw), jax.jit(jax.vmap(draw)))


def blackjax_chees(logdensity: Any, num_chains: int, num_warmup: int, num_draws: int) -> Peer:
    import blackjax
    import optax

    adaptation = blackjax.chees_adaptation(
        logdensity,
        num_chains,
        mass_matrix_estimation="diagonal",
        adaptation_info_fn=lambda state, info, adapted: info.num_integration_steps,
    )
    functions: dict[str, Any] = {}  # the tuned parameters that jit cannot return

    def warm_up(keys: Any, starts: Any) -> tuple[Any, Any]:
        optimiser = optax.adam(0.25, b1=0, b2=0.95)
        (states, parameters), counts = adaptation.run(keys[0], starts, 0.1, optimiser, num_warmup)
        functions.update({name: value for name, value in parameters.items() if callable(value)})
        numbers = {name: value for name, value in parameters.items() if not callable(value)}
        return (states, numbers), jnp.sum(counts._wrapped_info)

    def draw(keys: Any, chains: Any) -> tuple[Any, Any]:
        transition = jax.vmap(blackjax.dynamic_hmc(logdensity, **functions, **chains[1]).step)

        def step(states: Any, key: Any) -> tuple[Any, Any]:
            states, info = transition(jax.random.split(key, num_chains), states)
            return states, (states.position, info.num_integration_steps)

        draws, counts = jax.lax.scan(step, chains[0], jax.random.split(keys[0], num_draws))[1]
        return draws.swapaxes(0, 1), counts.T

    return Peer(jax.jit(warm_up), jax.jit(draw))
