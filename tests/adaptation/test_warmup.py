import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import stereojax as sj
from benchmarks import cases, yardstick
from benchmarks.ours import ours
from benchmarks.posteriors import POSTERIORS
from stereojax.density.target import Target
from stereojax.probe.climb import climb
from tests.helpers import MAX_Z, family, family_error


@pytest.mark.parametrize(
    ("name", "start"), [("cauchy_100", 0), ("cauchy_100", 1000), ("t3_100", 0)]
)
def test_the_default_call_on_really_heavy_tails(name, start):
    run = ours(cases.load(name), 0, start)
    assert run["right"] and not run["warned"]
    assert 1000 * run["ess"] / run["evaluations"] > 400


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("t3_50_correlated", "float32"),
        ("graded_gaussian_20", float),
        ("cauchy_1", float),
        *(
            pytest.param(name, float, marks=pytest.mark.slow)
            for name in (
                "t3_2",
                "product_cauchy_20",
                "rotated_gaussian_20",
                "box_5",
                "funnel_10",
                "banana_10",
            )
        ),
    ],
)
def test_the_default_call_is_right_and_quiet(name, dtype):
    run = ours(cases.load(name), 0, dtype=dtype)
    assert run["right"] and not run["warned"]


@pytest.mark.slow
def test_a_heavy_ridge_is_never_wrong_in_silence_and_seldom_warns():
    """About one key in ten leaves its far end short, so one key would say little."""
    case = cases.load("separated_logistic_3")
    runs = [ours(case, seed) for seed in range(12)]
    assert all(run["right"] or run["warned"] for run in runs)
    assert sum(run["warned"] for run in runs) <= stats.binom.ppf(0.95, len(runs), 0.1)


@pytest.mark.slow
def test_a_horseshoe_is_right():
    assert ours(cases.load("horseshoe_20"), 0)["right"]


@pytest.mark.slow
@pytest.mark.skipif("POSTERIORDB" not in os.environ, reason="set POSTERIORDB to a clone's folder")
@pytest.mark.parametrize("name", POSTERIORS)
def test_real_posteriors(name):
    run = ours(cases.load(name, Path(os.environ["POSTERIORDB"])), 0)
    assert run["right"] and not run["warned"]


def test_the_yardstick_fails_draws_that_are_slightly_wrong():
    case = cases.product_t(3, 3)
    draws = np.random.default_rng(0).standard_t(3, (16, 1000, 3))
    assert (
        yardstick.score(case, draws).is_right and not yardstick.score(case, 1.15 * draws).is_right
    )


def test_the_climb_does_not_fall_into_a_funnel(key):
    both = jax.jit(jax.vmap(jax.value_and_grad(sj.targets.funnel().logdensity)))
    starts = np.random.default_rng(0).uniform(-2, 2, (16, 10))
    with np.errstate(all="ignore"):
        x, *_ = climb(Target.of(lambda x: jax.device_get(both(x))), starts)
    assert x[:, 0].min() > -3 * 3  # the mode is at v = -40


def test_without_gradients_chains_still_reach_the_bulk(key):
    tuned = sj.warmup(key, family(df=1e4), np.full(3, 1000.0), "gsps", use_gradient=False)
    assert family_error(sj.run(key, tuned.kernel, tuned.states, 1000)[1].draws, df=1e4) < MAX_Z


@pytest.mark.slow
def test_under_jit_and_vmap_across_data_sets(key):
    def logdensity(centre, x):  # a funnel, so that the conditional layer is traced too
        return sj.targets.funnel(5).logdensity(x["b"] - centre)

    @jax.jit
    @jax.vmap
    def draws(key, centre):
        tuned = sj.warmup(key, Partial(logdensity, centre), {"b": jnp.zeros(5, "float32")})
        return sj.run(key, tuned.kernel, tuned.states, 500)[1].draws["b"]

    centres = np.array([-5, 3], np.float32)
    for centre, found in zip(centres, draws(jax.random.split(key), centres), strict=True):
        v, rest = found[..., :1] - centre, found[..., 1:] - centre
        normals = np.dstack([v / 3, rest * np.exp(-v / 2)])
        score = yardstick.score(cases.independent(None, 5, stats.norm()), normals)
        assert found.dtype == np.float32 and score.is_right and score.ess > 1000
