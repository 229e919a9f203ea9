import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from tests.helpers import start

NORMAL = sj.targets.gaussian(5).logdensity


@pytest.mark.parametrize("kernel", [sj.sps(NORMAL, 0.5), sj.sss(NORMAL, 9.0)], ids=["sps", "sss"])
def test_thinning_and_keep_pick_from_the_same_chain(key, kernel):
    states = start(key, kernel, np.ones((3, 5)))
    last, whole = sj.run(key, kernel, states, 12)
    _, thinned = sj.run(key, kernel, states, 4, thin=3, keep=lambda x: {"first": x[0]})
    assert whole.draws.shape == (3, 12, 5)
    np.testing.assert_array_equal(last.position, whole.draws[:, -1])
    np.testing.assert_allclose(thinned.draws["first"], whole.draws[:, 2::3, 0])
    np.testing.assert_allclose(whole.logdensity, -np.sum(whole.draws**2, axis=-1) / 2)
    info = jax.tree.map(lambda leaf: np.reshape(leaf, (3, 4, 3)), whole.info)
    np.testing.assert_array_equal(thinned.info.num_evaluations, info.num_evaluations.sum(axis=2))
    np.testing.assert_array_equal(thinned.info.is_accepted, info.is_accepted.any(axis=2))
    np.testing.assert_allclose(thinned.info.acceptance_rate, info.acceptance_rate.mean(axis=2))


def test_slice_chains_wait_for_nobody_and_match_single_steps(key):
    calls = []

    def counted(x):
        jax.debug.callback(calls.append, x)
        return NORMAL(x)

    kernel = sj.sss(counted, 30.0)
    states = jax.block_until_ready(start(key, kernel, np.ones((8, 5))))
    _, trace = jax.block_until_ready(sj.run(key, kernel, states, 30))
    jax.effects_barrier()
    costs = np.asarray(trace.info.num_evaluations)
    assert len(calls) - 8 == 8 * costs.sum(axis=1).max() < 8 * costs.max(axis=0).sum()

    state, step = jax.tree.map(lambda leaf: leaf[5], states), jax.jit(kernel.step)
    for number in range(30):
        state, _ = step(jax.random.fold_in(jax.random.split(key, 8)[5], number), state)
    np.testing.assert_allclose(state.position, trace.draws[5, -1])


def test_memory_follows_what_is_kept(key):
    kernel = sj.sps(sj.targets.gaussian(1000).logdensity, 1.0)
    states = start(key, kernel, np.ones((2, 1000)))
    program = jax.jit(lambda s: sj.run(key, kernel, s, 5000, thin=10, keep=lambda x: x[0]))
    memory = program.lower(states).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 2 * 5000 * 1000 * 8 / 20


def test_bad_arguments(key):
    kernel = sj.sps(NORMAL, 0.5)
    states = start(key, kernel, np.ones((3, 5)))
    with pytest.raises(ValueError, match="chain axis"):
        sj.run(key, kernel, kernel.init(key, jnp.ones(5)), 10)
    with pytest.raises(ValueError, match="thin"):
        sj.run(key, kernel, states, 10, thin=0)
    with pytest.raises(TypeError, match=r"num_draws .* static"):
        jax.jit(sj.run)(key, kernel, states, 10)
