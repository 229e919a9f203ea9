"""New data of the same shape are always used, compile nothing, and are not kept."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import assert_same, is_uniform

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.versions]
OPTIONS = {"num_draws": 300, "layers": ["affine"], "method": "sss"}


def plain():
    def fit(key, y, noise, **options):
        def logdensity(p):
            return -(p["mu"] ** 2) / 200 - jnp.sum(((y - p["mu"]) / noise) ** 2) / 2

        return sj.sample(key, logdensity, {"mu": 0.0}, **options)

    return fit


def in_numpyro(is_looped=False):
    numpyro = pytest.importorskip("numpyro")
    from numpyro.contrib.control_flow import scan
    from numpyro.distributions import Normal

    def model(y, noise):
        mu = numpyro.sample("mu", Normal(0, 10))

        def observe(_, y):
            return None, numpyro.sample("y", Normal(mu, noise[0]), obs=y)

        scan(observe, None, y) if is_looped else observe(None, y)

    def fit(key, y, noise, **options):
        return sj.interop.numpyro.sample(key, model, (y, jnp.full(1, noise)), **options)

    return fit


def in_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"row": range(5)}) as model:
        y, noise = pm.Data("data", np.zeros(5), dims="row"), pm.Data("noise", 1.0)
        pm.Normal("y", pm.Normal("mu", 0, 10), noise, observed=y, dims="row")

    def fit(key, y, noise, **options):
        pm.set_data({"data": y, "noise": noise}, model, coords={"row": range(len(y))})
        return sj.interop.pymc.sample(key, model, **options)

    return fit


def is_right(result, y, noise):
    precision = 1 / 100 + len(y) / noise**2
    law = stats.norm(y.sum() / noise**2 / precision, precision**-0.5)
    return is_uniform(law.cdf(result.draws["mu"]))


@pytest.mark.parametrize("make", [plain, in_numpyro, lambda: in_numpyro(True), in_pymc])
def test_a_refit(make, key, compilations):
    fit, generator = make(), np.random.default_rng(0)
    first = fit(key, generator.normal(size=5), 0.7, **OPTIONS)
    compilations.clear()
    for start, centre, noise in ((None, 5, 0.9), (first, -5, 1.7)):
        y = generator.normal(centre, size=5)
        result = fit(key, y, noise, warm_start=start, **OPTIONS)
        assert is_right(result, y, noise)
    assert set(compilations) <= {"jit(scan)"}  # which NumPyro compiles whenever it runs a model

    again = pickle.loads(pickle.dumps(result))
    assert_same((again.draws, again.projection), (result.draws, result.projection))
    # The first result still has its own data.
    last = jax.tree.map(lambda x: x[0], first.states.position)
    np.testing.assert_allclose(first.kernel.logdensity(last), first.logdensity[0, -1])

    kept = [weakref.ref(x) for x in (y, *result.kernel.logdensity.data)]
    del result, again
    y = generator.normal(size=7)
    assert is_right(fit(key, y, 1.1, **OPTIONS), y, 1.1)
    gc.collect()
    assert not any(each() is not None for each in kept)


def test_a_pymc_model_is_read_again_when_it_changes(key):
    pm, y = pytest.importorskip("pymc"), np.full(5, 0.4)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        pm.Normal("y", mu, 0.7, observed=y)
        assert is_right(sj.interop.pymc.sample(key, **OPTIONS), y, 0.7)
        y += 4  # whether PyMC has a copy or not, its own density is the truth
        y = np.array(model.rvs_to_values[model["y"]].data)
        assert is_right(sj.interop.pymc.sample(key, **OPTIONS), y, 0.7)
        pm.Normal("more", mu, 0.7, observed=-y)
        assert is_right(sj.interop.pymc.sample(key, **OPTIONS), np.r_[y, -y], 0.7)


def test_pymc_data_that_decide_a_shape_are_not_stale(key):
    pm, y = pytest.importorskip("pymc"), np.arange(5.0)
    with pm.Model():
        seen = pm.Data("seen", np.ones(5))
        pm.Potential("y", -(((y - pm.Normal("mu", 0, 10))[seen > 0]) ** 2).sum() / 2)
        for mask in (y < 2, y > 1):
            pm.set_data({"seen": 1.0 * mask})
            assert is_right(sj.interop.pymc.sample(key, **OPTIONS), y[mask], 1)


def test_pymc_data_may_index_other_data(key):
    pm, y = pytest.importorskip("pymc"), np.arange(5.0)
    with pm.Model():
        chosen = pm.Data("y", y)[pm.Data("rows", np.array([1, 2])) - 1]
        pm.Potential("seen", -((chosen - pm.Normal("mu", 0, 10)) ** 2).sum() / 2)
        pm.set_data({"rows": np.array([4, 5])})
        assert is_right(sj.interop.pymc.sample(key, **OPTIONS), y[3:], 1)
