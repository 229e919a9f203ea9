"""The PyMC interface against PyMC's own density, and all that a user gives on their own scale."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import is_uniform
from tests.interop.captured import captured

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.versions]


@pytest.fixture
def pm():
    return pytest.importorskip("pymc")


def autoregression(pm, a):
    import pytensor

    def walk(scale, size):
        def step(last, scale):
            new = pm.Normal.dist(last / 2, scale)
            return new, pm.pytensorf.collect_default_updates([new])

        return pytensor.scan(step, outputs_info=[np.zeros(())], non_sequences=[scale], n_steps=3)[0]

    return pm.CustomDist("y", a, dist=walk, observed=np.ones(3))


# Each has a parameter a that may be any real number, and is often invalid.
LAWS = {
    "bernoulli": lambda pm, a: pm.Bernoulli("y", a, observed=[1, 1]),
    "binomial": lambda pm, a: pm.Binomial("y", 3, a, observed=3),
    "poisson": lambda pm, a: pm.Poisson("y", a, observed=0),
    "categorical": lambda pm, a: pm.Categorical("y", pm.math.stack([a, 1 - a]), observed=0),
    "normal": lambda pm, a: pm.Normal("y", 0, tau=a, observed=1),
    "beta": lambda pm, a: pm.Beta("y", a, 2),
    "gamma": lambda pm, a: pm.Gamma("y", a, 2),
    "student": lambda pm, a: pm.StudentT("y", nu=3, sigma=a),
    "uniform": lambda pm, a: pm.Uniform("y", 0, a),
    "pareto": lambda pm, a: pm.Pareto("y", 2, a),
    "truncated": lambda pm, a: pm.Truncated("y", pm.Logistic.dist(), lower=-1, upper=a),
    "dirichlet": lambda pm, a: pm.Dirichlet("y", a * np.ones(3)),
    "zero sum": lambda pm, a: pm.ZeroSumNormal("y", a, shape=3),
    "mixture": lambda pm, a: pm.NormalMixture("y", pm.math.stack([a, 1 - a]), [0, 1], observed=1),
    "censored": lambda pm, a: pm.Censored("y", pm.Logistic.dist(0, a), -1, 1, observed=[1, 0.5]),
    "scan": autoregression,
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", LAWS)
def test_the_density_and_the_values_are_pymcs_own(pm, key, name):
    with pm.Model() as model:
        LAWS[name](pm, pm.Normal("a", 0.5, 1))
    described, options = captured(sj.interop.pymc.sample, key, model)
    outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
    own = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    ours = jax.jit(lambda position: (described.logdensity(position), described.constrain(position)))
    generator, found = np.random.default_rng(0), []
    for a in (-1.5, -0.5, 0.2, 0.7, 1.2):
        position = {k: generator.normal(size=v.shape) for k, v in options["position"].items()}
        position["a"] = np.array(a)
        logdensity, constrained = ours(position)
        try:
            logp, *values = own(position)
        except pm.logprob.utils.ParameterValueError:  # inside a scan, before PyMC 6
            logp = -np.inf
        found.append(np.isfinite(logp))
        assert np.isfinite(logdensity) == np.isfinite(logp)
        if np.isfinite(logp):
            np.testing.assert_allclose(logdensity, logp, rtol=1e-6)
            for variable, value in zip(model.free_RVs, values, strict=True):
                np.testing.assert_allclose(constrained[variable.name], value, rtol=1e-9)
            valid = jax.tree.map(lambda x: x[None], (position, constrained))
    assert any(found) and not all(found)
    starts = captured(sj.interop.pymc.sample, key, model, initial_positions=valid[1])[1]
    for leaf, value in valid[0].items():
        np.testing.assert_allclose(starts["initial_positions"][leaf], value, rtol=1e-6)


def test_a_probability_stays_below_one_and_limits_are_on_the_variables_scales(pm, key):
    with pm.Model():
        pm.Bernoulli("y", pm.Flat("p", initval=0.5), observed=np.ones(5, int))
        pm.Potential("data", 10 * pm.math.cos(pm.Uniform("phase", 0, 2 * np.pi)))
        pm.HalfNormal("tau", 1)
        pm.VonMises("angle", 3, 4)
        result = sj.interop.pymc.sample(key, period={"phase": 2 * np.pi}, bounds=(None, {"tau": 1}))
    draws, turned = result.draws, lambda x: np.mod(x + np.pi, 2 * np.pi) - np.pi
    assert is_uniform(
        draws["p"] ** 6,
        stats.vonmises(10).cdf(turned(draws["phase"])),
        stats.truncnorm(0, 1).cdf(draws["tau"]),
        stats.vonmises(4).cdf(turned(draws["angle"] - 3)),
    )
    with pytest.warns(sj.SamplingWarning, match=r"(?s)p is improper.*cuts the prior of tau"):
        sj.evidence(key, result)


def test_an_angle_with_dims_is_periodic(pm, key):
    dims = pytest.importorskip("pymc.dims")
    if not hasattr(dims, "VonMises"):
        pytest.skip("this PyMC has no angle with dims")
    with pm.Model(coords={"site": [0, 1]}):
        dims.VonMises("a", 0.0, 2.0, dims="site")
        dims.HalfNormal("s", 1.0, dims="site")
        starts = {"s": np.full((1, 2), 3.0)}
        described, options = captured(
            sj.interop.pymc.sample, key, bounds=({"s": 2}, None), initial_positions=starts
        )
    assert options["period"]["a_circular__"] == 2 * np.pi
    start = jax.tree.map(lambda x: x[0], options["initial_positions"])
    np.testing.assert_allclose(described.constrain(start)["s"], 3)


def test_an_ordered_prior_needs_a_start_and_is_not_normalised(pm, key):
    with pm.Model():
        pm.Normal("m", 0, 1, shape=3, transform=pm.distributions.transforms.ordered)
        with pytest.raises(ValueError, match=r"initial point for m .*initval="):
            sj.interop.pymc.sample(key)
        result = sj.interop.pymc.sample(
            key, position={"m": [-1, 0, 1]}, layers=["affine", "radial"]
        )
    with pytest.warns(sj.SamplingWarning, match="ordered transform of m may cut its prior"):
        found = sj.evidence(key, result)
    assert abs(found.log_evidence + math.log(6)) < 4.5 * found.error


def test_what_cannot_be_sampled_is_named(pm, key):

    with pm.Model(), pytest.raises(ValueError, match=r"y is computed from random.*Minibatch"):
        batch = pm.Minibatch(np.arange(100.0), batch_size=10)
        pm.Normal("y", pm.Normal("mu"), observed=batch, total_size=100)
        sj.interop.pymc.sample(key)
    with pm.Model(), pytest.raises(ValueError, match="log density of y is not finite"):
        pm.Exponential("y", pm.HalfNormal("rate"), observed=-1)
        sj.interop.pymc.sample(key)
