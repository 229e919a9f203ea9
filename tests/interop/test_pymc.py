import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from benchmarks import yardstick
from benchmarks.cases import independent
from tests.adaptation.test_fields import WALK, exact_walks
from tests.helpers import is_uniform
from tests.interop import schools

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.versions]


@pytest.fixture
def pm():
    return pytest.importorskip("pymc")


def eight_schools(pm, is_centred):
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if is_centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            theta = pm.Deterministic(
                "theta", mu + tau * pm.Normal("eta", dims="school"), dims="school"
            )
        sigma = pm.Data("sigma", schools.SIGMA, dims="school")
        pm.Normal("y", theta, sigma, observed=schools.Y, dims="school")
    return model


def test_the_whole_road(pm, key, tmp_path):
    arviz, fits = pytest.importorskip("arviz"), {}
    for name, is_centred in (("non-centred", False), ("centred", True)):
        with eight_schools(pm, is_centred) as model:
            result = sj.interop.pymc.sample(key, checkpoint=tmp_path / name)
            assert schools.score(result.draws).is_right
            data = sj.load(tmp_path / name).to_arviz()
            pm.compute_log_likelihood(data, progressbar=False)
        data.to_netcdf(tmp_path / f"{name}.nc")
        fits[name] = data = arviz.from_netcdf(tmp_path / f"{name}.nc")
    assert result.draws.keys() == {"mu", "tau", "theta"} and "tau set the" in result.reason
    theta = data.posterior["theta"]
    assert theta.dims == ("chain", "draw", "school") and "theta[C]" in arviz.summary(data).index
    np.testing.assert_array_equal(theta.sel(school="C"), result.draws["theta"][..., 2])
    np.testing.assert_array_equal(data.observed_data["y"], schools.Y)
    np.testing.assert_array_equal(data.constant_data["sigma"], schools.SIGMA)
    schools.assert_alike_by_loo(arviz, fits)
    found = sj.evidence(key, result)
    assert abs(found.log_evidence - schools.log_evidence()) < 4.5 * found.error < 0.09
    with model:
        pm.set_data({"sigma": np.full(8, 0.5)})
        new = pm.sample_posterior_predictive(data, random_seed=0, progressbar=False)
    assert stats.kstest(np.ravel(new.posterior_predictive["y"] - theta) / 0.5, "norm").pvalue > 1e-4


def test_an_angle_and_a_given_start(pm, key):
    with pm.Model():
        pm.VonMises("phi", 0, 10)
        pm.Potential("two_modes", -((abs(pm.math.log(pm.LogNormal("x", 0, 100))) - 12) ** 2) * 4)
        draws = sj.interop.pymc.sample(key, initvals={"x": 1e-5}, search=0).draws
        with pytest.raises(ValueError, match="initvals names 'z'"):
            sj.interop.pymc.sample(key, initvals={"z": 1})
    assert np.all(draws["x"] < 1)
    assert yardstick.score(
        independent(None, 1, stats.vonmises(10)), draws["phi"][..., None]
    ).is_right


@pytest.mark.parametrize("has_gradient", [False, True])
def test_an_op_with_no_jax_form_runs_through_pymcs_own_compiler(pm, key, has_gradient):
    from pytensor.graph import Op
    from pytensor.tensor import dscalar

    class Doubled(Op):
        itypes = otypes = (dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(2 * inputs[0])

        if has_gradient:

            def grad(self, inputs, cotangents):
                return [2 * cotangents[0]]

    with pm.Model():
        twice = pm.Deterministic("twice", Doubled()(pm.Gamma("rate", 3, 1)))
        pm.Poisson("count", twice, observed=pm.Data("seen", np.array([4, 6])))
        method = "shmc" if has_gradient else "auto"
        result = sj.interop.pymc.sample(key, method=method, num_draws=200, layers=["affine"])
    assert is_uniform(stats.gamma(13, scale=1 / 5).cdf(result.draws["rate"]))
    np.testing.assert_allclose(result.draws["twice"], 2 * result.draws["rate"])


def test_a_field_in_an_interval_is_fitted_on_its_own_scale(pm, key):
    with pm.Model() as model:
        step, level = pm.LogNormal("step", -2, 1), pm.Uniform("level", 0, 3, shape=30)
        pm.Potential("steps", pm.logp(pm.Normal.dist(level[:-1], step), level[1:]))
        pm.Normal("y", level, 0.2, observed=WALK)
    result, free = sj.interop.pymc.sample(key, model), exact_walks()
    exact = free[free[:, 1:].min(axis=1) > 0]
    truth = np.quantile(exact, yardstick.LEVELS, axis=0)
    draws = np.dstack([np.log(result.draws["step"]), result.draws["level"]])
    assert yardstick.score(yardstick.Case(None, 31, lambda x: x, truth, len(exact)), draws).is_right
    assert [each.link for each in result.projection.layers[-1].truncations] == ["logit"]
