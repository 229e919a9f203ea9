"""Each formula against simulation. A limit is allowed its error at the finite d used here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import stereojax as sj
from benchmarks.paper.common import student_t_draws, unit_t
from stereojax import theory
from stereojax.kernels.sps import propose
from tests.helpers import MAX_Z, mean_error, start

D, FISHER = 1000, theory.student_t_fisher_information(10)
FINITE_D = 0.03


def simulate(ell, mean=0.0, sd=1.0, ratio=1.0, sampler=sj.sps):
    """The acceptance probability and the jumps of one step from exact draws."""
    standard, exact = unit_t(D, 10, 0, 4000)
    logdensity = jax.tree_util.Partial(shifted, standard, np.float64(mean), np.float64(sd))
    size, exact = np.sqrt(sd**2 + mean**2), mean + sd * exact
    if np.isinf(ratio):
        kernel = sj.rwm(logdensity, ell * size / np.sqrt(D))
    else:
        kernel = sampler(
            logdensity, theory.step_size_from_ell(ell, D, ratio), size * np.sqrt(ratio * D)
        )
    _, trace = sj.run(jax.random.key(1), kernel, start(jax.random.key(0), kernel, exact), 1)
    return np.asarray(trace.info.acceptance_rate[:, 0]), np.sum(
        (np.asarray(trace.draws)[:, 0] - exact) ** 2, 1
    )


def shifted(standard, mean, sd, x):
    return standard((x - mean) / sd)


@pytest.mark.parametrize(("mean", "sd", "ratio"), [(0, 1, 1), (1, 2, 1), (0, 1, 3), (0, 1, np.inf)])
def test_acceptance_and_esjd_at_the_optimum(mean, sd, ratio):
    target = FISHER / sd**2, mean, sd, ratio
    ell = theory.optimal_ell(*target)
    for scaled in (ell / 3, ell):
        rates, jumps = simulate(scaled, mean, sd, ratio)
        assert mean_error(rates, theory.acceptance(scaled, *target), FINITE_D) < MAX_Z
        assert mean_error(jumps / theory.esjd(scaled, *target), 1, 3 * FINITE_D) < MAX_Z
    best = optimize.minimize_scalar(lambda ell: -theory.esjd(ell, *target), bounds=(0.1, 20))
    np.testing.assert_allclose(ell, best.x, rtol=1e-4)
    np.testing.assert_allclose(theory.esjd_at_acceptance(0.2338, *target), -best.fun, rtol=1e-4)


def test_efficiency_ratio_against_both_samplers():
    best = [simulate(theory.optimal_ell(FISHER, 1, 1, r), 1, 1, r)[1] for r in (2, np.inf)]
    expected = 1 / (1 - 8 / 9 * 0.5 / FISHER)
    np.testing.assert_allclose(theory.efficiency_ratio(FISHER, 1, 1, 2), expected)
    error = np.hypot(*(stats.sem(jumps) / jumps.mean() for jumps in best))
    assert abs(best[0].mean() / best[1].mean() / expected - 1) < MAX_Z * error


def test_diffusion_speed_is_the_quadratic_variation_of_rsps():
    jumps = simulate(3.0, sampler=sj.rsps)[1]
    assert mean_error(jumps / theory.diffusion_speed(3.0, FISHER), 1, FINITE_D) < MAX_Z


def test_ell_and_step_size_are_inverse():
    h = theory.optimal_step_size(400, FISHER, radius_ratio=2)
    np.testing.assert_allclose(
        theory.ell_from_step_size(h, 400, 2), theory.optimal_ell(FISHER, 0, 1, 2)
    )
    assert theory.optimal_step_size(100, 1.0) == np.inf


@pytest.mark.parametrize(("df", "expected"), [(3, 2), (5, 1.25), (10, 1.0577), (20, 1.0145)])
def test_fisher_information(df, expected):
    found = theory.fisher_information(lambda x: -(df + 1) / 2 * jnp.log1p(x**2 / (df - 2)))
    np.testing.assert_allclose(
        [found, theory.student_t_fisher_information(df)], expected, atol=1e-4
    )
    x = unit_t(1, df, 0, 100_000)[1][:, 0]
    assert mean_error(((df + 1) * x / (df - 2 + x**2)) ** 2, found) < MAX_Z


@pytest.mark.parametrize("k", [0.1, 1, np.inf])
def test_g_is_the_potential_that_the_kernel_sees(key, k):
    target = sj.targets.gaussian(10) if np.isinf(k) else sj.targets.student_t(10, 10 * k)
    states = start(key, sj.sps(target.logdensity, 1.0), student_t_draws(0, (20, 10), 3))
    assert np.ptp(states.point_logdensity + 10 * theory.g(k, states.point[:, -1])) < 1e-9


@pytest.mark.parametrize(
    ("form", "z", "tolerance"),
    [
        ("exact", 0.6, 1e-12),
        ("general", 0.6, 0.005),
        ("transient", 0.9999, 0.04),
        ("stationary", 0.05, 0.01),
    ],
)
def test_proposed_latitude_against_the_kernels_proposal(form, z, tolerance):
    point, normals = np.r_[np.sqrt(1 - z**2), np.zeros(99), z], student_t_draws(0, (500, 101))
    proposed = jax.vmap(propose, (None, 0, None))(point, normals, 0.1)[:, -1]
    northward = normals[:, -1] * point[0] - normals[:, 0] * z
    found = theory.proposed_latitude(z, 0.1, 100, northward, np.sum(normals[:, 1:-1] ** 2, 1), form)
    assert np.mean(np.abs(found - proposed)) < tolerance


def test_bad_arguments():
    with pytest.raises(ValueError, match="df must exceed 2"):
        theory.student_t_fisher_information(2)
    with pytest.raises(ValueError, match="fisher must be at least"):
        theory.acceptance(1, 0.5)
