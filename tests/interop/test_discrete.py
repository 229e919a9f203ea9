"""Models with discrete unknowns, against exact sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from stereojax.interop.discrete import summation
from tests.helpers import MAX_Z, assert_same
from tests.interop import discrete_models as models

pytestmark = [pytest.mark.slow, pytest.mark.extras]
MISSING = np.array([3, 30])


@pytest.fixture
def pm():
    return pytest.importorskip("pymc")


@pytest.fixture
def numpyro():
    return pytest.importorskip("numpyro")


def pymc_changepoint(pm, length, missing=()):
    y = models.counts_with_a_change(length)
    change = pm.DiscreteUniform("change", 0, length)
    rates = pm.Exponential("early", 1), pm.Exponential("late", 1)
    observed = np.where(np.isin(np.arange(length), missing), np.nan, y)
    pm.Poisson("y", pm.math.switch(np.arange(length) < change, *rates), observed=observed)
    return models.changepoint(y, missing)


def pymc_labels(pm):
    shift, z = pm.Normal("shift"), pm.Categorical("z", np.ones(3) / 3, shape=200)
    pm.Deterministic("size", pm.math.eq(z, 0).sum())
    pm.Normal("y", (models.CENTRES + shift)[z], observed=models.POINTS)
    return models.labels()


def pymc_occupancy(pm):
    z = pm.Bernoulli("z", pm.Uniform("psi"), shape=60)
    pm.Bernoulli("y", z[models.SITES] * pm.Uniform("p"), observed=models.SIGHTINGS)
    return models.occupancy()


def pymc_total(pm):
    pm.Binomial("y", pm.Poisson("n", 150), pm.Uniform("p"), observed=models.CAUGHT)
    return models.unknown_total()


def pymc_selection(pm):
    x, y = models.selection_data(4)
    pm.Normal("y", x @ (pm.Bernoulli("z", 0.5, shape=4) * pm.Normal("beta", shape=4)), observed=y)
    return models.selection(x, y)


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda pm: pymc_changepoint(pm, 50, MISSING), marks=pytest.mark.versions),
        lambda pm: pymc_changepoint(pm, 1000),
        pymc_labels,
        pytest.param(pymc_occupancy, marks=pytest.mark.versions),
        pytest.param(pymc_total, marks=pytest.mark.versions),
        pymc_selection,
    ],
    ids=["missing counts", "a wide changepoint", "labels", "occupancy", "a total", "selection"],
)
def test_pymc(pm, build):
    with pm.Model():
        exact, result = build(pm), sj.interop.pymc.sample(0)
    models.assert_right(exact, result)
    assert all(result.draws[n].dtype.kind == "i" for n in result.draws.keys() & {"change", *"zn"})


def test_a_slice_at_a_changepoint_runs_through_pymcs_own_compiler(pm):
    y = models.counts_with_a_change(8)
    with pm.Model():
        rate = pm.Exponential("late", 1) * np.ones(8)
        early = rate[: pm.DiscreteUniform("change", 0, 8)].set(pm.Exponential("early", 1))
        pm.Poisson("y", early, observed=y)
        models.assert_right(models.changepoint(y), sj.interop.pymc.sample(0, num_draws=200))


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_missing_counts_that_share_a_density_with_the_observed_ones(pm):
    with pm.Model():
        pm.ZeroInflatedPoisson("y", 0.7, 3, observed=np.array([0, np.nan, 4, np.nan]))
        table = sj.interop.pymc.sample(0).summary("y_unobserved")
    assert np.all(abs(table["mean"] - 2.1) < MAX_Z * table["mcse_mean"])


def numpyro_changepoint(sample, dist):
    y = models.counts_with_a_change(50)

    def model():
        change = sample("change", dist.DiscreteUniform(0, 50))
        rates = sample("early", dist.Exponential()), sample("late", dist.Exponential())
        law = dist.Poisson(jnp.where(np.arange(50) < change, *rates))
        sample("y", law, obs=y, obs_mask=~np.isin(np.arange(50), MISSING))

    return model, models.changepoint(y, MISSING)


def numpyro_occupancy(sample, dist):
    sites, y = models.SITES.copy(), models.SIGHTINGS.copy()  # JAX remembers an array's precision

    def model():
        z = sample("z", dist.Bernoulli(sample("psi", dist.Uniform())).expand([60]).to_event(1))
        sample("y", dist.Bernoulli(z[sites] * sample("p", dist.Uniform())), obs=y)

    return model, models.occupancy()


def numpyro_abundance(sample, dist):
    y = models.repeated_counts(8)

    def model():
        n = sample("n", dist.Poisson(sample("rate", dist.Uniform(0, 10))).expand([8]))
        sample("y", dist.Binomial(n[:, None], sample("p", dist.Uniform())), obs=y)

    return model, models.abundance(y)


def numpyro_chain(sample, dist, series=models.SERIES):
    from numpyro.contrib.control_flow import scan

    def model():
        stay = sample("stay", dist.Uniform())

        def step(z, y):
            law = dist.Bernoulli(jnp.where(z, stay, 1 - stay))
            sample(
                "y", dist.Normal(z := sample("z", law, infer={"enumerate": "parallel"}), 0.5), obs=y
            )
            return z, None

        scan(step, 0, jnp.asarray(series))

    return model, models.markov_chain()


@pytest.mark.parametrize(
    ("build", "is_double"),
    [
        pytest.param(numpyro_changepoint, True, marks=pytest.mark.versions),
        (numpyro_occupancy, False),
        (numpyro_abundance, True),
        (numpyro_chain, False),
    ],
)
def test_numpyro(numpyro, build, is_double):
    model, exact = build(numpyro.sample, numpyro.distributions)
    with jax.enable_x64(is_double):
        models.assert_right(exact, sj.interop.numpyro.sample(0, model))


def test_labels_that_are_drawn_from_the_prior_fail(numpyro, monkeypatch):
    def from_the_prior(self, key, terms, u):
        return jax.random.bernoulli(key, 0.6, self.unknowns.low.shape).astype(float)

    monkeypatch.setattr(summation.Summation, "draw", from_the_prior)
    model, exact = numpyro_occupancy(numpyro.sample, numpyro.distributions)
    assert models.worst_error(exact, sj.interop.numpyro.sample(0, model).draws) > 5 * MAX_Z


def test_a_long_marked_chain_is_left_to_numpyro_and_the_draws_say_what_they_lack(numpyro):
    pytest.importorskip("funsor")
    series = np.repeat([-9.0, 9, -9, 9], 25)  # which shows every state: 97 stays and 3 moves
    model = numpyro_chain(numpyro.sample, numpyro.distributions, series)[0]
    with pytest.warns(UserWarning, match="draws will lack z"):
        draws = sj.interop.numpyro.sample(0, model).draws
    assert set(draws) == {"stay"}
    table = sj.diagnostics.summary(draws)
    assert abs(table["mean"] - 98 / 102) < MAX_Z * table["mcse_mean"]


def test_a_model_with_nothing_continuous_a_checkpoint_and_a_loaded_evidence(pm, tmp_path):
    with pm.Model() as model:
        rain = pm.Bernoulli("rain", 0.2)
        pm.Bernoulli("wet", 0.1 + 0.8 * rain, observed=1)
        pm.Poisson("drops", 1 + 4 * rain)
        short = sj.interop.pymc.sample(0, num_draws=300, checkpoint=tmp_path)
        result = sj.interop.pymc.sample(0, checkpoint=tmp_path)
    assert_same(jax.tree.map(lambda x: x[:, :300], result.draws), short.draws)
    table, chance = result.summary(["rain", "drops"]), 0.18 / 0.26
    assert np.all(abs(table["mean"] - [chance, 1 + 4 * chance]) < MAX_Z * table["mcse_mean"])
    assert abs(sj.evidence(1, sj.load(tmp_path), model).log_evidence - np.log(0.26)) < 0.01


def test_starts_and_bounds_beside_a_stand_in(pm):
    with pm.Model():
        exact = pymc_total(pm)
        for options in (
            {"initvals": {"n": 300}},
            {"position": {"n": 90}, "bounds": ({"p": 0.01}, None)},
        ):
            assert models.worst_error(exact, sj.interop.pymc.sample(0, **options).draws) < MAX_Z
        with pytest.raises(ValueError, match=r"position\['n'\] must lie"):
            sj.interop.pymc.sample(0, position={"n": -3})
        with pytest.raises(ValueError, match="cannot apply to n, which is discrete"):
            sj.interop.pymc.sample(0, bounds=({"n": 100}, None))


def test_entries_that_are_tied_only_near_the_draws_get_a_warning(numpyro):
    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal(30))
        z = numpyro.sample("z", numpyro.distributions.Bernoulli(0.5).expand([3]))
        numpyro.factor("tie", jnp.where(x > 20, z[0] * z[1], 0.0))

    with pytest.warns(sj.SamplingWarning, match="sum over z may be wrong"):
        sj.interop.numpyro.sample(0, model)


def test_what_cannot_be_done_names_the_variable(pm, numpyro):
    with pm.Model(), pytest.raises(ValueError, match="entries of z depend on one another"):
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=200).sum(), observed=90)
        sj.interop.pymc.sample(0)
    with pm.Model(), pytest.raises(ValueError, match="counts is a discrete vector"):
        pm.Normal("y", pm.Multinomial("counts", 5, [0.5, 0.5]), observed=[1, 4])
        sj.interop.pymc.sample(0)

    def sliced():
        cut = numpyro.sample("cut", numpyro.distributions.DiscreteUniform(1, 4))
        numpyro.sample("y", numpyro.distributions.Normal(jnp.arange(5.0)[:cut].sum()), obs=3.0)

    with pytest.raises(ValueError, match="with cut unknown"):
        sj.interop.numpyro.sample(0, sliced)
    model = numpyro_occupancy(numpyro.sample, numpyro.distributions)[0]
    mcmc = numpyro.infer.MCMC(sj.interop.numpyro.Stereo(model), num_warmup=0, num_samples=1)
    with pytest.raises(ValueError, match=r"discrete sites \(z\)"):
        mcmc.run(jax.random.key(0))
