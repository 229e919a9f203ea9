"""Outside code with a gradient, and over a pool."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import is_uniform

pytestmark = pytest.mark.versions
POINTS = {"a": np.array([1.0, -2.0, 3.0]), "b": np.arange(6.0).reshape(3, 2)}


def value(p):
    with np.errstate(all="ignore"):
        return np.where(p["a"] > 0, np.log(p["a"]), -np.inf) - np.sum(p["b"] ** 2, axis=-1) / 2


def gradient(p):
    assert np.all(p["a"] > 0), "the gradient is not asked for where there is no density"
    return {"a": 1 / p["a"], "b": -p["b"]}


def both(p):
    return value(p), {"a": 1 / p["a"], "b": -p["b"]}


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("has_pool", [False, True])
@pytest.mark.parametrize(("function", "given"), [(value, gradient), (both, True)])
def test_every_form_gives_the_same_values_and_gradients(function, given, batched, has_pool):
    with ThreadPoolExecutor(2) as pool:
        density = sj.black_box(function, batched, gradient=given, pool=pool if has_pool else None)
        values, scores = jax.device_get(jax.vmap(jax.value_and_grad(density))(POINTS))
        np.testing.assert_array_equal(jax.vmap(density)(POINTS), value(POINTS))
    np.testing.assert_array_equal(values, value(POINTS))
    np.testing.assert_allclose(scores["a"], [1, 0, 1 / 3])
    np.testing.assert_allclose(scores["b"], -POINTS["b"] * [[1], [0], [1]])


def test_other_processes_can_do_the_work():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        values = np.asarray(jax.vmap(sj.black_box(np.sum, pool=pool))(POINTS["b"]))
    np.testing.assert_array_equal(values, [1, 5, 9])


def test_a_pool_gets_most_points_in_wide_rounds_and_a_batch_has_its_bound(key):
    rounds, batches = [], []

    class Pool:
        def map(self, function, blocks):
            rounds.append(sum(map(len, blocks)))
            batches.extend(map(len, blocks))
            return map(function, blocks)

    density = sj.black_box(lambda x: -np.sum(x**2, axis=1) / 2, batched=True, pool=Pool())
    assert is_uniform(stats.norm.cdf(sj.sample(key, density, np.zeros(3)).draws))
    assert sum(size for size in rounds if size >= 128) > 0.8 * sum(rounds) and max(batches) == 64


@pytest.mark.slow
def test_a_dask_cluster_gives_the_draws_of_a_call_with_no_pool(key):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}

    def draws(pool):
        density = sj.black_box(lambda x: -np.sum(x**2, axis=1) / 2, batched=True, pool=pool)
        return sj.sample(key, density, np.zeros(2), num_draws=200).draws

    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        cluster.get_client() as client,
    ):
        for pool in (client, client.get_executor()):
            np.testing.assert_array_equal(draws(pool), draws(None))


def test_hmc_runs_on_an_outside_gradient(key):
    def logistic(x):
        return -np.sum(x + 2 * np.logaddexp(0, -x), axis=1), -np.tanh(x / 2)

    density = sj.black_box(logistic, batched=True, gradient=True)
    result = sj.sample(key, density, np.zeros(4), "shmc", num_draws=300, layers=["affine"])
    assert is_uniform(stats.logistic.cdf(result.draws))


@pytest.mark.parametrize(
    ("function", "given", "message"),
    [
        (value, lambda p: np.zeros(3), "gradient must be shaped as the position"),
        (value, True, r"must return \(value, gradient\)"),
        (both, gradient, "say gradient=True"),
        (value, lambda p: p["c"], "Your gradient raised KeyError.* at a = 1.0"),
    ],
)
def test_a_wrong_form_is_named(function, given, message):
    with pytest.raises(Exception, match=message):
        jax.block_until_ready(jax.vmap(jax.grad(sj.black_box(function, gradient=given)))(POINTS))


@pytest.mark.parametrize("name", ["gradient", "pool"])
def test_a_bad_argument_is_named(name):
    with pytest.raises(TypeError, match=f"{name} must"):
        sj.black_box(value, **{name: 4})
