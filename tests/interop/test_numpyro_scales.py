"""The interface against NumPyro's own density, and a user's arguments on their own scale."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import stereojax as sj
from tests.helpers import is_uniform
from tests.interop.captured import captured

numpyro = pytest.importorskip("numpyro")
dist, constraints = numpyro.distributions, numpyro.distributions.constraints
pytestmark = [pytest.mark.slow, pytest.mark.extras]

# Each law of x, given an earlier site a > 0. The first have a support that a moves.
LAWS = {
    "uniform": lambda a: dist.Uniform(-a, 2 * a),
    "uniform vector": lambda a: dist.Uniform(0.0, a).expand([2]).to_event(1),
    "truncated above": lambda a: dist.TruncatedNormal(0.0, 1.0, high=a),
    "truncated twice": lambda a: dist.TruncatedCauchy(0.0, 1.0, low=a, high=3 * a),
    "pareto": lambda a: dist.Pareto(a, 2.0),
    "log uniform": lambda a: dist.LogUniform(a, 2 * a).expand([3]).to_event(1),
    "normal": lambda a: dist.Normal(0.0, a),
    "gamma": lambda a: dist.Gamma(a, 2.0),
    "weibull": lambda a: dist.Weibull(a, 1.5),
    "beta": lambda a: dist.Beta(a, 2.0),
    "dirichlet": lambda a: dist.Dirichlet(a * jnp.ones(3)),
    "correlation": lambda a: dist.LKJCholesky(3, a),
    "zero sum": lambda a: dist.ZeroSumNormal(a, (3,)),
    "ordered": lambda a: dist.TransformedDistribution(
        dist.Normal(0.0, a).expand([3]), dist.transforms.OrderedTransform()
    ),
}


def with_law(name):
    def model():
        x = numpyro.sample("x", LAWS[name](numpyro.sample("a", dist.LogNormal())))
        numpyro.sample("y", dist.Normal(jnp.sum(x), 1.0), obs=0.3)

    return model


@pytest.mark.parametrize("name", LAWS)
def test_the_density_and_the_values_are_numpyros_own(key, name):
    model = with_law(name)
    described, options = captured(sj.interop.numpyro.sample, key, model)
    start, unravel = ravel_pytree(options["position"])

    @jax.jit
    def compare(flat):
        position = unravel(flat)
        values = described.constrain(position)
        support = LAWS[name](values["a"]).support
        bijection = dist.biject_to(support)
        volume = position["a"] + bijection.log_abs_det_jacobian(position["x"], values["x"]).sum()
        own = numpyro.infer.util.log_density(model, (), {}, values)[0] + volume
        return (described.logdensity(position), values["x"]), (own, bijection(position["x"]))

    for flat in np.random.default_rng(0).normal(0, 2, (10, len(start))):
        for ours, own in zip(*compare(flat), strict=True):
            np.testing.assert_allclose(ours, own, rtol=1e-9, atol=1e-9)

    draws = numpyro.infer.Predictive(model, num_samples=4)(key)
    draws.pop("y")
    starts = captured(sj.interop.numpyro.sample, key, model, initial_positions=draws)[1]
    again = jax.vmap(described.constrain)(starts["initial_positions"])
    np.testing.assert_allclose(again["x"], draws["x"], rtol=1e-6, atol=1e-9)
    if name != "normal":
        outside = draws | {"x": jnp.full_like(draws["x"], 1e6 if "above" in name else -1e6)}
        with pytest.raises(ValueError, match=r"initial_positions\['x'\] must lie strictly inside"):
            sj.interop.numpyro.sample(key, model, initial_positions=outside)


def dependent():
    width = numpyro.sample("width", dist.LogNormal(0.0, 1.0))
    numpyro.sample("u", dist.Uniform(0.0, width).expand([2]).to_event(1))


@pytest.mark.versions
def test_a_support_follows_the_site_that_sets_it(key):
    mcmc = numpyro.infer.MCMC(
        sj.interop.numpyro.Stereo(dependent), num_warmup=10, num_samples=4000, progress_bar=False
    )
    mcmc.run(key)
    for draws in (sj.interop.numpyro.sample(key, dependent).draws, mcmc.get_samples(True)):
        assert draws.keys() == {"width", "u"}
        assert is_uniform(draws["u"] / draws["width"][..., None])


def test_bounds_and_periods_are_on_the_sites_own_scales(key):
    @numpyro.handlers.reparam(config={"angle": numpyro.infer.reparam.CircularReparam()})
    def model():
        numpyro.factor("data", 10 * jnp.cos(numpyro.sample("phase", dist.Uniform(0, 2 * np.pi))))
        numpyro.sample("angle", dist.VonMises(3.0, 4.0))
        numpyro.sample("tau", dist.HalfNormal(1.0).expand([2]).to_event(1))
        numpyro.sample("shares", dist.Dirichlet(jnp.ones(2)))

    bounds = {"tau": np.array([-5, 1]), "shares": 0.2}, None
    result = sj.interop.numpyro.sample(key, model, period={"phase": 2 * np.pi}, bounds=bounds)
    draws, turned = result.draws, lambda x: np.mod(x + np.pi, 2 * np.pi) - np.pi
    assert draws["phase"].min() > 0 and is_uniform(
        stats.vonmises(10).cdf(turned(draws["phase"])),
        stats.vonmises(4).cdf(turned(draws["angle"] - 3)),
        stats.truncnorm([0, 1], np.inf).cdf(draws["tau"]),
        (draws["shares"][..., 0] - 0.2) / 0.6,
    )
    with pytest.warns(sj.SamplingWarning, match="bounds= cuts the prior of shares and tau"):
        sj.evidence(key, result)
    for limits, message in [
        ({"period": {"phase": 7.0}}, "period must fit inside the support of phase"),
        ({"period": {"shares": 1.0}}, "period cannot apply to shares"),
        ({"bounds": (None, {"tau": -1})}, "bounds leave nothing of the support of tau"),
        ({"bounds": ({"sigma": 0}, None)}, "bounds names 'sigma'"),
        ({"initial_positions": {"tau": np.ones(2)}}, r"initial_positions\['tau'\] must have"),
    ]:
        with pytest.raises(ValueError, match=message):
            sj.interop.numpyro.sample(key, model, **limits)


def test_a_bound_on_a_support_that_moves_is_a_wall(key):
    described, options = captured(
        sj.interop.numpyro.sample, key, dependent, bounds=(None, {"u": 1})
    )
    assert options["bounds"] is None
    heights = [described.logdensity({"width": w, "u": jnp.zeros(2)}) for w in np.log([1.9, 2.1])]
    assert np.isfinite(heights).tolist() == [True, False]


def two_scales(p):
    x = jnp.log(p["s"])
    return jnp.logaddexp(-((x / 0.01) ** 2) / 2, -(((x - 1.5) / 0.01) ** 2) / 2) - x


def test_starts_and_the_place_of_a_mode_are_on_the_constrained_scale(key):
    sample, kinds = sj.interop.numpyro.sample_constrained, {"s": constraints.positive}
    result = sample(
        key, two_scales, {"s": 2.0}, kinds, initial_positions={"s": np.ones(16)}, search=0
    )
    assert abs(np.median(result.draws["s"]) - 1) < 0.01
    result = sample(
        key,
        two_scales,
        {"s": 2.0},
        {"s": constraints.interval(0.5, 6.0)},
        initial_positions={"s": np.ones(16)},
    )
    assert not result.warnings and np.abs(result.modes.locations["s"] - np.exp(1.5)).min() < 0.02


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda: dist.Dirichlet(jnp.array([1.0, 0.1])), r"x\[1\] runs up against the limit"),
        (lambda: dist.Uniform(-1e7, 1e7), "x is little more than its rounding in float32"),
    ],
    ids=["clipped", "rounded"],
)
def test_a_transform_that_loses_mass_is_named(key, law, cause):
    def model():
        if (x := numpyro.sample("x", law())).ndim == 0:
            numpyro.sample("y", dist.Normal(x, 3.0), obs=0.3)

    with jax.enable_x64(False), pytest.warns(sj.SamplingWarning, match=cause):
        sj.interop.numpyro.sample(key, model)


@pytest.mark.versions
def test_scoped_names_reach_arviz_in_every_group(key, tmp_path):
    pytest.importorskip("arviz")

    def part():
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("n", 3):
            numpyro.sample(
                "y", dist.Normal(mu + numpyro.sample("e", dist.Normal())), obs=jnp.ones(3)
            )

    model = numpyro.handlers.scope(part, "a")
    result = sj.interop.numpyro.sample(key, model)
    pointwise = numpyro.infer.log_likelihood(model, result.draws, batch_ndims=2)
    data = result.to_arviz(log_likelihood=pointwise)
    data.to_netcdf(tmp_path / "run.nc")
    assert data.posterior["a.e"].dims == data.log_likelihood["a.y"].dims == ("chain", "draw", "a.n")
    assert data.observed_data["a.y"].dims == ("a.n",)


def test_an_interface_leaves_the_warning_filters_alone(key):
    seen = []

    def logdensity(p):
        seen.append([each for each in warnings.filters if each[2] is sj.SamplingWarning])
        return -(p["x"] ** 2) / 2

    logdensity({"x": 0.0})
    sj.interop.numpyro.sample_constrained(key, logdensity, {"x": 0.0}, {})
    assert len(seen) > 1 and all(each == seen[0] for each in seen)
