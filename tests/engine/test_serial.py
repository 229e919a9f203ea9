"""Evaluating a long density one point at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from benchmarks import cases, yardstick
from stereojax.adaptation.problem import Request, make_problem
from stereojax.engine import devices

GROUPS = np.arange(6000) % 3
DATA = np.random.default_rng(0).normal(GROUPS, 1)


def grouped(x):
    return -jnp.sum((DATA - x[GROUPS]) ** 2) / 2


def recursive(x):
    return grouped(x) + jax.lax.scan(lambda total, y: (total * x[0] + y, None), 0.0, DATA)[0]


def through_a_matrix(x):
    return -jnp.sum((DATA - np.ones((len(DATA), 30)) @ jnp.tile(x, 10)) ** 2)


def with_a_callback(x):
    return grouped(x) + jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), float), x)


@pytest.mark.parametrize(
    ("logdensity", "cores", "is_serial"),
    [
        (grouped, 1, True),
        (grouped, 16, False),
        (lambda x: -x @ x, 1, False),
        (recursive, 1, False),
        (through_a_matrix, 1, False),
        (with_a_callback, 1, False),
    ],
)
def test_points_are_batched_wherever_a_batch_shares_work(
    key, monkeypatch, logdensity, cores, is_serial
):
    monkeypatch.setattr(devices, "usable_cores", lambda: cores)
    problem = make_problem(Request(key=key, logdensity=logdensity, position=np.zeros(3)))
    assert problem.programs.density.is_serial == is_serial


@pytest.mark.parametrize("method", ["auto", "shmc", pytest.param("sbps", marks=pytest.mark.slow)])
def test_the_draws_are_right(key, monkeypatch, method):
    monkeypatch.setattr(devices, "usable_cores", lambda: 1)
    result = sj.sample(key, grouped, np.zeros(3), method, num_draws=300)
    errors = (result.draws - DATA.reshape(-1, 3).mean(axis=0)) * (len(DATA) / 3) ** 0.5
    assert yardstick.score(cases.independent(None, 3, stats.norm()), errors).is_right
    np.testing.assert_allclose(result.logdensity[:, -1], jax.vmap(grouped)(result.draws[:, -1]))
