import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import stereojax as sj
from benchmarks.paper.common import student_t_draws
from tests.helpers import MAX_Z, layered


def test_an_autoregression_has_its_known_acf_esjd_and_ess():
    noise = np.random.default_rng(0).normal(size=(8, 5000, 2))
    draws = {"x": signal.lfilter([0.6], [1, -0.8], noise, axis=1)}
    tolerance = MAX_Z * np.sqrt(1.64 / 0.36 / 40_000)  # Bartlett's formula, at its largest
    acf = sj.diagnostics.autocorrelation(draws, 5)["x"]
    np.testing.assert_allclose(acf[:, 1], 0.8 ** np.arange(6), atol=tolerance)
    np.testing.assert_allclose(sj.diagnostics.esjd(draws), 2 * 2 * 0.2, atol=tolerance)
    np.testing.assert_allclose(sj.diagnostics.summary(draws)["ess_bulk"], 40_000 / 9, rtol=0.2)


def test_latitudes_of_a_matched_t_are_beta():
    draws = 3 * student_t_draws(0, (4000, 6), 6).reshape(4, 1000, 6)
    heights = sj.diagnostics.latitude(draws, sj.Projection(scale=3.0))
    assert stats.kstest((1 + heights.ravel()) / 2, stats.beta(3, 3).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("target", "projection", "index", "bounded", "suits_sbps"),
    [
        (sj.targets.gaussian(10), None, np.inf, True, True),
        (sj.targets.student_t(10, 10), None, 10, True, True),
        (sj.targets.student_t(10, 9.7), None, 9.7, False, True),
        (sj.targets.student_t(10, 2), None, 2, False, False),
        (
            sj.targets.student_t(10, 2),
            sj.Projection(radial=sj.Radial([0, 1], [2, 5.1])),
            2,
            True,
            True,
        ),
        (sj.targets.product_t(10, 1), None, 1, False, False),
        (sj.targets.product_t(10, 1), layered(10), 1, True, True),
    ],
)
def test_tails(target, projection, index, bounded, suits_sbps):
    report = sj.diagnostics.tails(target.logdensity, student_t_draws(0, (50, 10))[None], projection)
    np.testing.assert_allclose(report.index, index, rtol=1e-3)
    assert (report.is_bounded, report.suits_sbps) == (bounded, suits_sbps)


def test_a_ray_that_climbs_out_of_a_trough_is_not_an_improper_tail():
    def normal_model(x):
        return -400 * x[1] - 200 * (1 + x[0] ** 2) * jnp.exp(-2 * x[1])

    # Far out, the noise scale overtakes the mean on rays that are nearly along the mean's axis.
    draws = np.array([[[0.05, 3e-5], [-0.05, -3e-5]]])
    assert sj.diagnostics.tails(normal_model, draws).index > 100
