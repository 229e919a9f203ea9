"""Work is cut by its size, so a key gives the same draws on any number of cores."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from benchmarks import cases, yardstick
from stereojax.adaptation.problem import Request, make_problem
from stereojax.core import threads
from tests.helpers import assert_same, quietly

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
    ("logdensity", "is_serial", "num_groups"),
    [
        (grouped, True, 4),
        (lambda x: -x @ x, False, 1),
        (recursive, False, 2),
        (through_a_matrix, False, 2),
        (with_a_callback, False, 1),
    ],
)
def test_points_are_batched_wherever_a_batch_shares_work(key, logdensity, is_serial, num_groups):
    programs = make_problem(Request(key=key, logdensity=logdensity, position=np.zeros(3))).programs
    assert (programs.density.is_serial, programs.num_groups(16)) == (is_serial, num_groups)


@pytest.mark.parametrize(
    "method", ["auto", "shmc", "smtm", pytest.param("sbps", marks=pytest.mark.slow)]
)
def test_the_draws_are_right_and_the_same_on_any_number_of_cores(key, monkeypatch, method):
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        results.append(result := sj.sample(key, grouped, np.zeros(3), method, num_draws=300))
    assert_same(*((each.draws, each.logdensity, each.info) for each in results))
    errors = (result.draws - DATA.reshape(-1, 3).mean(axis=0)) * (len(DATA) / 3) ** 0.5
    assert yardstick.score(cases.independent(None, 3, stats.norm()), errors).is_right
    np.testing.assert_allclose(result.logdensity[:, -1], jax.vmap(grouped)(result.draws[:, -1]))


def test_so_are_those_of_a_hierarchy_whose_fits_are_shared_out(key, monkeypatch):
    def funnel(x):
        return -(x[0] ** 2) / 2 - 125 * x[0] - x[1:] @ x[1:] * jnp.exp(-x[0]) / 2

    results = []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        layers = ["affine", "radial", "marginal", "conditional"]
        options = {"num_warmup": 150, "num_draws": 20, "layers": layers, "search": 0}
        results.append(quietly(key, funnel, np.zeros(251), "sss", **options))
    assert_same(*((each.draws, each.projection) for each in results))


@pytest.fixture
def meeting(monkeypatch):
    """It returns only once two threads wait at it."""
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    return threading.Barrier(2, timeout=60)


def test_a_worker_has_the_settings_of_its_caller(meeting):
    def settings(part):
        meeting.wait()
        return part, jax.config.jax_enable_x64, np.geterr()["over"]

    with jax.enable_x64(False), np.errstate(over="raise"):
        found = threads.in_parallel(settings, range(4))
    assert found == [(part, False, "raise") for part in range(4)]


def test_an_error_in_a_worker_reaches_the_caller(meeting):
    def work(part):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise KeyError(part)

    caller = threading.current_thread()
    with pytest.raises(KeyError):
        threads.in_parallel(work, range(2))
