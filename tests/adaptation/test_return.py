"""The tuned kernel reaches the bulk from afar in a few evaluations, whatever the dimension."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import start

MOST_EVALUATIONS = 30
slow = pytest.mark.slow


def worst_return(kernel, d, edge, dtype=float):
    """The most evaluations that any distant chain takes to get its squared radius under edge."""
    directions = np.vstack([np.ones(d), np.random.default_rng(0).standard_normal((2, d))])
    far = np.concatenate([size * directions for size in (10, 1e2, 1e4, 1e6)]).astype(dtype)
    states = start(jax.random.key(1), kernel, far)
    _, trace = sj.run(jax.random.key(2), kernel, states, MOST_EVALUATIONS, keep=lambda x: x @ x)
    spent = np.cumsum(trace.info.num_evaluations, axis=1)
    return np.where(trace.draws < edge, spent, np.inf).min(axis=1).max()


def elliptical(d, df):
    """The log density, and the 99 % quantile of the squared radius."""
    if np.isinf(df):
        return sj.targets.gaussian(d).logdensity, stats.chi2.ppf(0.99, d)
    return sj.targets.student_t(d, df).logdensity, d * stats.f.ppf(0.99, d, df)


@pytest.mark.parametrize(
    ("d", "dfs", "num_keys", "dtype"),
    [
        (1000, (1000,), 2, float),
        pytest.param(2, (1, 2, np.inf), 4, float, marks=slow),
        pytest.param(100, (1, 30, 100, 150, np.inf), 3, np.float32, marks=slow),
        pytest.param(1000, (1, 30, 400, 700, 1500, np.inf), 2, float, marks=slow),
        pytest.param(10_000, (300, 10_000), 1, np.float32, marks=slow),
    ],
)
def test_on_elliptical_targets(d, dfs, num_keys, dtype):
    for df in dfs:
        logdensity, edge = elliptical(d, df)
        for seed in range(num_keys):
            kernel = sj.warmup(jax.random.key(seed), logdensity, np.zeros(d, dtype)).kernel
            assert worst_return(kernel, d, edge, dtype) <= MOST_EVALUATIONS, (df, seed)


@slow
def test_on_a_light_tail_that_is_not_elliptical(key):
    def logdensity(x):
        return -2 * jnp.sum(jnp.logaddexp(x / 2, -x / 2))

    edge = np.quantile(np.sum(np.random.default_rng(0).logistic(size=(4000, 50)) ** 2, 1), 0.99)
    kernel = sj.warmup(key, logdensity, np.zeros(50)).kernel
    assert worst_return(kernel, 50, edge) <= MOST_EVALUATIONS


def test_a_far_slope_that_is_a_tenth_short_is_a_trap():
    logdensity, edge = elliptical(1000, 1000)
    squeezed = sj.Projection(radial=sj.Radial([0.5, 1.0, 2.0], [1, 0.9, 1]))
    exact, trapped = (sj.sss(logdensity, uniform_tries=2, projection=p) for p in (None, squeezed))
    assert worst_return(exact, 1000, edge) <= MOST_EVALUATIONS < worst_return(trapped, 1000, edge)


@pytest.mark.parametrize("df", [400, 1000])
def test_a_power_of_high_index_is_not_taken_for_a_light_tail(key, df):
    target = sj.targets.student_t(1000, df)
    report = sj.diagnostics.tails(target.logdensity, target.sample(key, 99)[None])
    assert report.index == pytest.approx(df, rel=0.01)
