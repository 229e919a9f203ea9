import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import stats

import stereojax as sj
from tests.helpers import assert_same, start

KERNELS = {
    "sps": lambda f, **k: sj.sps(f, 0.5, **k),
    "sss": sj.sss,
    "shmc": lambda f, **k: sj.shmc(f, 0.2, 2, **k),
    "smtm": lambda f, **k: sj.smtm(f, 0.5, 3, **k),
    "sbps": lambda f, **k: sj.sbps(f, 1.0, **k),
}


def normal(x):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)) / 2


class TestTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_step_keeps_the_states_structure_and_cache(self):
        kernel = sj.sps(normal, 1e-3)
        position = {"a": np.ones((2, 1), np.float32), "b": {"c": 1}}
        state = self.variant(kernel.init)(jax.random.key(0), position)
        moved, info = self.variant(kernel.step)(jax.random.PRNGKey(1), state)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, moved)
        assert info.is_accepted and moved.position["b"]["c"].dtype == np.float32
        np.testing.assert_allclose(moved.logdensity, normal(moved.position), rtol=1e-6)


def test_new_numbers_and_new_data_trace_nothing(key):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(kernel, key):
        return kernel.step(key, kernel.init(key, jnp.zeros(2)))[0].logdensity

    def shifted(centre, x):
        return normal(x - centre)

    values = [
        step(sj.gsps(Partial(shifted, np.full(2, n)), n, cov=[n, n]), key) for n in (1.0, 2.0)
    ]
    assert values[0] != values[1]


def test_vmap_over_step_sizes_and_a_kernel_from_jit(key):
    kernels = jax.jit(jax.vmap(lambda h: sj.sps(normal, h)))(jnp.array([1e-4, 1e-2]))
    moved = jax.jit(jax.vmap(lambda k: k.step(key, k.init(key, jnp.zeros(3)))[0].position))(kernels)
    np.testing.assert_allclose(moved[1], 100 * moved[0], rtol=1e-2)


@pytest.mark.parametrize("name", KERNELS)
def test_num_evaluations_counts_the_calls(key, name):
    calls = []

    def counted(x):
        jax.debug.callback(calls.append, x["x"])
        return normal(x)

    kernel = KERNELS[name](counted, radius=30.0)
    state = jax.block_until_ready(kernel.init(key, {"x": jnp.ones(3)}))
    _, info = jax.block_until_ready(jax.jit(kernel.step)(key, state))
    jax.effects_barrier()
    assert len(calls) - 1 == info.num_evaluations


def scaled(scale, x):
    return normal(x / scale)


@pytest.mark.parametrize(
    ("name", "d", "dtype"),
    [
        ("sps", 1, np.float64),
        ("sps", 200, np.float32),
        ("sss", 2, np.float32),
        ("shmc", 30, np.float32),
        ("smtm", 7, np.float64),
        ("sbps", 5, np.float32),
    ],
)
@given(log_scale=st.floats(-8, 8), log_misfit=st.floats(-3, 3), seed=st.integers(0, 99))
def test_states_stay_sound_at_any_scale(name, d, dtype, log_scale, log_misfit, seed):
    scale, key = dtype(10**log_scale), jax.random.key(seed)
    projection = sj.Projection(scale=scale * 10**log_misfit)
    kernel = KERNELS[name](Partial(scaled, scale), projection=projection)
    x = (scale * np.random.default_rng(seed).normal(size=(2, d))).astype(dtype)
    states, trace = sj.run(key, kernel, start(key, kernel, x), 3)
    states, tolerance = jax.device_get(states), 100 * np.finfo(dtype).eps
    assert trace.draws.dtype == dtype and np.isfinite(trace.draws).all()
    np.testing.assert_allclose(np.linalg.norm(states.point, axis=1), 1, rtol=tolerance)
    np.testing.assert_allclose(projection._image(states.point).x, states.position, rtol=tolerance)
    expected = -np.sum((states.position / scale) ** 2, axis=1) / 2
    np.testing.assert_allclose(states.logdensity, expected, rtol=tolerance)


def test_a_slice_that_finds_nothing_stops_and_says_so(key):
    kernel = sj.sss(lambda x: jnp.nan * x[0])
    state, info = jax.jit(kernel.step)(key, kernel.init(key, [1.0]))
    assert info.reached_limit and info.num_nonfinite == info.num_evaluations == 100
    assert state.position == 1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda k: sj.sps(normal, 0), ValueError, "step_size must be positive"),
        (lambda k: sj.sps(normal, [1, 2]), ValueError, "step_size must be a scalar"),
        (lambda k: sj.sps(normal, 1, radius=-1), ValueError, "radius"),
        (lambda k: sj.sps(normal, 1, 1, projection=sj.Projection()), ValueError, "not both"),
        (lambda k: sj.sps(3.0, 1), TypeError, "logdensity must be a function"),
        (lambda k: sj.gsps(normal, 1, cov=[[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda k: sj.gsps(normal, 1, cov=[[1, 0.5], [0, 1]]), ValueError, "symmetric"),
        (lambda k: sj.gsps(normal, 1, cov=np.ones((2, 3))), ValueError, "cov must be a square"),
        (lambda k: sj.gsps(normal, 1, cov=np.eye(2)).init(k, [1, 2, 3]), ValueError, "cov"),
        (lambda k: sj.gsps(normal, 1, cov=[1], eigvals=[1]), ValueError, "not both"),
        (lambda k: sj.shmc(normal, 1, 1, max_kick=0), ValueError, "max_kick"),
        (lambda k: sj.sss(normal, uniform_tries=-1), ValueError, "uniform_tries"),
        (lambda k: sj.sss(normal, uniform_tries=99), ValueError, "uniform_tries"),
        (lambda k: sj.shmc(normal, 1, 1, max_bend=0), ValueError, "max_bend"),
        (lambda k: sj.shmc(normal, 1, 0), ValueError, "num_steps"),
        (lambda k: sj.smtm(normal, 1, 2.5), TypeError, "num_tries"),
        (lambda k: sj.smtm(normal, 1, 2, weights="best"), ValueError, "weights"),
        (lambda k: sj.sbps(normal, -1), ValueError, "refresh_rate"),
        (lambda k: sj.sbps(normal, 1, 0), ValueError, "duration"),
        (lambda k: sj.sss(normal).init(0.5, [1.0]), TypeError, "key"),
        (lambda k: sj.sss(normal).init(k, "one"), TypeError, "position"),
        (lambda k: sj.sss(normal).init(k, {}), ValueError, "position"),
        (lambda k: sj.sss(lambda x: x).init(k, [1, 2]), ValueError, "must return a scalar"),
        (lambda k: sj.sss(lambda x: np.exp(x)).init(k, 1), TypeError, "cannot be traced"),
    ],
)
def test_bad_arguments(key, call, error, message):
    with pytest.raises(error, match=message):
        call(key)


@pytest.mark.parametrize("is_stale", [False, True])
def test_a_gibbs_sampler_replaces_the_density_inside_a_scan(key, is_stale):
    """x given m is N(m, 1), and m is N(0, 9). With stale states the same loop must fail."""
    kernel = sj.sps(lambda x: -(x**2) / 2, step_size=2.0, radius=3.0)

    def sweep(carry, key):
        (kernel, state), keys = carry, jax.random.split(key, 3)
        mean = 0.9 * state.position + 0.9**0.5 * jax.random.normal(keys[0])
        kernel, fresh = kernel.with_density(keys[1], lambda x: -((x - mean) ** 2) / 2, state)
        return (kernel, kernel.step(keys[2], state if is_stale else fresh)[0]), None

    def chain(key, x):
        first = kernel.with_density(key, lambda y: -((y - x) ** 2) / 2, kernel.init(key, x))
        return jax.lax.scan(sweep, first, jax.random.split(key, 100))[0][1].position

    starts = 10**0.5 * np.random.default_rng(0).standard_normal(20_000)
    ends = jax.jit(jax.vmap(chain))(jax.random.split(key, len(starts)), starts)
    assert (stats.kstest(ends, stats.norm(0, 10**0.5).cdf).pvalue < 1e-4) == is_stale


def test_with_density_takes_many_chains(key):
    kernel = sj.shmc(lambda x: -x @ x, 0.1, 2)
    states = jax.vmap(kernel.init, (None, 0))(key, np.arange(6.0).reshape(3, 2))
    new, moved = kernel.with_density(key, lambda x: -jnp.sum(x**4), states)
    assert_same(moved, jax.vmap(new.init, (None, 0))(key, states.position))
    np.testing.assert_allclose(moved.logdensity, -(states.position**4).sum(axis=1))
