import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from benchmarks import yardstick
from tests.interop import schools

numpyro = pytest.importorskip("numpyro")
dist, constraints = numpyro.distributions, numpyro.distributions.constraints
pytestmark = [pytest.mark.slow, pytest.mark.extras]


def eight_schools(sigma, y=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("eta", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def test_eight_schools_and_predictive(key):
    draws = sj.interop.numpyro.sample(key, eight_schools, (schools.SIGMA,), {"y": schools.Y}).draws
    assert schools.score(draws).is_right
    y = numpyro.infer.Predictive(eight_schools, draws, batch_ndims=2)(key, schools.SIGMA)["y"]
    assert stats.kstest(((y - draws["theta"]) / schools.SIGMA).ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("chain_method", "make_key"),
    [("vectorized", jax.random.key), ("sequential", jax.random.PRNGKey)],
)
def test_in_place_of_nuts(chain_method, make_key):
    options = {"num_chains": 2, "chain_method": chain_method, "progress_bar": False}
    mcmc = numpyro.infer.MCMC(
        sj.interop.numpyro.Stereo(eight_schools), num_warmup=10, num_samples=3000, **options
    )
    mcmc.run(make_key(0), schools.SIGMA, y=schools.Y, extra_fields=("num_steps",))
    score = schools.score(mcmc.get_samples(group_by_chain=True))
    assert score.is_right and score.ess > 400
    assert mcmc.get_extra_fields()["num_steps"].min() >= 1
    mcmc.print_summary()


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


def test_a_discrete_latent_variable_says_what_to_do(key):
    with pytest.raises(ValueError, match=r"discrete latent variables \(coin\).*Sum them out"):
        sj.interop.numpyro.sample(key, lambda: numpyro.sample("coin", dist.Bernoulli(0.5)))
