"""SPS against values from independent simulation, which are good to about 0.01."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import stereojax as sj
from benchmarks.paper.common import student_t_draws
from tests.helpers import MAX_Z, mean_error, start

GAUSSIAN, STUDENT = sj.targets.gaussian(100), sj.targets.student_t(100, 100)


def one_step(kernel, exact):
    """Each exact draw's acceptance probability and squared jump."""
    _, trace = sj.run(jax.random.key(1), kernel, start(jax.random.key(0), kernel, exact), 1)
    return np.asarray(trace.info.acceptance_rate[:, 0]), np.sum(
        (np.asarray(trace.draws)[:, 0] - exact) ** 2, 1
    )


def exact(df=np.inf):
    return student_t_draws(0, (8000, 100), df)


def blocks(count):
    return block_diag(*[[[1, 0.8], [0.8, 1]]] * count, np.eye(100 - 2 * count))


@pytest.mark.parametrize(("step_size", "expected"), [(0.1, 0.843), (1.0, 0.78), (10.0, 0.78)])
def test_acceptance_on_a_gaussian(step_size, expected):
    rates, _ = one_step(sj.sps(GAUSSIAN.logdensity, step_size), exact())
    assert mean_error(rates, expected, slack=0.01) < MAX_Z


@pytest.mark.parametrize("step_size", [0.01, 1.0])
def test_a_t_with_d_degrees_of_freedom_accepts_everything(step_size):
    rates, _ = one_step(sj.sps(STUDENT.logdensity, step_size, 10.0), exact(100))
    np.testing.assert_allclose(rates, 1)


@pytest.mark.parametrize(("radius", "expected"), [(9.0, 0.45), (11.0, 0.50)])
def test_lowest_acceptance_with_a_wrong_radius(radius, expected):
    rates, _ = one_step(sj.sps(STUDENT.logdensity, 10.0, radius), exact(100))
    assert mean_error(rates, expected, slack=0.01) < MAX_Z


@pytest.mark.parametrize(("count", "expected"), [(1, 0.477), (2, 0.284)])
def test_acceptance_with_correlated_blocks(count, expected):
    target = sj.targets.student_t(100, 100, cov=blocks(count))
    rates, _ = one_step(
        sj.sps(target.logdensity, 10.0), exact(100) @ np.linalg.cholesky(blocks(count)).T
    )
    assert mean_error(rates, expected, slack=0.01) < MAX_Z


@pytest.mark.parametrize(
    ("radius", "expected"), [(5.0, 0.037), (7.0, 0.108), (13.0, 0.231), (20.0, 0.038)]
)
def test_largest_esjd(radius, expected):
    curve = [
        one_step(sj.sps(STUDENT.logdensity, h, radius), exact(100))
        for h in np.geomspace(0.02, 0.2, 13)
    ]
    rates, jumps = max(curve, key=lambda found: found[1].mean())
    assert mean_error(jumps / 100, expected, slack=0.03 * expected) < MAX_Z
    assert 0.12 < rates.mean() < 0.36  # the top is flat, and the grid is coarse


@pytest.mark.parametrize("given", ["cov", "eigenpairs", "variances"])
def test_gsps_accepts_everything_on_its_own_t(given):
    cov = np.diag([1.0, 4, 9, 16]) if given == "variances" else blocks(2)[:4, :4] * 3
    values, vectors = np.linalg.eigh(cov)
    options = {"cov": {"cov": cov}, "eigenpairs": {"eigvals": values, "eigvecs": vectors}}
    target = sj.targets.student_t(4, 4, np.arange(4), cov)
    kernel = sj.gsps(
        target.logdensity, 0.7, np.arange(4), **options.get(given, {"cov": np.diag(cov)})
    )
    np.testing.assert_allclose(one_step(kernel, student_t_draws(0, (100, 4), 1))[0], 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("distance", [0, 1e10])
def test_reaches_the_bulk_in_ten_steps(key, dtype, distance):
    kernel = sj.sps(GAUSSIAN.logdensity, 1.0)
    _, trace = sj.run(key, kernel, start(key, kernel, np.full((64, 100), distance / 10, dtype)), 10)
    inside = np.abs(np.sum(np.asarray(trace.draws) ** 2, axis=-1) - 100) < 3 * np.sqrt(200)
    assert trace.draws.dtype == dtype
    assert inside[:, -1].mean() > 0.5


def test_rsps_has_its_known_bias(key):
    kernel = sj.rsps(sj.targets.gaussian(2).logdensity, 1.0)
    states, _ = sj.run(key, kernel, start(key, kernel, student_t_draws(0, (20_000, 2))), 1, 20)
    assert mean_error(states.position[:, 0] ** 2, 1.11, slack=0.01) < MAX_Z
    assert mean_error(states.position[:, 0] ** 2, 1.0) > MAX_Z
