"""Runs that end by their ESS or by the clock."""

import time

import jax
import numpy as np
import pytest

import stereojax as sj
from stereojax.engine.batches import Batches
from tests.helpers import MAX_Z, assert_same, family, family_error, quietly

ZEROS = np.zeros(3)


def least_ess(result):
    summary = result.summary()
    return min(summary["ess_bulk"].min(), summary["ess_tail"].min())


@pytest.mark.parametrize(("min_ess", "fewest", "most"), [(500, 100, 300), (30_000, 1900, 6000)])
def test_min_ess_is_reached_with_few_draws_to_spare(key, min_ess, fewest, most):
    result = sj.sample(key, family(), ZEROS, min_ess=min_ess)
    count = result.draws.shape[1]
    assert least_ess(result) >= min_ess and fewest <= count <= most
    assert family_error(result.draws) < MAX_Z
    assert_same(result.draws, quietly(key, family(), ZEROS, num_draws=count).draws)


def test_min_ess_goes_on_while_a_check_fails_and_reports_its_bound(key):
    slow = {"method": "sps", "num_warmup": 0, "min_ess": 1}
    with pytest.warns(sj.SamplingWarning, match="bound of 320 draws.*32 times num_draws"):
        result = sj.sample(key, family(precision=[1, 1, 1e-3]), ZEROS, num_draws=10, **slow)
    assert result.draws.shape[1] == 320 and len(result.warnings) > 1


def test_a_higher_min_ess_extends_a_checkpoint(key, tmp_path):
    options = {"checkpoint": tmp_path, "keep": lambda x: 2 * x}
    first, second, third = (
        sj.sample(key, family(), ZEROS, min_ess=ess, **options) for ess in (500, 9000, 500)
    )
    assert_same(first.draws, second.draws[:, : first.draws.shape[1]])
    assert_same(third.draws, second.draws)
    assert least_ess(second) >= 9000


@pytest.fixture
def clock(monkeypatch):
    """Each call of a compiled program takes one second."""
    now, compiled = [0.0], Batches._compiled

    def ticking(*arguments):
        now[0] += 1
        return compiled(*arguments)

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(Batches, "_compiled", ticking)
    return now


@pytest.mark.parametrize("changes", [{}, {"loc": [9, 0, 0], "mirror": 0, "df": 50}])
def test_max_seconds_gives_draws_and_a_warning_wherever_it_falls(key, clock, changes):
    sj.sample(key, family(**changes), ZEROS, num_draws=200)
    whole = clock[0]
    for share in (0.01, 0.15, 0.3, 0.5, 0.7, 0.9):
        limit = share * whole
        with pytest.warns(sj.SamplingWarning, match="max_seconds"):
            result = sj.sample(key, family(**changes), ZEROS, num_draws=200, max_seconds=limit)
        assert result.draws.shape[1] >= 4 and "cut warm-up short" in result.reason
        assert any("cut warm-up short" in text for text in result.warnings)
        assert ("ran out after" in result.warnings[0]) == (result.draws.shape[1] < 200)
        np.testing.assert_allclose(
            jax.vmap(family(**changes))(result.draws[:, -1]), result.logdensity[:, -1]
        )


def test_max_seconds_cuts_sampling_and_a_checkpoint_goes_on(key, clock, tmp_path):
    whole = sj.sample(key, family(), ZEROS, num_draws=20_000, keep=lambda x: x[0])
    options = {"num_draws": 20_000, "keep": lambda x: x[0], "checkpoint": tmp_path}
    quietly(key, family(), ZEROS, **options | {"num_draws": 10}, max_seconds=10**6)
    assert quietly(key, family(), ZEROS, **options, max_seconds=8).draws.shape[1] < 20_000
    assert_same(sj.sample(key, family(), ZEROS, **options).draws, whole.draws)


@pytest.mark.parametrize("name", ["min_ess", "max_seconds"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "1", True])
def test_a_bad_limit_is_named(key, name, value):
    with pytest.raises(ValueError, match=f"{name} must be a positive number"):
        sj.sample(key, family(), ZEROS, **{name: value})


@pytest.mark.parametrize("changes", [{}, {"loc": [9, 0, 0], "mirror": 0, "df": 50}])
def test_calls_that_are_always_cut_finish_as_one_call_does(key, clock, tmp_path, changes):
    """With less time than any stage takes."""
    whole = sj.sample(key, family(**changes), ZEROS, num_draws=100)
    options, reached = {"num_draws": 100, "checkpoint": tmp_path, "max_seconds": 0.5}, []
    for _ in range(80):
        result = quietly(key, family(**changes), ZEROS, **options)
        assert_same(sj.load(tmp_path).draws, result.draws)
        is_warm = "cut warm-up short" not in result.reason
        reached.append(result.draws.shape[1] * is_warm)
        if not result.warnings:
            break
    assert_same(result.draws, whole.draws)
    assert reached[0] == 0 and np.all(np.diff(np.trim_zeros(reached)) > 0)
    assert not (tmp_path / "provisional.npz").exists()
