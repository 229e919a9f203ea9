"""Whole fits under JAX's transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import stereojax as sj
from benchmarks import cases, data_sets, yardstick
from stereojax.engine import devices
from tests.helpers import MAX_Z, output_of, python

LIGHT = {"layers": ("affine", "radial"), "num_draws": 250}


def gamma(shape, position):
    return (shape - 1) * jnp.log(position["rate"]) - position["rate"] - position["mean"] ** 2 / 2


def fit_gamma(key, shape, **options):
    start, bounds = {"rate": 1.0, "mean": 0.0}, ({"rate": 0}, None)
    return sj.pure_sample(key, lambda p: gamma(shape, p), start, bounds=bounds, **LIGHT | options)


def assert_right(result, shape):
    ranks = [stats.gamma(shape).cdf(result.draws["rate"]), stats.norm.cdf(result.draws["mean"])]
    score = yardstick.score(cases.independent(None, 2, stats.uniform()), np.dstack(ranks))
    assert score.is_right and result.is_trusted and not result.warnings
    assert 0.6 < min(result.ess.values()) / score.ess < 1.6  # four errors of two noisy least values
    truth = special.gammaln(shape) + np.log(2 * np.pi) / 2
    assert abs(result.log_evidence - truth) < MAX_Z * result.evidence_error < 0.1


def test_each_data_set_is_right_or_flagged_and_new_ones_compile_nothing(key, compilations):
    fit, keys = jax.vmap(fit_gamma), jax.random.split(key, 4)
    fits = fit(keys, np.array([3, np.nan, 40, np.nan]))
    assert fits.is_trusted.tolist() == [True, False, True, False]
    assert_right(fits[0], 3)
    assert_right(fits[2], 40)
    (warning,) = fits.warnings
    assert warning.startswith("2 of 4 fits (1, 3).") and "NaN or infinite at the start" in warning
    assert fits.flags["not_finite"][1] and "2 of these 4 fits" in str(fits)
    assert [bool(each.warnings) for each in fits] == [False, True, False, True]
    compilations.clear()
    again = fit(keys, np.array([3, 5, 6, 7.0]))
    assert not compilations
    np.testing.assert_array_equal(again.draws["rate"][0], fits.draws["rate"][0])


@pytest.mark.slow
def test_a_slab_that_the_chains_never_see_is_flagged(key):
    def fit(share):
        def logdensity(x):
            spike, slab = (jax.scipy.stats.norm.logpdf(x, 0, size).sum() for size in (1, 100))
            return jnp.logaddexp(jnp.log1p(-share) + spike, jnp.log(share) + slab)

        return sj.pure_sample(key, logdensity, np.zeros(20), **LIGHT)

    fits = jax.vmap(fit)(np.array([0, 1e-3, 0.2]))
    assert fits.is_trusted.tolist() == [True, True, False] and "slab" in fits.warnings[0]
    assert 0.5 < fits._measures.unseen[2] / (0.2 / 0.8) < 2  # some thirty points land in it


SHARDED = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from tests.inference.test_pure_sample import assert_right, fit_gamma

def in_turn(shapes):
    return jax.lax.scan(lambda _, s: (None, fit_gamma(jax.random.key(0), s)), None, shapes)[1]

mesh, spec = jax.make_mesh((2,), ("data",)), PartitionSpec("data")
shapes = jax.device_put(np.array([2.0, 3, 5, 9]), NamedSharding(mesh, spec))
fits = jax.jit(jax.shard_map(in_turn, mesh=mesh, in_specs=spec, out_specs=spec))(shapes)
for result, shape in zip(jax.device_get(fits), np.asarray(shapes), strict=True):
    assert_right(result, shape)
print("done")
"""


@pytest.mark.slow
def test_inside_scan_inside_shard_map():
    assert output_of(python(SHARDED, JAX_NUM_CPU_DEVICES="2")) == "done\n"


@pytest.mark.slow
def test_as_a_true_batch_which_an_accelerator_gets(key, monkeypatch):
    monkeypatch.setattr(devices, "sequential_vmap", lambda function: function)
    shapes = np.array([0.7, 30])
    fits = jax.jit(jax.vmap(partial(fit_gamma, key, num_draws=300)))(shapes)
    for result, shape in zip(fits, shapes, strict=True):
        assert_right(result, shape)


@pytest.mark.slow
def test_an_exported_fit_of_funnels_is_right_and_an_easy_one_ends_sooner(key):
    def logdensity(depth, x):
        v, rest = x[0], x[1:] * jnp.exp(-depth * x[0])
        return -(v**2 + rest @ rest) / 2 - len(rest) * depth * v

    def fit(depth):
        result = sj.pure_sample(key, partial(logdensity, depth), np.zeros(6))
        counts = result.num_evaluations, result.num_warmup_evaluations
        return result.draws, result.is_trusted, *counts

    depths = np.array([0, 1.5])
    program = jax.export.export(jax.jit(jax.vmap(fit)))(depths)
    draws, is_trusted, evaluations, warmup = jax.device_get(program.call(depths))
    for depth, x, count in zip(depths, draws, evaluations, strict=True):
        normals = np.dstack([x[..., :1], x[..., 1:] * np.exp(-depth * x[..., :1])])
        score = yardstick.score(cases.independent(None, 6, stats.norm()), normals)
        assert score.is_right and 1000 * score.ess / count > 400
    assert is_trusted.all() and warmup[0] < warmup[1]


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_sample_names_the_pure_function(key, transform):
    def fit(data):
        return sj.sample(key, lambda x: -jnp.sum((x - data) ** 2), np.zeros(2)).draws

    with pytest.raises(TypeError, match="pure_sample"):
        transform(fit)(np.ones((2, 2)))
    with pytest.raises(TypeError, match="pure_sample"):
        jax.jit(lambda: fit(1.0))()


def test_only_the_data_need_be_traced(key):
    start = jnp.zeros(2)

    def states(data):
        return sj.warmup(key, lambda x: -jnp.sum((x - data) ** 2), start, layers=()).states

    assert jax.eval_shape(jax.vmap(states), np.ones((3, 2))).position.shape == (3, 16, 2)


@pytest.mark.parametrize("name", data_sets.FAMILIES)
def test_the_benchmarks_exact_draws_have_a_mean_score_of_zero(name):
    family, y = data_sets.FAMILIES[name], data_sets.simulated(name, 1, 0)[1][0]
    x = family.exact(np.random.default_rng(0), y)[:10_000]
    scores = jax.jit(jax.vmap(jax.grad(partial(family.logdensity, y))))(x)
    assert np.all(np.abs(scores.mean(axis=0)) < MAX_Z * scores.std(axis=0) / len(x) ** 0.5)
