"""The parts with which warm-up chooses a sphere, a kernel and a compiler's options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from benchmarks import cases, yardstick
from stereojax.adaptation.prices import Prices
from stereojax.adaptation.tuning import efficiency
from stereojax.core.position import Layout
from stereojax.density.flat import FlatDensity
from stereojax.density.workload import Workload, workload
from stereojax.engine.cpu_options import known
from stereojax.geometry.widen import widen
from tests.helpers import assert_same, flowing, layered


def test_widening_moves_the_equator_out_and_keeps_the_last_slope():
    fitted, equator = layered(3).replace(marginal=None), np.array([0.6, 0.8, 0, 0])
    fitted = fitted.replace(radial=sj.Radial([-0.5, 0, 1, 2], [2, 3, 4, 5]))
    wide = widen(fitted, np.float64(6))
    np.testing.assert_allclose(
        wide.forward(equator) - fitted.loc, 6 * (fitted.forward(equator) - fitted.loc)
    )
    assert wide.radial.slopes.tolist() == [1, 1, 1, 5]
    assert_same(widen(fitted, np.float64(1)), fitted)


@pytest.mark.slow
def test_a_banana_that_no_layer_straightens_gets_the_wide_sphere(key):
    case = cases.load("banana_10")
    result = sj.sample(
        key, case.logdensity, np.zeros(10), num_draws=3000, layers=("affine", "radial", "marginal")
    )
    score = yardstick.score(case, result.draws)
    assert result.method == "shmc" and "as wide" in result.reason
    assert score.is_right and score.ess > 1000
    assert np.median(sj.diagnostics.latitude(result.draws, result.projection)) < -0.9


def test_the_workload_counts_data_loops_and_callbacks():
    def of(logdensity):
        density = FlatDensity(jax.tree_util.Partial(logdensity), Layout.of(np.zeros(2)))
        return workload(density, jax.ShapeDtypeStruct((2,), float)).work

    def looping(x):
        return jax.lax.scan(lambda total, _: (total + x[0], None), 0.0, length=5000)[0]

    assert of(lambda x: -x @ x) < 10
    assert of(lambda x: -jnp.sum((np.arange(5000) - x[0]) ** 2)) > 500 and of(looping) > 500
    assert of(lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), float), x)) >= 1e5


def test_a_costly_density_favours_the_kernel_without_gradients_and_any_layer():
    def ratios(work):
        prices, plain = Prices(Workload(work, 1, 1), 3), sj.Projection()
        costlier = (
            prices.evaluation(plain, True),
            prices.evaluation(plain.replace(layers=[flowing(3)])),
        )
        return np.array(costlier) / prices.evaluation(plain)

    assert ratios(0)[0] < 1 and ratios(0)[1] > 2
    assert ratios(1e7) == pytest.approx([2, 1], rel=0.01)


def test_the_slice_samplers_stays_are_predicted_from_any_kernels_draws():
    def stay(logs):
        x = np.random.default_rng(0).normal(size=(*logs.shape, 3))
        plain = sj.Projection()
        on_sphere = plain._image(plain._preimage(x)).log_jacobian
        return efficiency.slice_stay(plain, sj.Trace(x, logs - on_sphere, None))

    flat, spiked = np.zeros((10, 100)), np.zeros((10, 100))
    spiked[0, :10] = 3  # a tenth of the top tenth is e³ times as dense
    assert stay(flat + 7) == pytest.approx(1)
    assert stay(spiked) == pytest.approx(0.9 + 0.1 * np.exp(3), rel=0.02)


def test_a_direction_that_the_sphere_misses_gets_a_longer_trajectory(key):
    def logdensity(x):  # the sum of the coordinates is 12 times as wide as any difference
        return -(x @ x - (1 - 1 / 144) * x.sum() ** 2 / len(x)) / 2

    options = {"scale": "scalar", "layers": ("affine",)}
    result = sj.sample(key, logdensity, np.zeros(200), "shmc", **options)
    sums = result.draws.sum(axis=2, keepdims=True) / (12 * 200**0.5)
    score = yardstick.score(cases.independent(None, 1, stats.norm()), sums)
    # A quarter circle moves the sum by π / 2 of its 12, for an ESS of 16,000 (π / 48)² = 70.
    assert score.is_right and score.ess > 400


def test_an_unknown_compiler_option_is_dropped():
    level = {"xla_backend_optimization_level": 2}
    assert known(level | {"xla_no_such_option": 1}) == level
