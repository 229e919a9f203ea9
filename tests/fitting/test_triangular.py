"""The hubs' map, fitted to laws whose own triangular map is known."""

import numpy as np
import pytest
from scipy import stats

from stereojax.fitting.field.triangular import gaussian, improved

SKEWED = stats.loggamma(2)  # like the log of a scale


def bent(normals):
    """Draws and their log density. The first sets the centre and the scale of the second."""
    first = SKEWED.ppf(stats.norm.cdf(normals[:, 0]))
    centre, scale = np.logaddexp(0, 2 * first), 1 + np.tanh(first) / 2
    logs = SKEWED.logpdf(first) + stats.norm.logpdf(normals[:, 1]) - np.log(scale)
    return np.c_[first, centre + scale * normals[:, 1]], logs


def roughness(fit, x, logs):
    w = fit.preimage(x)
    return np.var(logs + fit.expand(w)[1] + np.sum(w**2, axis=1) / 2)


@pytest.mark.parametrize("doubtful", [0, 0.2])
def test_values_show_skew_and_dependence_and_doubtful_ones_do_not_mislead(doubtful):
    generator = np.random.default_rng(0)
    x, logs = bent(1.4 * generator.normal(size=(400, 2)))
    low = logs - 20 * (generator.random(400) < doubtful)
    draws, fit = bent(generator.normal(size=(2000, 2))), gaussian(x)
    assert roughness(gaussian(draws[0]), *draws) > 0.2
    for _ in range(3):
        fit, _ = improved(fit, x, low, logs, depth=12)
    assert roughness(fit, *draws) < 0.01


@pytest.mark.parametrize("count", [1, 3, 12])
def test_a_fitted_map_is_inverted_far_beyond_its_knots(count):
    generator = np.random.default_rng(count)
    x = SKEWED.rvs((300, count), random_state=generator)
    logs = SKEWED.logpdf(x).sum(axis=1)
    fit, _ = improved(gaussian(x), x, logs, logs, depth=20)
    w = generator.normal(0, 5, (50, count))
    np.testing.assert_allclose(fit.preimage(fit.expand(w)[0]), w, atol=1e-7)
