"""The search for modes looks where a model's prior lies."""

import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import MAX_Z

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.versions]


def assert_both_found(result):
    """The mode at 4000 is beyond every scale that the search tries around one at 1."""
    modes, order = result.modes, np.argsort(result.modes.locations["x"])
    np.testing.assert_allclose(modes.locations["x"][order], [1, 4000], rtol=0.1)
    weights = stats.norm(0, 3000).pdf([1, 4000])
    assert np.all(np.abs(modes.weights[order] - weights / weights.sum()) < MAX_Z * modes.errors)
    assert "in the prior" in modes.search


def test_numpyro_finds_a_far_mode(key):
    numpyro, jnp = pytest.importorskip("numpyro"), pytest.importorskip("jax.numpy")

    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal(0, 3000))
        numpyro.factor("data", jnp.logaddexp(-50 * (x - 1) ** 2, -50 * (x - 4000) ** 2))

    assert_both_found(sj.interop.numpyro.sample(key, model))
    # The same density, with no prior to look in.
    blind = sj.sample(key, lambda x: jnp.logaddexp(-50 * (x - 1) ** 2, -50 * (x - 4000) ** 2), 1.0)
    assert len(blind.modes) == 1


def test_pymc_finds_a_far_mode(key):
    pm = pytest.importorskip("pymc")
    with pm.Model():
        x = pm.Normal("x", 0, 3000)
        pm.Potential("flat", -(pm.Flat("y") ** 2))  # which cannot be drawn
        pm.Potential("data", pm.math.logaddexp(-50 * (x - 1) ** 2, -50 * (x - 4000) ** 2))
        assert_both_found(sj.interop.pymc.sample(key))


def test_numpy_draws_what_numpyro_would(key):
    d = pytest.importorskip("numpyro.distributions")
    from stereojax.interop.numpyro.priors import prior

    ordered = d.transforms.OrderedTransform()
    laws = [
        d.Normal(np.array([1.0, 9]), 3).to_event(1),
        d.StudentT(3, 2, 5).expand([2]),
        d.Cauchy(2, 3),
        d.Laplace(2, 3),
        d.Logistic(2, 3),
        d.Gumbel(2, 3),
        d.HalfNormal(3),
        d.HalfCauchy(3),
        d.Exponential(3),
        d.Gamma(2, 3),
        d.InverseGamma(2, 3),
        d.Chi2(3),
        d.Weibull(2, 3),
        d.Beta(2, 5),
        d.Uniform(2, 5),
        d.LogNormal(2, 3),
        d.LogUniform(2, 50),
        d.Pareto(2, 3),
        d.TruncatedNormal(1, 2, low=0),
        d.TruncatedNormal(1, 2, high=2),
        d.Dirichlet(np.array([1.0, 2, 5])),
        d.MultivariateNormal(np.array([1.0, 5]), np.array([[2.0, 1], [1, 9]])),
        d.TransformedDistribution(d.Normal(1, 2).expand([3]), ordered),
        d.MixtureSameFamily(d.Categorical(np.full(2, 0.5)), d.Normal(np.array([-9.0, 30]), 1)),
    ]
    for law in laws:
        sites = {"x": {"fn": law, "value": np.zeros(law.shape())}}
        with np.errstate(invalid="ignore"):
            free = prior(sites, ())(0, 4000)["x"]
        x = np.asarray(d.biject_to(law.support)(free)).reshape(4000, -1)
        exact = np.asarray(law.sample(key, (4000,))).reshape(4000, -1)
        assert stats.ks_2samp(x[np.isfinite(x).all(axis=1)], exact).pvalue.min() > 1e-5, law
    flat = d.ImproperUniform(d.constraints.positive, (), ())
    for law, shape in ((flat, ()), (d.LKJCholesky(3), (3,))):
        free = prior({"x": {"fn": law, "value": np.zeros(law.shape())}}, ())(0, 5)["x"]
        assert free.shape == (5, *shape) and np.isnan(free).all()


def test_stereo_jumps_between_modes_or_says_that_it_cannot(key):
    numpyro = pytest.importorskip("numpyro")

    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal(0, 10))
        numpyro.factor("data", -2 * (x**2 - 25) ** 2)

    def run(**options):
        kernel = sj.interop.numpyro.Stereo(model)
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=4000, progress_bar=False)
        mcmc.run(key, **options)
        return mcmc.get_samples()["x"]

    assert abs(np.mean(run() > 0) - 0.5) < MAX_Z * 0.5 / 1000**0.5  # at a quarter's efficiency
    with pytest.warns(sj.SamplingWarning, match="get one sphere"):
        run(init_params={"x": 5.0})
