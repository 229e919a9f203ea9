"""The interface against NumPyro itself: the same density, supports, starts and output."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import MAX_Z
from tests.interop.captured import captured

numpyro = pytest.importorskip("numpyro")
dist, constraints = numpyro.distributions, numpyro.distributions.constraints
pytestmark = [pytest.mark.slow, pytest.mark.extras]


def supported(law, support):
    law.support = support
    return law


# Each takes a size from 0 to 3, and a real parameter.
PRIORS = [
    lambda n, a: dist.Normal(a, 1).expand([n]),
    lambda n, a: dist.LogNormal(a, 1).expand([n, 2]),
    lambda n, a: dist.Uniform(a, a + 2).expand([n]),
    lambda n, a: dist.TruncatedNormal(0, 1, high=a).expand([n]),
    lambda n, a: dist.Pareto(jnp.exp(a), 3).expand([n]),
    lambda n, a: dist.Dirichlet(jnp.full(n + 1, 2.0)),
    lambda n, a: dist.LKJCholesky(n + 2),
    lambda n, a: dist.ZeroSumNormal(1.0, (n + 1,)),
    lambda n, a: dist.ImproperUniform(constraints.positive_ordered_vector, (), (n + 1,)),
    lambda n, a: supported(dist.Gamma(jnp.full(n, 2.0), 1), constraints.softplus_positive),
    lambda n, a: dist.Wishart(n + 3.0, jnp.eye(n + 1)),
    lambda n, a: dist.ImproperUniform(constraints.l1_ball, (), (n + 1,)),
]


def generated(seed):
    sizes = np.random.default_rng(seed).integers(4, size=2).tolist()

    def model():
        a, b = (numpyro.sample(name, dist.Normal()) for name in "ab")
        first, second = (
            numpyro.sample(f"p{i}", PRIORS[(2 * seed + i) % len(PRIORS)](size, a))
            for i, size in enumerate(sizes)
        )
        mean = numpyro.deterministic("total", first.sum() + second.sum()) + jnp.zeros(2)
        covariance = jnp.array([[1, b / 2], [b / 2, 1]])
        numpyro.sample("y", dist.MultivariateNormal(mean, covariance), obs=np.array([0.3, 1]))

    return model


@pytest.mark.parametrize("seed", range(12))
def test_a_generated_model_has_numpyros_density_values_and_starts(key, seed):
    model, generator, util = generated(seed), np.random.default_rng(seed), numpyro.infer.util
    ours, options = captured(sj.interop.numpyro.sample, key, model)
    points = {k: generator.normal(0, 0.7, (8, *v.shape)) for k, v in options["position"].items()}
    points["b"] = np.r_[3, np.linspace(-1.9, 1.9, 7)]
    potential = functools.partial(util.potential_energy, model, (), {})
    energy, slopes = jax.jit(jax.vmap(jax.value_and_grad(potential)))(points)
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(ours.logdensity)))(points)
    assert not np.isfinite(value[0]) and np.isfinite(value[1:]).all()
    np.testing.assert_allclose(value, -energy)
    for name in points:
        np.testing.assert_allclose(gradient[name], -slopes[name])
    point = {name: x[1] for name, x in points.items()}
    values = jax.jit(ours.constrain)(point)
    theirs = jax.jit(lambda x: util.constrain_fn(model, (), {}, x, True))(point)
    assert values.keys() == theirs.keys()
    for name in theirs:
        np.testing.assert_allclose(values[name], theirs[name], atol=1e-12)
    given = {name: values[name] for name in ("a", generator.choice(["p0", "p1"]))}
    start = captured(sj.interop.numpyro.sample, key, model, position=given)[1]["position"]
    for name, value in given.items():
        np.testing.assert_allclose(jax.jit(ours.constrain)(start)[name], value, atol=1e-7)


def test_a_start_may_leave_out_a_link_in_a_chain_of_supports(key):
    def model():
        low = 0.0
        for name in "abc":
            low = numpyro.sample(name, dist.Uniform(low, low + (100 if name == "a" else 2)))

    ours, options = captured(sj.interop.numpyro.sample, key, model, position={"a": 7, "c": 9.5})
    values = ours.constrain(options["position"])
    np.testing.assert_allclose([values["a"], values["c"]], [7, 9.5])


def test_points_from_the_prior_pass_through_numpyros_own_transforms(key):
    shift = dist.transforms.SoftplusTransform()

    def model():
        numpyro.sample("soft", supported(dist.Gamma(400.0, 10.0), constraints.softplus_positive))
        numpyro.sample("bent", dist.TransformedDistribution(dist.Normal(30.0, 1), shift))

    ours = captured(sj.interop.numpyro.sample, key, model)[0]
    values = jax.vmap(ours.constrain)(ours.prior(0, 500))
    for name, law in (("soft", stats.gamma(400, scale=0.1)), ("bent", stats.norm(30))):
        assert stats.kstest(values[name], law.cdf).pvalue > 1e-4


@pytest.mark.versions
@pytest.mark.filterwarnings("ignore::stereojax.SamplingWarning")
def test_the_axes_are_those_of_numpyros_own_fit(key):
    arviz, side = pytest.importorskip("arviz"), {"event_dims": ["side"]}

    def model():
        numpyro.sample("pair", dist.Normal(np.zeros(2), 1), infer=side)
        with numpyro.plate("row", 3, dim=-2):
            mean = numpyro.sample("mean", dist.Normal())
            with numpyro.plate("column", 4, dim=-1):
                shares = numpyro.sample("shares", dist.Dirichlet(np.ones(2)), infer=side)
                numpyro.deterministic("doubled", 2 * shares)
                numpyro.sample("y", dist.Normal(mean), obs=np.zeros((3, 4)))

    mcmc = numpyro.infer.MCMC(numpyro.infer.HMC(model), num_warmup=0, num_samples=2)
    mcmc.run(key)
    result = sj.interop.numpyro.sample(key, model, method="sps", num_warmup=0, num_draws=20)
    ours, theirs = (
        {
            name: x.dims
            for group in (tree.posterior, tree.observed_data)
            for name, x in group.items()
        }
        for tree in (result.to_arviz(), arviz.from_numpyro(mcmc, log_likelihood=False))
    )
    assert ours == theirs


def test_masked_data_are_named(key):
    def model(x, y=None):
        numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * jnp.array(x)), obs=y)

    masked = np.ma.masked_equal([1.0, -999], -999)
    with pytest.raises(ValueError, match="argument 0 must have no masked entry"):
        sj.interop.numpyro.sample(key, model, (masked,))
    with pytest.raises(ValueError, match="site y must have no masked entry"):
        sj.interop.numpyro.sample(key, lambda: model(np.ones(2), masked))


def test_a_stored_result_gives_its_evidence_with_the_model(key, tmp_path):
    def model(rate, y=None):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Exponential(rate))), obs=y)

    def plain(p):
        return 2 * jnp.log(p["rate"]) - 2 * p["rate"] - np.log(2)

    arguments, constrained = (model, (1.0,), {"y": 2}), (plain, {"rate": 1.0})
    constrained += ({"rate": constraints.positive},)
    for interface, given in (("sample", arguments), ("sample_constrained", constrained)):
        result = getattr(sj.interop.numpyro, interface)(key, *given, num_draws=200)
        result.save(tmp_path / "run.npz")
        loaded = sj.load(tmp_path / "run.npz")
        for again in (given, result.kernel.logdensity):
            found = sj.evidence(key, loaded, again)
            assert abs(found.log_evidence - np.log(1 / 8)) < MAX_Z * found.error < 0.1
    with pytest.raises(TypeError, match=r"the tuple \(logdensity, position, constraints\)"):
        sj.evidence(key, loaded, plain)


def test_a_models_data_may_have_keys_that_cannot_be_sorted(key):
    def model(data):
        numpyro.sample("x", dist.Normal(data[1], data["scale"]))

    described, _ = captured(sj.interop.numpyro.sample, key, model, ({1: 2.0, "scale": 1.0},))
    assert described.logdensity({"x": 2.0}) == pytest.approx(-np.log(2 * np.pi) / 2)
    with pytest.raises(ValueError, match="masked"):
        sj.interop.numpyro.sample(key, model, ({1: np.ma.masked_all(1), "scale": 1.0},))
