import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from benchmarks import yardstick
from benchmarks.cases import independent
from tests.helpers import assert_same, is_uniform, output_of, python
from tests.interop import schools

numpyro = pytest.importorskip("numpyro")
dist, constraints = numpyro.distributions, numpyro.distributions.constraints
_stereo = pytest.importorskip("stereojax.interop.numpyro.stereo")
pytestmark = [pytest.mark.slow, pytest.mark.extras]


def eight_schools(sigma, y=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("eta", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def centred(sigma, y=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau)), sigma), obs=y
        )


@pytest.mark.versions
def test_the_whole_road(key, tmp_path):
    arviz, fits = pytest.importorskip("arviz"), {}
    for model in (eight_schools, centred):
        result = sj.interop.numpyro.sample(key, model, (schools.SIGMA,), {"y": schools.Y})
        draws = result.draws
        assert schools.score(draws).is_right
        pointwise = numpyro.infer.log_likelihood(
            model, draws, schools.SIGMA, y=schools.Y, batch_ndims=2
        )
        result.to_arviz(log_likelihood=pointwise).to_netcdf(tmp_path / model.__name__)
        fits[model.__name__] = data = arviz.from_netcdf(tmp_path / model.__name__)
        assert data.posterior["theta"].dims == ("chain", "draw", "school")
        np.testing.assert_array_equal(data.observed_data["y"].sel(school=slice(None)), schools.Y)
    assert "tau set the" in result.reason and "tau" in arviz.summary(data).index
    schools.assert_alike_by_loo(arviz, fits)
    wider = 2 * schools.SIGMA
    y = numpyro.infer.Predictive(centred, draws, batch_ndims=2)(key, wider)["y"]
    assert stats.kstest(((y - draws["theta"]) / wider).ravel(), "norm").pvalue > 1e-4
    found = sj.evidence(key, result)
    assert abs(found.log_evidence - schools.log_evidence()) < 4.5 * found.error < 0.09


def stereo(model, num_chains, **options):
    options = {
        "num_warmup": 1000,
        "num_samples": 4000 // num_chains,
        "progress_bar": False,
    } | options
    return numpyro.infer.MCMC(sj.interop.numpyro.Stereo(model), num_chains=num_chains, **options)


@pytest.mark.parametrize(
    ("chain_method", "make_key"),
    [("vectorized", jax.random.key), ("sequential", jax.random.PRNGKey)],
)
def test_in_place_of_nuts(chain_method, make_key, monkeypatch):
    pilots, sample = [], _stereo.sample_quietly
    monkeypatch.setattr(
        _stereo, "sample_quietly", lambda *a, **k: pilots.append(1) or sample(*a, **k)
    )
    mcmc = stereo(centred, 2, chain_method=chain_method)
    mcmc.run(make_key(0), schools.SIGMA, y=schools.Y, extra_fields=("num_steps",))
    score = schools.score(mcmc.get_samples(group_by_chain=True))
    assert score.is_right and score.ess > 400 and len(pilots) == 1
    assert mcmc.get_extra_fields()["num_steps"].min() >= 1
    mcmc.print_summary()


def shifted(centre):
    numpyro.sample("x", dist.Normal(centre, 1))


@pytest.mark.versions
def test_one_chain_warms_up_apart_is_pickled_and_takes_new_data():
    mcmc = stereo(shifted, 1)
    mcmc.warmup(jax.random.PRNGKey(0), 3.0)
    mcmc.run(jax.random.PRNGKey(1), 3.0)
    copy = pickle.loads(pickle.dumps(mcmc))
    copy.run(jax.random.PRNGKey(1), 3.0)
    assert_same(copy.get_samples(), mcmc.get_samples())
    copy.post_warmup_state = None
    copy.run(jax.random.PRNGKey(2), 500.0)
    given = stereo(shifted, 1)
    given.run(jax.random.PRNGKey(3), 3.0, init_params={"x": 100.0})
    for each, centre in ((mcmc, 3), (copy, 500), (given, 3)):
        assert stats.kstest(each.get_samples()["x"][::4] - centre, "norm").pvalue > 1e-4


PARALLEL = """
import jax, numpyro, numpyro.distributions as dist, stereojax as sj
from scipy import stats
kernel = sj.interop.numpyro.Stereo(lambda: numpyro.sample("x", dist.Gamma(2.0)))
options = {"num_warmup": 1000, "num_samples": 2000, "num_chains": 2, "progress_bar": False}
mcmc = numpyro.infer.MCMC(kernel, **options)
mcmc.run(jax.random.PRNGKey(0))
x = mcmc.get_samples(group_by_chain=True)["x"]
assert mcmc.chain_method == "parallel" and (x[0] != x[1]).all()
print(stats.kstest(x[:, ::4].ravel(), stats.gamma(2).cdf).pvalue)
"""


@pytest.mark.versions
def test_parallel_chains():
    assert float(output_of(python(PARALLEL, JAX_NUM_CPU_DEVICES="2"))) > 1e-4


@pytest.mark.parametrize("is_double", [True, False])
def test_a_vague_gamma_meets_the_limit_of_the_dtype_and_stereo_says_so(key, is_double):
    def model():
        numpyro.sample("x", dist.Gamma(0.001, 0.001))

    with jax.enable_x64(is_double), pytest.warns(sj.SamplingWarning, match="x runs up against"):
        stereo(model, 1).run(key) if is_double else sj.interop.numpyro.sample(key, model)


def test_an_angle(key):
    @numpyro.handlers.reparam(config={"phi": numpyro.infer.reparam.CircularReparam()})
    def model():
        numpyro.sample("phi", dist.VonMises(3.0, 10.0))

    turned = (
        np.mod(sj.interop.numpyro.sample(key, model).draws["phi"] - 3 + np.pi, 2 * np.pi) - np.pi
    )
    assert yardstick.score(independent(None, 1, stats.vonmises(10)), turned[..., None]).is_right


def test_a_start_is_reached(key):
    def model():  # two modes, far apart
        numpyro.factor("both", -((jnp.abs(numpyro.sample("x", dist.Normal(0, 1e3))) - 90) ** 2))

    start = numpyro.infer.init_to_value(values={"x": -85.0})
    result = sj.interop.numpyro.sample(key, model, init_strategy=start, search=0)
    assert np.all(result.draws["x"] < 0)


def test_a_large_correlation_matrix_in_float32_falls_back_to_a_feasible_start(key):
    def model():
        factor = numpyro.sample("factor", dist.LKJCholesky(30))
        numpyro.deterministic("some", factor[1::4] @ factor[0])

    with jax.enable_x64(False):
        draws = sj.interop.numpyro.sample(key, model, num_draws=400, keep=lambda p: p["some"]).draws
    assert yardstick.score(independent(None, 8, stats.beta(15, 15, -1, 2)), draws).is_right


def test_discrete_sites_that_are_marked_for_enumeration(key):
    def model():
        chance = numpyro.sample("chance", dist.Uniform())
        with numpyro.plate("flips", 3):
            coin = numpyro.sample("coin", dist.Bernoulli(chance), infer={"enumerate": "parallel"})
            numpyro.sample("seen", dist.Normal(coin, 0.05), obs=jnp.array([1.0, 1.0, 0.0]))

    chance = sj.interop.numpyro.sample(key, model).draws["chance"]
    assert yardstick.score(independent(None, 1, stats.beta(3, 2)), chance[..., None]).is_right


def test_a_simplex_and_a_correlation_matrix_agree_with_nuts(key):
    points = np.random.default_rng(0).multivariate_normal([0, 0, 0], 0.5 + 0.5 * np.eye(3), 25)

    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        numpyro.sample("counts", dist.Multinomial(12, shares), obs=jnp.array([7, 4, 1]))
        correlation = numpyro.sample("correlation", dist.LKJ(3, 2.0))
        numpyro.deterministic("product", shares[0] * correlation[0, 1])
        with numpyro.plate("rows", len(points)):
            numpyro.sample("points", dist.MultivariateNormal(jnp.zeros(3), correlation), obs=points)

    def columns(draws):
        return np.dstack([draws["shares"], draws["correlation"][..., 0, 1:], draws["product"]])

    nuts = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model),
        num_warmup=500,
        num_samples=12_000,
        thinning=3,
        progress_bar=False,
    )
    nuts.run(key)
    case = yardstick.from_reference(None, 6, lambda x: x, columns(nuts.get_samples(True))[0])
    assert yardstick.score(case, columns(sj.interop.numpyro.sample(key, model).draws)).is_right


def test_constraints_on_a_plain_density(key):
    def logdensity(p):
        return 2 * jnp.log(p["rate"]) - p["rate"] + jnp.log(p["shares"][0])

    position = {"rate": 1, "bounded": 3.0, "shares": [0.2, 0.3, 0.5]}
    kinds = {
        "rate": constraints.positive,
        "bounded": constraints.interval(2, 5),
        "shares": constraints.simplex,
    }
    draws = sj.interop.numpyro.sample_constrained(key, logdensity, position, kinds).draws
    laws = stats.gamma(3), stats.uniform(2, 3), stats.beta(2, 2)
    case = yardstick.Case(
        None, 3, lambda x: x, np.column_stack([law.ppf(yardstick.LEVELS) for law in laws])
    )
    assert yardstick.score(
        case, np.dstack([draws["rate"], draws["bounded"], draws["shares"][..., 0]])
    ).is_right
    with pytest.raises(ValueError, match=r"position\['rate'\] must lie"):
        sj.interop.numpyro.sample_constrained(key, logdensity, position | {"rate": 0}, kinds)


def test_stereo_checks_each_data_set_that_a_trace_hides(key):
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean), obs=y)

    def draws(y):
        kernel = sj.interop.numpyro.Stereo(model)
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=2000, progress_bar=False)
        mcmc.run(key, y)
        return mcmc.get_samples()["mean"]

    fit = jax.jit(jax.vmap(draws))
    for y, found in zip([2, -6], fit(np.array([2.0, -6])), strict=True):
        assert is_uniform(stats.norm(y / 2, 0.5**0.5).cdf(found)[None, :, None])
    with pytest.warns(sj.SamplingWarning, match="pilot") as caught:
        jax.block_until_ready(fit(np.array([2.0, np.nan])))
        jax.effects_barrier()
    assert len(caught) == 1
    with pytest.raises(TypeError, match="pure_sample"):
        jax.vmap(lambda y: sj.interop.numpyro.sample(key, model, (y,)).draws)(np.ones(2))


def test_a_share_that_float32_clips_is_reported(key):
    def model():
        numpyro.sample("shares", dist.Dirichlet(jnp.array([2, 3, 0.07])))

    with jax.enable_x64(False), pytest.warns(sj.SamplingWarning, match="limit of float32"):
        sj.interop.numpyro.sample(key, model)
