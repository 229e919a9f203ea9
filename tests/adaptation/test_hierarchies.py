"""Centred models, from zero and with no hint."""

import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import stereojax as sj
from benchmarks import cases, simulated, yardstick
from benchmarks.ours import ours
from stereojax.geometry.conditional import Conditional
from tests.helpers import assert_same, quietly
from tests.interop import schools

START = {"mu": 0.0, "log_tau": 0.0, "theta": np.zeros(8)}


def score(draws):
    return schools.score(draws | {"tau": np.exp(draws["log_tau"])})


def test_centred_schools_name_their_hyperparameters_and_are_stored(key, tmp_path):
    quietly(key, schools.centred, START, num_draws=30, checkpoint=tmp_path / "run")
    result = sj.sample(key, schools.centred, START, checkpoint=tmp_path / "run")
    assert score(result.draws).is_right and score(result.draws).ess > 4000
    # Either the field layer or the conditional one may win.
    assert re.search(
        "lets log_tau (set the centre, .* 9|and mu set the centre .* 8) other", result.reason
    )
    assert_same(result.draws, sj.sample(key, schools.centred, START).draws)
    result.save(tmp_path / "result")
    assert_same(sj.load(tmp_path / "result").projection, result.projection)


@pytest.mark.parametrize("dtype", [float, pytest.param("float32", marks=pytest.mark.slow)])
def test_the_funnel(dtype):
    run = ours(cases.load("funnel_10"), 0, dtype=dtype)
    assert run["right"] and not run["warned"] and run["ess"] > 0.6 * run["evaluations"]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "words"), [("auto", "narrow region"), ("sss", "region")])
def test_with_the_layer_off_a_wrong_run_is_not_silent(method, words):
    layers, num_named = ("affine", "radial", "marginal"), 0
    for seed in range(3):
        result = quietly(jax.random.key(seed), schools.centred, START, method, layers=layers)
        assert result.projection.layers == () and "conditional" not in result.reason
        is_named = words in result.warnings[0] and "log_tau" in result.warnings[0]
        # HMC shortens its step, so it may get into the neck, and then is only slow.
        assert is_named or score(result.draws).is_right
        num_named += is_named
    assert num_named >= 2 or method == "auto"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["shmc", "smtm", "sbps", "gsps"])
def test_with_every_kernel(method):
    layers = ("affine", "radial", "marginal", "conditional")
    keys = map(jax.random.key, range(3))
    results = [quietly(key, schools.centred, START, method, layers=layers) for key in keys]
    for result in results:
        assert "lets log_tau and mu set the centre and scale of 8 other" in result.reason
        assert score(result.draws).is_right
    # A kernel with one length of step can rest long in a tail, and then the ESS is low.
    assert sum(bool(result.warnings) for result in results) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", simulated.MODELS)
def test_other_kinds_of_hierarchy(name):
    run = ours(cases.load(name), 0)
    assert run["right"] and not run["warned"] and run["ess"] > 1000


@pytest.mark.slow
@pytest.mark.skipif("POSTERIORDB" not in os.environ, reason="set POSTERIORDB to a clone's folder")
@pytest.mark.parametrize(("name", "seed"), [("seeds", 20261220), ("radon_slopes", 0)])
def test_real_hierarchies(name, seed):
    run = ours(cases.load(name, Path(os.environ["POSTERIORDB"])), seed)
    assert run["right"] and not run["warned"]


@pytest.mark.slow
def test_a_banana_is_straightened(key):
    case = cases.load("banana_10")
    result = sj.sample(key, case.logdensity, np.zeros(10))
    found = yardstick.score(case, result.draws)
    assert found.is_right and found.ess > 0.3 * result.info.num_evaluations.sum()


@pytest.mark.slow
def test_each_coefficient_of_a_non_centred_horseshoe_follows_its_own_scale(key):
    case = cases.load("horseshoe_regression" + cases.EXPERT)
    result = sj.sample(key, case.logdensity, np.zeros(42))
    (layer,) = (each for each in result.projection.layers if isinstance(each, Conditional))
    assert layer.is_child[:20].all() and layer.own[0, :20].tolist() == list(range(20, 40))
    found = yardstick.score(case, result.draws)
    assert found.is_right and found.ess > 1000 and not result.warnings
