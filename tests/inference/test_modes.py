"""Several modes: `sample` finds them from inside one, and gives their weights and evidence."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stereojax as sj
from benchmarks import several_modes
from stereojax.adaptation import exploring
from stereojax.checks.crossing import seldom_crossed, weigh_modes
from stereojax.inference import job
from stereojax.modes import decisions
from tests.helpers import MAX_Z, assert_same, family, is_uniform, output_of, python, quietly

SHAPE = {"df": 30, "loc": np.array([15.0, 0, -9])}
TWO = family(mirror=np.log(3), **SHAPE)  # a quarter of the mass is at loc, and the rest opposite
LOG_EVIDENCE = math.log(4) - 3 * stats.t.logpdf(0, 30)


def call(key=None, **options):
    return sj.sample(jax.random.key(0) if key is None else key, TWO, SHAPE["loc"], **options)


def assert_right(result):
    modes, is_up = result.modes, result.draws[..., 0] > 0
    assert len(modes) == 2 and modes.is_complete and not result.warnings
    assert np.all(np.abs(modes.weights - [0.75, 0.25]) < MAX_Z * modes.errors)
    assert modes.errors.max() < 3 * (3 / 16 / is_up.size) ** 0.5
    np.testing.assert_array_equal(result.mode, is_up)
    np.testing.assert_allclose(modes.locations, [-SHAPE["loc"], SHAPE["loc"]], atol=0.5)
    assert is_uniform(stats.t(30).cdf(result.draws * (2 * is_up - 1)[..., None] - SHAPE["loc"]))


@pytest.fixture(scope="module")
def result():
    return call()


def test_weights_places_and_labels(result):
    assert_right(result)
    assert "2 modes" in str(result) and "around the draws" in result.modes.search


def test_the_evidence_covers_both_with_an_honest_error(result):
    runs = [result, *(call(jax.random.key(seed)) for seed in range(1, 6))]
    found = [sj.evidence(jax.random.key(9), each) for each in runs]
    assert not any(each.warnings for each in found) and max(x.error for x in found) < 0.01
    evidence = [(each.log_evidence - LOG_EVIDENCE) / each.error for each in found]
    weights = [(each.modes.weights[0] - 0.75) / each.modes.errors[0] for each in runs]
    for errors in (evidence, weights):
        assert stats.chi2(6).sf(np.sum(np.square(errors))) > 1e-4


def test_the_kernel_of_a_result_goes_on_in_both_modes(result, key):
    trace = sj.run(key, result.kernel, result.states, 500)[1]
    assert abs(trace.mode.mean() - 0.25) < MAX_Z * result.modes.errors[0] * 2**0.5


def test_a_file_keeps_the_modes(result, tmp_path, key):
    result.save(tmp_path / "run.npz")
    loaded = sj.load(tmp_path / "run.npz")
    assert_right(loaded)
    assert_same(loaded.modes.projections, result.modes.projections)
    assert loaded.modes.search == result.modes.search
    np.testing.assert_allclose(
        sj.evidence(key, loaded, TWO).log_evidence, sj.evidence(key, result).log_evidence
    )


@pytest.mark.extras
def test_arviz_has_each_draws_mode(result):
    pytest.importorskip("arviz")
    np.testing.assert_array_equal(result.to_arviz()["sample_stats"]["mode"], result.mode)


def test_a_checkpoint_resumes_from_every_stage_bit_for_bit(result, tmp_path, monkeypatch):
    after_stage = job.Job._after_stage

    def interrupted(self, state):
        after_stage(self, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(job.Job, "_after_stage", interrupted)
        for count in range(50):  # noqa: B007
            try:
                call(checkpoint=tmp_path, num_draws=600)
                break
            except KeyboardInterrupt:
                pass
    assert 4 < count < 49
    longer = call(checkpoint=tmp_path)
    assert_same((longer.draws, longer.mode), (result.draws, result.mode))
    assert_right(sj.load(tmp_path))
    with pytest.raises(ValueError, match="search"):
        call(checkpoint=tmp_path, search=0)


def test_a_new_sphere_is_fitted_without_visits_to_a_mode_that_has_one(monkeypatch):
    kept, in_own_mode = [], exploring.in_own_mode

    def with_visits(landscape, search, window):
        if search.modes:
            known, chains = search.modes[0].draws, window.chains
            training, held_out = (each.joined(known) for each in window[:2])
            chains = chains._replace(x=known.draws[:16], logdensity=known.logdensity[:16])
            visited = window._replace(training=training, held_out=held_out, chains=chains)
            after = in_own_mode(landscape, search, visited)
            kept.append([after.training.draws, after.held_out.draws, after.chains.x])
            assert len(after.training.draws) >= len(window.training.draws)
        return window

    monkeypatch.setattr(exploring, "in_own_mode", with_visits)
    call(num_draws=100)
    # The first sphere is where the chains start, at positive x[0].
    assert kept and all(np.mean(x[:, 0] > 0) < 0.05 for each in kept for x in each)


def test_with_no_search_it_stays_in_one_mode_and_says_that_it_did_not_look(key):
    result = quietly(key, TWO, initial_positions=np.tile(SHAPE["loc"], (16, 1)), search=0)
    assert len(result.modes) == 1 and not result.mode.any() and "search is 0" in result.modes.search


def test_one_mode_gives_the_same_draws_with_and_without_the_search(key):
    searched, plain = (sj.sample(key, family(), np.zeros(3), search=effort) for effort in (1, 0))
    assert_same((searched.draws, searched.info), (plain.draws, plain.info))
    assert searched.modes.weights.tolist() == [1] and searched.modes.is_complete
    harder = sj.sample(key, family(), np.zeros(3), search=4)
    costs = [each.num_warmup_evaluations for each in (plain, searched, harder)]
    assert costs[0] < costs[1] < costs[2] and len(harder.modes) == 1


@pytest.mark.parametrize("search", [-1, math.nan, math.inf, "hard", None])
def test_a_bad_effort_is_named(search):
    with pytest.raises(ValueError, match=r"^search"):
        call(search=search)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"num_chains": 1024, "num_draws": 10},
        {"num_chains": 1, "num_draws": 4000},
        {"method": "shmc"},
        {"use_gradient": False, "bounds": (-40, 40)},
    ],
    ids=["many short chains", "one chain", "HMC", "no gradient"],
)
def test_other_ways_to_call(options):
    assert_right(call(**options))


@pytest.mark.slow
def test_what_is_kept_is_what_locates_a_mode():
    result = call(keep=lambda x: {"twice": 2 * x[0]})
    np.testing.assert_allclose(result.modes.locations["twice"], [-30, 30], atol=1)
    found = sj.evidence(jax.random.key(1), result)
    assert abs(found.log_evidence - LOG_EVIDENCE) < MAX_Z * found.error


DEVICES = """
import sys, jax
jax.config.update("jax_enable_x64", True)
from tests.inference.test_modes import call
call(devices=jax.devices(), num_chains=17).save(sys.argv[1])
"""


@pytest.mark.slow
def test_on_three_devices(tmp_path):
    output_of(python(DEVICES, tmp_path / "run.npz", JAX_NUM_CPU_DEVICES="3"))
    assert_right(sj.load(tmp_path / "run.npz"))


@pytest.mark.slow
def test_a_black_box_is_asked_only_inside_its_bounds(key):
    asked = []

    def outside_code(x):
        asked.append(x.copy())
        return np.logaddexp(-50 * np.sum((x - 1) ** 2), -50 * np.sum((x - 8) ** 2))

    result = sj.sample(key, sj.black_box(outside_code), np.ones(2), bounds=(0, 10), num_draws=200)
    assert np.all(np.abs(result.modes.weights - 0.5) < MAX_Z * result.modes.errors)
    assert np.min(asked) > 0 and np.max(asked) < 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["period", "shells_5"])
def test_problems_with_known_answers(name, key):
    problem, (log_evidence, weights) = several_modes.PROBLEMS[name](), several_modes.truth(name)
    result = sj.sample(key, problem.logdensity, problem.start, **problem.options)
    modes, found = result.modes, sj.evidence(key, result)
    assert np.all(np.abs(np.sort(weights)[::-1] - modes.weights) < MAX_Z * modes.errors)
    assert abs(found.log_evidence - log_evidence) < MAX_Z * found.error


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_both_signs_of_a_hierarchys_mean_are_found(is_centred):
    """A Gaussian misjudges such a mode by tens of nats."""
    y = 9 + 2 * np.random.default_rng(0).normal(size=100)

    def logdensity(x):
        mean, scale = x[0] ** 2, jnp.exp(x[1])
        effects = x[2:] if is_centred else mean + scale * x[2:]
        prior = norm.logpdf(x[2:], *(mean, scale) * is_centred).sum()
        return prior + norm.logpdf(x[:2], 0, 5).sum() + norm.logpdf(y, effects, 0.7).sum()

    for seed in range(3):
        result = sj.sample(seed, logdensity, 6.0 * np.eye(102)[0])
        assert len(result.modes) == 2
        assert np.all(np.abs(result.modes.weights - 0.5) < MAX_Z * result.modes.errors)


def labelled(x):
    """Five components' means, in any of 120 orders."""
    return -50 * jnp.sum((jnp.sort(x) - 3 * np.arange(5)) ** 2)


def test_many_relabellings_end_early_and_the_evidence_says_that_it_is_partial(key):
    with pytest.warns(sj.SamplingWarning, match=r"look like relabellings.*log\(K! / 2\)"):
        result = sj.sample(key, labelled, 3.0 * np.arange(5), bounds=(-5, 20))
    assert len(result.modes) == 2 and not result.modes.is_complete
    assert is_uniform(stats.norm(3 * np.arange(5), 0.1).cdf(np.sort(result.draws)))
    with pytest.warns(sj.SamplingWarning, match="lower bound"):
        sj.evidence(key, result)


@pytest.mark.slow
def test_too_many_modes_are_reported(key, monkeypatch):
    monkeypatch.setattr(decisions, "_NUM_MODES", (2, 2))

    def comb(x):
        return jax.nn.logsumexp(norm.logpdf(x, np.arange(1, 9), 0.02) - np.arange(8) * 1.1)

    with pytest.warns(sj.SamplingWarning, match="too many modes to sample: the draws cover 2 of"):
        result = sj.sample(key, comb, initial_positions=np.ones(16), bounds=(0, 9))
    assert not result.modes.is_complete


def sticky_labels(stay, shape):
    """Each step keeps its label with probability ``stay``, and otherwise draws one."""
    generator = np.random.default_rng(0)
    labels = 1 * (generator.random(shape) < 0.3)
    for step in range(1, shape[-1]):
        stays = generator.random(shape[:-1]) < stay
        labels[..., step] = np.where(stays, labels[..., step - 1], labels[..., step])
    return labels


@pytest.mark.parametrize("shape", [(16, 1000), (1, 8000), (1024, 10)])
def test_the_error_of_a_weight_allows_for_autocorrelation(shape):
    found = np.array([weigh_modes(each, 2) for each in sticky_labels(0.8, (100, *shape))])
    assert 0.75 < np.std((found[:, 0, 1] - 0.3) / found[:, 1, 1]) < 1.3


def test_chains_that_seldom_cross_are_reported():
    weights = np.array([0.7, 0.3])
    assert not list(seldom_crossed(sticky_labels(0.5, (16, 1000)), weights))
    assert not list(seldom_crossed(np.zeros((16, 1000), int), np.array([0.9999, 0.0001])))
    for labels in (sticky_labels(0.995, (16, 1000)), np.zeros((16, 1000), int)):
        assert "seldom cross" in next(seldom_crossed(labels, weights)).text
