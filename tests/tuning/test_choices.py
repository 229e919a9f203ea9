"""The parts with which warm-up chooses a sphere, a kernel and a compiler's options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from benchmarks import cases, yardstick
from stereojax._density import FlatDensity
from stereojax._position import Layout
from stereojax.engine.cpu_options import known
from stereojax.engine.workload import workload
from stereojax.tuning import efficiency
from stereojax.tuning.moves import HAMILTONIAN, SLICE
from stereojax.tuning.widen import widen
from tests.helpers import assert_same, layered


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
        return workload(density, jax.ShapeDtypeStruct((2,), float))

    def looping(x):
        return jax.lax.scan(lambda total, _: (total + x[0], None), 0.0, length=5000)[0]

    assert of(lambda x: -x @ x) < 0.1
    assert of(lambda x: -jnp.sum((np.arange(5000) - x[0]) ** 2)) > 4 and of(looping) > 4
    assert of(lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), float), x)) == 100


def test_a_dear_density_favours_the_kernel_without_gradients():
    def slice_over_hmc(cost):
        row = efficiency.Measured(*np.array([0.5, 1, 0]))
        first, second = (efficiency.merit(m, row, cost) for m in (SLICE, HAMILTONIAN))
        return first / second

    assert slice_over_hmc(0) == pytest.approx(1) and slice_over_hmc(100) > 2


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
