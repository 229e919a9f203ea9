"""From one call to ArviZ's comparisons and predictive plots, in every language."""

import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from stereojax.interop import groups
from tests.helpers import assert_same, is_uniform
from tests.interop import schools

pytestmark = [pytest.mark.slow, pytest.mark.extras]
BOTH = {"log_likelihood": True, "posterior_predictive": True}
DATA = {"J": 8, "y": schools.Y, "sigma": schools.SIGMA}
PROGRAM = """
data { int J; vector[J] y; vector[J] sigma; }
parameters { real mu; real<lower=0> tau; vector[J] theta; }
model { mu ~ normal(0, 5); tau ~ cauchy(0, 5); theta ~ normal(mu, tau); y ~ normal(theta, sigma); }
generated quantities {
  array[J] real y_rep = normal_rng(theta, sigma);
  vector[J] log_lik;
  for (j in 1:J) log_lik[j] = normal_lpdf(y[j] | theta[j], sigma[j]);
}
"""


@pytest.fixture
def arviz():
    return pytest.importorskip("arviz")


def by_numpyro(**options):
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model(y):
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        numpyro.factor("nothing", 0.0)
        with numpyro.plate("school", 8):
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
            numpyro.sample("y", dist.Normal(theta, schools.SIGMA), obs=y)

    return sj.interop.numpyro.sample(0, model, (schools.Y,), **options)


def by_pymc(**options):
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"school": list("ABCDEFGH")}):
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), dims="school")
        pm.Normal("y", theta, schools.SIGMA, observed=schools.Y, dims="school")
        return sj.interop.pymc.sample(0, **options)


def by_stan(**options):
    pytest.importorskip("stanli")
    return sj.interop.stan.sample(0, PROGRAM, DATA, **options)


def assert_plots(arviz, data):
    from matplotlib import pyplot

    if arviz.__version__.startswith("0."):
        arviz.plot_ppc(data, num_pp_samples=5)
    else:
        arviz.plot_ppc_dist(data, num_samples=5, backend="matplotlib")
    assert pyplot.gcf().axes[0].has_data()
    assert np.size(
        arviz.loo_pit(data, y="y") if arviz.__version__ < "1" else arviz.loo_pit(data)["y"]
    )
    pyplot.close("all")


@pytest.mark.versions
@pytest.mark.parametrize("fit", [by_numpyro, by_pymc, by_stan])
def test_the_groups_are_right_are_saved_and_suit_arviz(arviz, fit, tmp_path):
    fit(var_names="theta", **BOTH).save(tmp_path / "fit")
    result = sj.load(tmp_path / "fit")
    assert set(result.draws) == {"theta"}
    law = stats.norm(result.draws["theta"], schools.SIGMA)
    assert set(result.log_likelihood) == set(result.posterior_predictive) == {"y"}
    np.testing.assert_allclose(result.log_likelihood["y"], law.logpdf(schools.Y))
    assert is_uniform(law.cdf(result.posterior_predictive["y"]))
    assert result.summary().names[2] == ("theta[C]" if fit is by_pymc else "theta[2]")
    schools.assert_alike_by_loo(arviz, {"one": result.to_arviz(), "same": result.to_arviz()})
    assert_plots(arviz, result.to_arviz())


@pytest.mark.versions
def test_bambi(arviz):
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    x = np.linspace(5, 9, 30)
    y = np.random.default_rng(0).normal(x)
    model = bambi.Model("y ~ x", pandas.DataFrame({"x": x, "y": y}))
    result = sj.interop.bambi.sample(0, model, num_draws=200, **BOTH)
    assert set(result.draws) == {"Intercept", "x", "sigma"}
    intercept, slope, sigma = (
        result.draws[name][..., None] for name in ("Intercept", "x", "sigma")
    )
    law = stats.norm(intercept + slope * x, sigma)
    np.testing.assert_allclose(result.log_likelihood["y"], law.logpdf(y))
    assert is_uniform(law.cdf(result.posterior_predictive["y"]))
    assert_plots(arviz, result.to_arviz())


@pytest.mark.versions
def test_an_observed_vector_has_one_log_likelihood(arviz):
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"row": range(5), "side": ["left", "right"]}):
        centre = pm.Normal("centre", dims="side")
        pm.MvNormal("y", centre, np.eye(2), observed=np.eye(5, 2), dims=("row", "side"))
        data = sj.interop.pymc.sample(0, num_draws=100, **BOTH).to_arviz()
    assert data.log_likelihood["y"].dims == ("chain", "draw", "row")
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "row", "side")


def test_a_law_that_is_smaller_than_its_data_predicts_each_of_them():
    numpyro = pytest.importorskip("numpyro")

    def model():
        mean = numpyro.sample("mean", numpyro.distributions.Normal())
        numpyro.sample("y", numpyro.distributions.Normal(mean), obs=np.ones(3))

    result = sj.interop.numpyro.sample(0, model, posterior_predictive=True)
    residuals = result.posterior_predictive["y"] - result.draws["mean"][..., None]
    assert is_uniform(stats.norm.cdf(np.diff(residuals) / 2**0.5)) and not result.log_likelihood


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_group_that_fails_costs_no_draw(error):
    def compute(group, result, seed):
        raise error

    result = sj.sample(0, lambda x: -x @ x, np.zeros(2))
    with pytest.warns(UserWarning, match="draws are complete"):
        kept = groups.with_groups(result, groups.Groups(None, compute), ["log_likelihood"], 0)
    assert_same(kept.draws, result.draws)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (by_stan, {"log_likelihood": "ll"}, "reports none called 'll'"),
        (by_stan, {"posterior_predictive": "theta"}, "not clear which data theta predicts"),
        (by_stan, {"posterior_predictive": {"z": "y_rep"}}, "names the data 'z'"),
        (by_pymc, {"log_likelihood": "y"}, "must be True or False"),
        (by_pymc, {"var_names": ["mu", "nu"]}, "var_names has 'nu'"),
        (by_pymc, {"draws": 5, "random_seed": 1}, "(?s)Use num_draws.*as the first argument"),
        (by_numpyro, {"log_likelihood": True, "keep": dict}, "use var_names"),
    ],
)
def test_bad_requests_are_refused_before_sampling(fit, options, message, monkeypatch):
    monkeypatch.setattr("stereojax.inference.sample.Job", None)
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)
