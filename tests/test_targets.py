import jax
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import MAX_Z, mean_error

LOC, COV, SKEW = (
    np.array([1.0, -2, 0]),
    np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1.0]]),
    np.array([4, -1, 0.0]),
)


def skew_t(x):
    slant = x @ SKEW * np.sqrt(8 / (5 + np.sum(x**2, axis=1)))
    return stats.multivariate_t(np.zeros(3), df=5).logpdf(x) + stats.t.logcdf(slant, 8)


def funnel(x):
    return stats.norm.logpdf(x[:, 0], 0, 3) + stats.norm.logpdf(
        x[:, 1:], 0, np.exp(x[:, :1] / 2)
    ).sum(1)


def banana(x):
    return stats.norm.logpdf(x - np.outer(x[:, 0] ** 2 - 1, [0, 1, 0])).sum(1)


@pytest.mark.parametrize(
    ("target", "reference"),
    [
        (sj.targets.gaussian(3, LOC, COV), stats.multivariate_normal(LOC, COV).logpdf),
        (sj.targets.student_t(3, 4, LOC, COV), stats.multivariate_t(LOC, COV, 4).logpdf),
        (sj.targets.product_t(3, 3, 2), lambda x: stats.t.logpdf(x, 3, 0, 2).sum(1)),
        (sj.targets.skew_t(SKEW, 5), skew_t),
        (sj.targets.funnel(3), funnel),
        (sj.targets.banana(3), banana),
    ],
    ids=["gaussian", "t", "product", "skew t", "funnel", "banana"],
)
def test_density_and_sampler(key, target, reference):
    x = np.asarray(jax.jit(lambda key: target.sample(key, 20_000))(key))
    values, scores = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(target.logdensity)))(x))
    assert np.ptp(values - reference(x)) < 1e-6
    # Stein's identity, E[f' + f score] = 0, ties the sampler to the density.
    for terms in (np.cos(x) + np.sin(x) * scores, np.cos(x) * scores - np.sin(x)):
        assert max(mean_error(column, 0) for column in terms.T) < MAX_Z


def test_cauchy_regression_has_the_jacobian_of_the_log_scale(key):
    generator = np.random.default_rng(0)
    design, y, x = (
        generator.normal(size=(6, 2)),
        generator.normal(size=6),
        generator.normal(size=(9, 4)),
    )
    target, scale = sj.targets.cauchy_regression(design, y), np.exp(x[:, 3:])
    expected = stats.cauchy.logpdf(y, x[:, :1] + x[:, 1:3] @ design.T, scale).sum(1)
    expected += stats.gamma.logpdf(scale[:, 0], 0.1, scale=10) + x[:, 3]
    assert np.ptp(jax.vmap(target.logdensity)(x) - expected) < 1e-9
    assert sj.targets.cauchy_regression().dimension == 11
    with pytest.raises(ValueError, match="no exact sampler"):
        target.sample(key, 1)
