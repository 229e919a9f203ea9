"""Latent fields, from zero and with no hint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, softmax

import stereojax as sj
from benchmarks import fields, yardstick
from benchmarks.ours import ours
from stereojax.adaptation import host
from stereojax.adaptation.problem import Request, make_problem
from stereojax.adaptation.starts.dispersal import start
from stereojax.adaptation.state import first_state
from stereojax.checks.finding import Kind
from stereojax.density.target import Target
from stereojax.fitting.field.untruncated import find_truncations, untruncated
from stereojax.fitting.learner import Arrival
from stereojax.geometry.field import Field
from stereojax.geometry.truncation import Truncation
from tests.helpers import assert_same, quietly


def hubs_of(model):
    """A case that reports the hubs, whose truth is quadrature with the field integrated out."""
    truth = model.hub_quantiles(yardstick.LEVELS)
    return yardstick.Case(
        model.logdensity, model.dimension, lambda x: x[..., : len(truth.T)], truth
    )


def test_the_quadrature_is_right_on_a_skewed_law():
    model = fields.LatentField(None, 2, 2, lambda h: 3 * h[0] - jnp.exp(h[0]) - 8 * (h[1] - 1) ** 2)
    truth = stats.loggamma(3).ppf(yardstick.LEVELS), stats.norm(1, 0.25).ppf(yardstick.LEVELS)
    np.testing.assert_allclose(model.hub_quantiles(yardstick.LEVELS).T, truth, atol=1e-3)


def test_a_random_walk_is_sampled_named_resumed_and_stored(key, tmp_path):
    case = hubs_of(fields.level(40))
    call = key, case.logdensity, np.zeros(case.dimension)
    quietly(*call, num_draws=30, checkpoint=tmp_path / "run")
    result = sj.sample(*call, checkpoint=tmp_path / "run")
    # One long stay in the neck can quarter a run's ESS, so one key would say little.
    runs = [result, *(sj.sample(jax.random.key(seed), *call[1:]) for seed in (1, 2))]
    scores = [yardstick.score(case, run.draws) for run in runs]
    assert all(score.is_right for score in scores)
    counts = [run.info.num_evaluations.sum() for run in runs]
    assert np.median(np.divide([score.ess for score in scores], counts)) > 0.5
    assert "A field layer lets x[0] and x[1] set" in result.reason and "latent field" in str(result)
    assert_same(result.draws, sj.sample(*call).draws)
    result.save(tmp_path / "result")
    assert_same(sj.load(tmp_path / "result").projection, result.projection)


def test_a_small_funnel_that_is_entered_by_its_neck_keeps_its_mouth(key):
    def funnel(x):
        return -(x[0] ** 2) / 4.5 - jnp.sum(x[1:] ** 2) * jnp.exp(-2 * x[0]) / 2 - 5 * x[0]

    request = Request(key=key, logdensity=funnel, position=-4.0 * np.eye(6)[0])
    problem, chains = start(make_problem(request))
    (layer,) = host.step(problem, first_state(problem, chains)).fit.learned
    # Two and three standard deviations up, in the log scale.
    np.testing.assert_allclose(layer.inverse(np.outer([3, 4.5], np.eye(6)[0]))[:, 0], [2, 3], 0.1)


WALK = np.abs(np.linspace(-1, 1, 30)) + np.random.default_rng(0).normal(0, 0.2, 30) + 0.05


def walk(p):
    steps = -jnp.sum(jnp.diff(p["level"]) ** 2) * jnp.exp(-2 * p["log_step"]) / 2
    prior = steps - 29 * p["log_step"] - (p["log_step"] + 2) ** 2 / 2
    return prior - jnp.sum((WALK - p["level"]) ** 2) / 0.2**2 / 2


def exact_walks():
    """With no bounds: the log step by quadrature, and then the Gaussian level."""
    generator, logs = np.random.default_rng(0), np.linspace(-4, 0, 800)
    steps = np.diff(np.eye(30), axis=0)
    covariances = np.linalg.inv(
        np.exp(-2 * logs)[:, None, None] * (steps.T @ steps) + 25 * np.eye(30)
    )
    means = covariances @ (25 * WALK)
    masses = 25 * means @ WALK / 2 + np.linalg.slogdet(covariances)[1] / 2
    counts = generator.multinomial(400_000, softmax(masses - 29 * logs - (logs + 2) ** 2 / 2))
    levels = map(generator.multivariate_normal, means, covariances, counts)
    return np.column_stack([np.repeat(logs, counts), np.vstack(list(levels))])


@pytest.mark.parametrize(
    "high", [None, pytest.param(3.0, marks=pytest.mark.slow)], ids=["one bound", "two"]
)
def test_a_field_that_presses_on_a_bound_is_fitted_without_it(high, key, tmp_path):
    free, low = exact_walks(), 0.0
    exact = free[free[:, 1:].min(axis=1) > low]
    assert 0.05 < len(exact) / len(free) < 0.5
    start = {"log_step": 0.0, "level": np.ones(30)}
    result = sj.sample(key, walk, start, bounds=({"level": low}, high and {"level": high}))
    draws = np.dstack([result.draws["log_step"], result.draws["level"]])
    truth = np.quantile(exact, yardstick.LEVELS, axis=0)
    case = yardstick.Case(walk, 31, lambda x: x, truth, len(exact))
    score = yardstick.score(case, draws)
    assert score.is_right and score.ess > 0.05 * result.info.num_evaluations.sum()
    assert not yardstick.score(case, free[::25].reshape(draws.shape)).is_right
    assert any(getattr(layer, "truncations", ()) for layer in result.projection.layers)
    result.save(tmp_path / "result")
    assert_same(sj.load(tmp_path / "result").projection, result.projection)


@pytest.mark.parametrize(("shape", "count"), [(1, 1), (0.02, 0)])
def test_a_field_with_a_spike_at_its_bound_stays_on_the_log_scale(shape, count):
    def logs(x):  # of normals, times a power like that of a gamma law
        z = (np.exp(x) - 1) / 0.1
        return np.sum(shape * x - z**2 / 2, axis=1), shape - z * np.exp(x) / 0.1

    zeros = np.zeros(20)
    arrival = Arrival(zeros[None], 0, zeros, zeros + 1, zeros.astype(int), zeros > 0, None, 0, 50)
    assert len(find_truncations(Target.of(logs), arrival)) == count


@pytest.mark.parametrize("link", ["log", "logit", "probit"])
def test_a_gaussian_is_continued_exactly_beyond_its_bounds(link):
    layer, root = Truncation(np.arange(3) > 0, np.zeros(3), np.ones(3), link), np.tri(3)

    def gaussian(w):
        return -np.sum((w @ root) ** 2, axis=1) / 2, -w @ root @ root.T

    def linked(x):
        values, scores = gaussian(w := layer.inverse(x))
        _, log_jacobian, (slope, bend) = layer._expand(w)
        return values - log_jacobian, (scores - bend) / slope

    points = np.random.default_rng(0).normal(0.5, 1, (50, 3))
    for found, truth in zip(
        untruncated([layer], Target.of(linked))(points), gaussian(points), strict=True
    ):
        np.testing.assert_allclose(found, truth, atol=1e-8)


@pytest.mark.parametrize("log_scale", [0.0, pytest.param(4.6, marks=pytest.mark.slow)])
def test_effects_with_a_flat_side_get_skews(log_scale, key, tmp_path):
    """Three binary outcomes a group, from a plain start and from a vague prior's."""
    generator = np.random.default_rng(0)
    y = generator.binomial(3, expit(generator.normal(-1, 2, 150)))

    def logdensity(x):
        odds = x[1] + jnp.exp(x[0]) * x[2:]
        prior = x[0] - (jnp.exp(2 * x[0]) / 100**2 + x[1] ** 2 / 9 + x[2:] @ x[2:]) / 2
        return prior + jnp.sum(y * odds - 3 * jnp.logaddexp(0, odds))

    def marginal(h):
        z = np.linspace(-7, 7, 141)
        odds = h[1] + jnp.exp(h[0]) * z
        terms = np.arange(4)[:, None] * odds - 3 * jnp.logaddexp(0, odds) - z**2 / 2
        prior = h[0] - (jnp.exp(2 * h[0]) / 100**2 + h[1] ** 2 / 9) / 2
        return prior + np.bincount(y) @ jax.nn.logsumexp(terms, axis=1)

    case = hubs_of(fields.LatentField(logdensity, 2, 152, marginal))
    result = sj.sample(key, logdensity, log_scale * np.eye(152)[0])
    score = yardstick.score(case, result.draws)
    assert score.is_right and score.ess > 0.25 * result.info.num_evaluations.sum()
    assert result.projection.layers[-1].skews.columns.size > 100
    result.save(tmp_path / "result")
    assert_same(sj.load(tmp_path / "result").projection, result.projection)


@pytest.mark.slow
def test_a_layer_that_forgets_its_jacobian_is_seen(monkeypatch):
    case = hubs_of(fields.level(40))
    tuned = sj.warmup(jax.random.key(0), case.logdensity, np.zeros(case.dimension))

    class Forgetful(Field):
        def _expand(self, w):
            x, log_jacobian, saved = super()._expand(w)
            return x, log_jacobian - saved[0].log_scale[..., -1], saved  # of just one coordinate

    def is_right(kind):
        *inner, layer = (projection := tuned.kernel.projection).layers
        projection = projection.replace(layers=(*inner, kind(**vars(layer))))
        kernel, keys = (
            sj.sss(case.logdensity, projection=projection),
            jax.random.split(jax.random.key(1), 17),
        )
        states = jax.vmap(kernel.init)(keys[1:], tuned.states.position)
        trace = sj.run(keys[0], kernel, states, 2000)[1]
        return yardstick.score(case, trace.draws).is_right

    assert is_right(Field) and not is_right(Forgetful)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dtype"),
    [
        (fields.level(60, is_centred=False), "float32"),
        (fields.spline(), float),
        (fields.spline(3), float),
        (fields.level(2000), float),
    ],
    ids=["non-centred", "spline", "three knots", "long"],
)
def test_other_forms(model, dtype):
    run = ours(hubs_of(model), 0, dtype=dtype)
    assert run["right"] and not run["warned"] and run["ess"] > 0.05 * run["evaluations"]


@pytest.mark.slow
def test_a_short_series_with_gaps_and_two_necks():
    """On about one key in four a chain stays long in a neck, so one key would say little."""
    case = hubs_of(fields.gappy_autoregression(60))
    runs = [ours(case, seed) for seed in range(3)]
    assert all(run["right"] for run in runs) and sum(run["warned"] for run in runs) <= 1


@pytest.mark.slow
def test_a_field_that_sums_to_zero_is_sampled_and_stored(key, tmp_path):
    size = 100
    y = np.sin(np.arange(size) / 9) + np.random.default_rng(0).normal(2, 0.5, size)

    def logdensity(x):
        walk = -jnp.sum(jnp.diff(x[2:]) ** 2) * jnp.exp(-2 * x[0]) / 2 - (size - 1) * x[0]
        prior = x[0] - jnp.exp(2 * x[0]) / 2 - x[1] ** 2 / 50 - (x[2:].sum() / 0.1) ** 2 / 2
        return prior + walk - 2 * jnp.sum((y - x[1] - x[2:]) ** 2)

    case = hubs_of(fields.integrated(logdensity, 1, 2 + size))
    result = sj.sample(key, logdensity, np.zeros(case.dimension))
    score = yardstick.score(case, result.draws)
    assert score.is_right and score.ess > 0.2 * result.info.num_evaluations.sum()
    assert result.projection.layers[-1].constraint is not None
    result.save(tmp_path / "result")
    assert_same(sj.load(tmp_path / "result").projection, result.projection)


@pytest.mark.slow
@pytest.mark.parametrize("column", [0, -1], ids=["of a hub", "of the field"])
def test_the_start_keeps_each_chain_in_its_mode(key, column):
    model = fields.level(40)

    def two_modes(x):
        folded = x.at[column].set(jnp.abs(x[column]) - 30)
        return model.logdensity(folded.at[1].add(2.0 * (x[column] > 0)))  # with another noise

    starts = np.random.default_rng(0).normal(0, 0.3, (16, model.dimension))
    starts[:, column] += np.resize([30, -30], 16)
    request = Request(key=key, logdensity=two_modes, initial_positions=starts)
    problem, chains = start(make_problem(request))
    state = host.step(problem, first_state(problem, chains))
    assert "field" in state.fit.by_name
    np.testing.assert_array_equal(state.chains.x[:, column] > 0, starts[:, column] > 0)
    # One sphere cannot weigh them.
    assert Kind.SEPARATE_MODES in quietly(key, two_modes, initial_positions=starts, search=0)._kinds


@pytest.mark.slow
def test_chains_that_are_taken_from_a_slight_mode_are_counted(key):
    model = fields.level(40)

    def two_modes(x):
        return model.logdensity(x.at[-1].set(jnp.abs(x[-1]) - 30)) - 40 * (x[-1] < 0)

    starts = np.random.default_rng(0).normal(0, 0.3, (16, model.dimension))
    starts[:, -1] += np.repeat([30, -30], [13, 3])
    result = sj.sample(key, two_modes, initial_positions=starts, num_draws=500, search=0)
    assert (result.draws[..., -1] > 0).all() and "moved 3 of its 16 chains" in result.reason


def test_a_limit_of_the_search_is_told_only_if_the_fit_is_poor(key, monkeypatch):
    monkeypatch.setattr("stereojax.fitting.field.search.MAX_DIMENSION", 10)
    options = {"layers": ("affine", "field"), "method": "sss", "num_warmup": 200}
    for logdensity, is_told in (fields.level(100).logdensity, True), (lambda x: -x @ x, False):
        tuned = sj.warmup(key, logdensity, np.zeros(102), **options)
        assert ("sought only among up to 10 parameters" in tuned.reason) == is_told


def test_a_call_that_names_a_field_and_cannot_learn_one_says_why(key):
    def warm_up(key, **options):
        return sj.warmup(key, lambda x: -x @ x, np.zeros(3), layers=("affine", "field"), **options)

    with pytest.raises(ValueError, match=r"layers names 'field'.* gradient"):
        warm_up(key, use_gradient=False)
    with pytest.raises(ValueError, match=r"layers names 'field'.* jit"):
        jax.jit(warm_up)(key)
