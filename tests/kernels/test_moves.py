"""What the kernels' noise and options are for."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from stereojax.kernels.base import noise
from tests.helpers import MAX_Z, mean_error, start


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_noise_has_its_laws(key, dtype):
    normals, uniforms = map(np.asarray, noise(key, jnp.zeros(200_001, dtype), 200_001))
    assert normals.dtype == uniforms.dtype == dtype and 0 < uniforms.min() < uniforms.max() < 1
    assert stats.kstest(normals, "norm").pvalue > 1e-4
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-4
    assert mean_error(normals**4, 3) < MAX_Z and mean_error(normals * uniforms, 0) < MAX_Z


@pytest.mark.parametrize(("tries", "expected"), [(0, 0.5), (1, 0)])
def test_uniform_tries_give_independent_draws_on_a_flat_sphere(key, tries, expected):
    """A uniform turn keeps E cos² = 1/2 of the squared overlap; a fresh point keeps none."""
    d = 30
    target = sj.targets.student_t(d, d)
    kernel = sj.sss(target.logdensity, uniform_tries=tries)
    before = start(key, kernel, target.sample(key, 2000))
    after, trace = sj.run(key, kernel, before, 1)
    overlap = np.sum(before.point * after.point, axis=1) ** 2
    assert np.all(trace.info.num_evaluations == 1)
    assert mean_error(overlap, expected or 1 / (d + 1)) < MAX_Z


def test_limited_kicks_bring_hmc_home_from_a_light_tail(key):
    def radii(**options):
        kernel = sj.shmc(sj.targets.gaussian(20).logdensity, 0.15, 2, **options)
        states, _ = sj.run(key, kernel, start(key, kernel, np.full((32, 20), 100.0)), 1, 20)
        return np.linalg.norm(states.position, axis=1)

    assert radii(max_kick=3).max() < stats.chi(20).isf(1e-6) < np.median(radii())


def test_limited_bends_let_hmc_move_deep_in_a_neck_for_the_same_evaluations(key):
    def accepted(**options):
        kernel = sj.shmc(sj.targets.funnel(10).logdensity, 0.002, 8, radius=100.0, **options)
        x = np.exp(-5) * np.random.default_rng(0).normal(size=(256, 10))
        x[:, 0] = -10
        info = sj.run(key, kernel, start(key, kernel, x), 1)[1].info
        assert np.all(info.num_evaluations == 8)
        return info.acceptance_rate.mean()

    assert accepted(max_kick=2.7, max_bend=4) > 0.3 and accepted(max_kick=2.7) < 0.01
