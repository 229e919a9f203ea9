"""Fits to exact draws, judged by how uniform fresh exact draws are on the sphere."""

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.paper.common import student_t_draws
from stereojax.adaptation.budget import Budget
from stereojax.adaptation.problem import Request, make_problem
from stereojax.adaptation.refit import Material, first_selection, with_selected
from stereojax.adaptation.selection import improved, pruned
from stereojax.adaptation.state import first_state
from stereojax.adaptation.window import Window
from stereojax.core.blas import host_numerics
from stereojax.density.cloud import Cloud
from stereojax.engine.programs import Chains
from stereojax.fitting.marginal import MarginalLearner
from stereojax.geometry.scale import DenseScale, DiagonalScale, LowRankScale
from stereojax.geometry.switch import settle
from stereojax.numerics.affine import fit_affine
from stereojax.probe.safe_radius import Tails
from stereojax.probe.tails import Tail


def fitted(draws, logdensity, scores, tail_index=np.inf, walls=False, density=None):
    """The projection from half of the draws, the others' log density on it, and the fit."""
    layers = ["affine", "radial", "marginal"] + ["conditional"] * bool(density)
    request = Request(
        key=jax.random.key(0),
        logdensity=density or (lambda x: x.sum()),
        position=draws[0],
        layers=layers,
    )
    problem = make_problem(request)
    state = first_state(problem, Chains(draws[:16], logdensity[:16]))
    tails = Tails(Tail(*np.array([tail_index, np.inf])))
    state = state._replace(tails=tails, budget=Budget(work=1e12))  # so that no fit costs too much
    count, parts = len(draws) // 2, (draws, logdensity, 0 * draws if scores is None else scores)
    clouds = [
        Cloud(*(part[rows] for part in parts), np.bool_(scores is not None))
        for rows in (slice(count // 4, count), slice(count // 4))
    ]
    window = Window(*clouds, walls, False, state.scales, state.notes.was_moved, state.chains)
    with host_numerics():
        for _ in range(2 if density else 1):
            material = Material.of(problem, state, window)
            found = improved(material, first_selection(material, state), is_final=True)
            state = with_selected(state, pruned(material, found))
    projection = settle(state.fit.projection)
    fresh = logdensity[count:] + projection._image(projection._preimage(draws[count:])).log_jacobian
    return projection, fresh, state.fit


def elliptical(root, df, count=3200):
    d = len(root)
    y = student_t_draws(0, (count, d), df)
    squares = np.sum(y**2, axis=1)
    scores = -((df + d) / (df + squares))[:, None] * y @ np.linalg.inv(root)
    return 100 + y @ root.T, -(df + d) / 2 * np.log1p(squares / df), scores


def test_a_cauchy_becomes_uniform_with_the_radial_layer_alone():
    projection, fresh, _ = fitted(
        *elliptical(np.diag(np.geomspace(1e-4, 1e4, 50)), 1), tail_index=1
    )
    assert stats.iqr(fresh) < 0.3
    assert isinstance(projection.scale, DiagonalScale) and projection.marginal is None
    assert projection.radial.slopes[-1] >= 50


@pytest.mark.parametrize("with_scores", [True, False])
def test_a_rotated_t_with_a_condition_number_of_1e12(with_scores):
    root = stats.ortho_group.rvs(10, random_state=0) * np.geomspace(1e-3, 1e3, 10)
    draws, logdensity, scores = elliptical(root, 3)
    projection, fresh, _ = fitted(draws, logdensity, scores if with_scores else None, 3)
    assert isinstance(projection.scale, DenseScale) and projection.marginal is None
    assert stats.iqr(fresh) < (0.3 if with_scores else 0.7)


def test_a_dense_fit_to_few_draws_does_not_take_their_noise_for_correlation():
    """Alone, n draws in d dimensions show stretches from 1 - sqrt(d / n) to 1 + sqrt(d / n)."""
    draws = np.random.default_rng(0).normal(size=(400, 100))
    cloud = Cloud(draws, draws[:, 0], 0 * draws, np.False_)
    with host_numerics():
        scale = fit_affine("dense", cloud, True)[1]
    stretches = np.log(np.linalg.svd(scale.matrix, compute_uv=False))
    # What is left is the error of an axis from 100 draws, and of a coordinate from 400.
    assert stretches.std() < 1.3 * np.hypot(200**-0.5, 800**-0.5)
    assert np.allclose(scale.matrix @ scale.inverse, np.eye(100), atol=1e-9)
    assert np.isclose(scale.log_determinant, stretches.sum())


def test_a_few_long_directions_in_many_dimensions():
    basis = stats.ortho_group.rvs(300, random_state=0)[:, :3]
    root = np.geomspace(0.1, 10, 300)[:, None] * (np.eye(300) + 19 * basis @ basis.T)
    projection, fresh, _ = fitted(*elliptical(root, 1e6, 1600))
    assert isinstance(projection.scale, LowRankScale)
    assert stats.iqr(fresh) < 0.7


def test_a_product_of_cauchys_gets_the_marginal_layer():
    x = np.random.default_rng(0).standard_cauchy((3200, 10))
    projection, fresh, _ = fitted(x, -np.log1p(x**2).sum(axis=1), -2 * x / (1 + x**2))
    assert np.all(projection.marginal.left_tail > 1) and np.all(projection.marginal.right_tail > 1)
    assert stats.iqr(fresh) < 0.5


@pytest.mark.parametrize(
    ("price", "shape", "is_kept"), [(0, 10, True), (1e6, 10, False), (1e6, 0.3, True)]
)
def test_a_slow_layer_stays_only_if_the_fit_is_rough_without_it(monkeypatch, price, shape, is_kept):
    monkeypatch.setattr(MarginalLearner, "pass_price", lambda *_: price)
    x = stats.loggamma(shape).rvs((3200, 20), random_state=0)
    projection, _, _ = fitted(x, np.sum(shape * x - np.exp(x), axis=1), shape - np.exp(x))
    assert (projection.marginal is not None) == is_kept


def test_scores_are_dropped_where_a_wall_makes_them_mislead():
    x = stats.truncnorm(0, [[1e-3, 10]]).rvs((3200, 2), random_state=0)
    projection, _, fit = fitted(x, -np.sum(x**2, axis=1) / 2, -x, walls=True)
    assert not fit.uses_scores
    assert 3e-4 < stats.iqr(projection._image(projection._preimage(x)).x[:, 0]) < 1e-3
    assert np.abs(projection._preimage(x)).mean(axis=0).min() > 0.2


def test_a_round_target_gets_its_radial_layer_without_sampling_noise():
    # Sample quantiles of these 1200 draws would leave a variance of about 7 / 1200.
    _, fresh, _ = fitted(*elliptical(np.eye(50), 1e6))
    assert np.var(fresh) < 0.003


def test_a_wall_is_not_taken_for_roundness():
    x = np.random.default_rng(0).uniform(-1, 1, (3200, 10))
    projection, _, _ = fitted(x, np.zeros(len(x)), None, walls=True)
    northern = projection._preimage(x[1600:])[:, -1] > 0
    assert abs(northern.mean() - 0.5) < 4.5 * np.sqrt(0.25 / 1200 + 0.25 / 1600)


def fitted_with_probes(logdensity, x):
    values, scores = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(logdensity)))(x))
    return fitted(x, values, scores, density=logdensity)


def test_three_levels_are_found_with_each_childs_own_parent():
    """A log scale, 6 means under it, and 5 effects around each mean under a second log scale."""
    school, w = np.repeat(np.arange(6), 5), np.random.default_rng(0).normal(size=(3200, 38))
    means = np.exp(w[:, :1]) * w[:, 2:8]
    x = np.hstack([w[:, :2], means, means[:, school] + np.exp(w[:, 1:2] - 1) * w[:, 8:]])

    def logdensity(x):
        upper, lower = x[2:8] / np.e ** x[0], (x[8:] - x[2:8][school]) / np.e ** (x[1] - 1)
        return -(x[:2] @ x[:2] + upper @ upper + lower @ lower) / 2 - 6 * x[0] - 30 * x[1]

    projection, fresh, _ = fitted_with_probes(logdensity, x)
    (layer,) = projection.layers
    assert layer.depth == 2 and np.flatnonzero(~layer.is_child).tolist() == [0, 1]
    assert np.var(fresh) < 0.05


def test_a_heavy_tail_is_not_taken_for_a_hierarchy():
    x = student_t_draws(0, (3200, 10), 3)
    projection, _, _ = fitted_with_probes(lambda x: -6.5 * jax.numpy.log1p(x @ x / 3), x)
    assert projection.layers == ()


@pytest.mark.parametrize("dimension", [3, 10])
def test_a_shells_centre_has_no_sampling_noise(dimension):
    """Its scores point both ways. The draws alone would place it to about 0.06."""
    generator = np.random.default_rng(0)
    outward = generator.normal(size=(400, dimension))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    gaps = generator.normal(0, 0.1, (400, 1))
    cloud = Cloud(5 + (2 + gaps) * outward, -50 * gaps[:, 0] ** 2, -100 * gaps * outward, True)
    loc, scale = fit_affine("auto", cloud, False)
    np.testing.assert_allclose(loc, 5, atol=0.005)
    np.testing.assert_allclose(scale.diagonal, scale.diagonal[0], rtol=0.01)
