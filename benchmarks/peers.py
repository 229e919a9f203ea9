"""Other libraries' samplers behind one interface."""

from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp


class Peer(NamedTuple):
    """Both functions take and give a leading chain axis."""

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


def _vectorised(transition: Any, num_draws: int, thin: int = 1) -> Any:
    """A ``draw`` for ``transition(parameters, key, state) -> state, evaluations``."""

    def draw(keys: Any, chains: Any) -> tuple[Any, Any]:
        def step(state: Any, key: Any) -> tuple[Any, Any]:
            return transition(chains[1], key, state)

        def thinned(state: Any, keys: Any) -> tuple[Any, Any]:
            state, evaluations = jax.lax.scan(step, state, keys)
            return state, (state.position, evaluations.sum())

        def chain(key: Any, state: Any) -> tuple[Any, Any]:
            return jax.lax.scan(thinned, state, jax.random.split(key, (num_draws, thin)))[1]

        return jax.vmap(chain)(keys, chains[0])

    return jax.jit(draw)


def near_the_bulk(logdensity: Any, keys: Any, starts: Any, num_steps: int) -> Any:
    """Positions after short trajectories, with each chain's own step size.

    ChEES and MEADS pool their step size, which one distant chain can freeze. An optimiser would
    bring the chains in too, but it runs down a funnel's neck.
    """
    import blackjax

    def chain(key: Any, x: Any) -> Any:
        def step(carry: Any, key: Any) -> tuple[Any, None]:
            state, size = carry
            state, info = blackjax.hmc(logdensity, size, jnp.ones_like(x), 8).step(key, state)
            return (state, size * jnp.exp(2 * (info.acceptance_rate - 0.8))), None

        first = blackjax.hmc.init(x, logdensity), jnp.asarray(0.01, x.dtype)
        return jax.lax.scan(step, first, jax.random.split(key, num_steps))[0][0].position

    return jax.jit(jax.vmap(chain))(keys, starts)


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

    def transition(parameters: Any, key: Any, state: Any) -> tuple[Any, Any]:
        state, info = blackjax.dynamic_hmc(logdensity, **functions, **parameters).step(key, state)
        return state, info.num_integration_steps

    return Peer(jax.jit(warm_up), _vectorised(transition, num_draws))


def blackjax_meads(logdensity: Any, num_chains: int, num_warmup: int, num_draws: int) -> Peer:
    """A step of its generalised HMC is one gradient, so a draw takes as many as a trajectory."""
    import blackjax

    thin = 16
    adaptation = blackjax.meads_adaptation(
        logdensity, num_chains, adaptation_info_fn=lambda *_: None
    )

    def warm_up(keys: Any, starts: Any) -> tuple[Any, Any]:
        tuned, _ = adaptation.run(keys[0], starts, 8 * num_warmup)
        return tuple(tuned), jnp.full(num_chains, 8 * num_warmup)

    def transition(parameters: Any, key: Any, state: Any) -> tuple[Any, Any]:
        return blackjax.ghmc(logdensity, **parameters).step(key, state)[0], jnp.ones((), int)

    return Peer(jax.jit(warm_up), _vectorised(transition, num_draws, thin))


def blackjax_laps(logdensity: Any, num_chains: int, num_warmup: int, num_draws: int) -> Peer:
    """LAPS ends with one draw a chain. The rest come from the adjusted kernel that it tuned."""
    from blackjax.adaptation.laps import laps
    from blackjax.mcmc import adjusted_mclmc, integrators

    num_steps, coefficients = 15, integrators.mclachlan_coefficients  # two gradients a step
    kernel = adjusted_mclmc.build_kernel(integrators.generate_isokinetic_integrator(coefficients))

    # As it stands it compiles one operation at a time, which adds half to the wait.
    @mock.patch("blackjax.eca.shard_map", lambda *a, **k: jax.jit(jax.shard_map(*a, **k)))
    def warm_up(keys: Any, starts: Any) -> tuple[Any, Any]:
        info, _, _, states = laps(
            logdensity,
            lambda key: jax.random.uniform(key, starts.shape[1:], minval=-2, maxval=2),
            starts.shape[1],
            4 * num_warmup,
            4 * num_warmup,
            num_chains,
            jax.sharding.Mesh(jax.devices()[:1], ("chains",)),
            keys[0],
            integrator_coefficients=coefficients,
            steps_per_sample=num_steps,
            acc_prob=0.7,
            observables_for_bias=jnp.square,
        )
        # It does not return its mass matrix, which is the variance among the chains.
        parameters = {
            "step_size": info["phase_2"]["step_size"][-1],
            "inverse_mass_matrix": states.position.var(axis=0),
        }
        evaluations = len(info["phase_1"]["step_size"]) + 4 * num_warmup
        return jax.device_get((states, parameters)), jnp.full(num_chains, evaluations)

    def transition(parameters: Any, key: Any, state: Any) -> tuple[Any, Any]:
        fixed = {"integration_steps_params": (num_steps,), "L_proposal_factor": 1.25}
        return kernel(key, state, logdensity, **parameters, **fixed)[0], jnp.asarray(2 * num_steps)

    return Peer(warm_up, _vectorised(transition, num_draws))


def blackjax_shared_nuts(logdensity: Any, num_chains: int, num_warmup: int, num_draws: int) -> Peer:
    """Vectorised NUTS waits for its deepest tree, so all chains share one step and one mass.

    One chain learns those, and the rest branch off from it.
    """
    import blackjax

    pilot = blackjax_nuts(logdensity, "diagonal", num_warmup, num_draws).warm_up

    def transition(parameters: Any, key: Any, state: Any) -> tuple[Any, Any]:
        state, info = blackjax.nuts(logdensity, **parameters).step(key, state)
        return state, info.num_integration_steps

    def warm_up(keys: Any, starts: Any) -> tuple[Any, Any]:
        for_pilot, for_rest = jax.random.split(keys[0])
        (state, parameters), count = pilot(for_pilot[None], starts[:1])
        parameters = jax.tree.map(lambda leaf: leaf[0], parameters)
        states = jax.tree.map(lambda leaf: leaf.repeat(num_chains, axis=0), state)
        branch = _vectorised(transition, 1, thin=num_warmup // 5)
        x, more = branch(jax.random.split(for_rest, num_chains), (states, parameters))
        states = jax.vmap(lambda x: blackjax.nuts.init(x, logdensity))(x[:, 0])
        return (states, parameters), more.sum() + count

    return Peer(jax.jit(warm_up), _vectorised(transition, num_draws))
