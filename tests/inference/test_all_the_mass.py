"""Mass that no climb from the start leads to: slabs, funnels, small basins and far modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stereojax as sj
from stereojax.adaptation.problem import Request, make_problem
from stereojax.modes.queue import Search, Status
from stereojax.modes.weighing import is_negligible
from stereojax.numerics.newton import newton_step
from stereojax.probe.gaussian import Gaussian
from stereojax.probe.landscape import LocalMaximum
from tests.helpers import MAX_Z, is_uniform, quietly


def assert_share(result, flags, right):
    error = max(result.modes.errors.max(), (right * (1 - right) / flags.size) ** 0.5)
    assert not result.warnings and abs(flags.mean() - right) < MAX_Z * error


def mixed(weight, first, second):
    return jnp.logaddexp(np.log1p(-weight) + first, np.log(weight) + second)


@pytest.mark.parametrize(
    ("dimension", "count", "ratio"),
    [
        (3, 3, 100),
        (10, 3, 60),
        pytest.param(8, 1, 1000, marks=pytest.mark.slow),
        pytest.param(100, 100, 2, marks=pytest.mark.slow),
    ],
)
def test_a_slab_in_some_directions_is_sampled(key, dimension, count, ratio):
    turn = stats.ortho_group.rvs(dimension, random_state=0)

    def logdensity(x):
        some, rest = jnp.split(x @ turn, [count])
        return (
            mixed(0.2, *(norm.logpdf(some, 0, s).sum() for s in (1, ratio)))
            + norm.logpdf(rest).sum()
        )

    result = sj.sample(key, logdensity, np.zeros(dimension))
    radii, law = np.linalg.norm((result.draws @ turn)[..., :count], axis=-1), stats.chi(count)
    assert len(result.modes) == 2 and is_uniform(
        0.8 * law.cdf(radii) + 0.2 * law.cdf(radii / ratio)
    )
    found = sj.evidence(key, result)
    assert abs(found.log_evidence) < MAX_Z * found.error + 1e-4


@pytest.mark.slow
def test_a_slab_round_heavy_tails_whose_curvature_says_little(key):
    def logdensity(x):
        return mixed(0.4, *(jax.scipy.stats.t.logpdf(x, 2, 0, s).sum() for s in (1, 15)))

    result = sj.sample(key, logdensity, np.zeros(24))
    assert_share(result, np.median(np.abs(result.draws), axis=-1) > 3.2, 0.4)


def test_a_maximum_ten_spreads_away_is_another_though_a_gaussians_bulk_reaches_it():
    def logdensity(x):
        return jnp.logaddexp(-x @ x / 2, -jnp.sum((x - points[1]) ** 2) / 2)

    points = np.outer([1, 10], np.eye(50)[0])
    landscape = make_problem(Request(key=0, logdensity=logdensity, position=points[0])).landscape(0)
    maximum = landscape.maximum(points[0], np.ones(50))
    assert landscape.is_within(maximum, points).all()
    assert landscape.belong_to(maximum, points).tolist() == [True, False]


def test_a_maximum_on_a_second_ring_is_not_dropped_for_how_its_gaussian_settled():
    def maximum(logdensity, log_mass, is_settled):
        gaussian = Gaussian(np.zeros(20), np.eye(20), 0.0, is_settled)
        return LocalMaximum(gaussian, logdensity, log_mass)

    search = Search().with_maxima(Status.WAITING, [maximum(-17.8, -36, False)])
    assert not is_negligible(search, maximum(-17.2, -52, True))
    assert is_negligible(search, maximum(-33, -52, True))


def test_newtons_step_survives_an_eigensolver_that_fails(monkeypatch):
    def failing(matrix):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "eigh", failing)
    step = newton_step(np.array([8.0, 1]), np.diag([4.0, 1]), np.eye(2), lambda p: p**-0.5)
    np.testing.assert_allclose(step.move @ step.axes, [2, 1])


def test_a_spike_at_the_given_position_is_kept_though_the_starts_scatter_off_it(key):
    def logdensity(x):
        return mixed(0.4, norm.logpdf(x, 0, 0.1).sum(), norm.logpdf(x, 3, 10).sum())

    result = sj.sample(key, logdensity, np.zeros(5))
    assert_share(result, np.linalg.norm(result.draws, axis=-1) > 1, 0.4)


@pytest.mark.parametrize("starts_there", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_mode_that_is_a_funnel(key, starts_there):
    centre = np.r_[0, np.full(9, 20.0)]

    def logdensity(x):
        z = x - centre
        funnel = norm.logpdf(z[0], 0, 3) + norm.logpdf(z[1:], 0, jnp.exp(z[0] / 2)).sum()
        return mixed(0.68, norm.logpdf(x).sum(), funnel)

    starts = np.random.default_rng(0).normal(0, 0.5, (16, 10))
    starts[8:] = centre if starts_there else starts[8:]
    result = sj.sample(key, logdensity, initial_positions=starts.astype(np.float32))
    assert_share(result, np.linalg.norm(result.draws, axis=-1) > 9, 0.68)


@pytest.mark.slow
def test_a_broad_low_mode_is_not_lost_when_the_field_layer_moves_its_chains(key):
    def logdensity(x):
        hub = mixed(0.1, norm.logpdf(x[1], 0, 1e-3), norm.logpdf(x[1], 3000, 500))
        steps = norm.logpdf(jnp.diff(x[2:], prepend=0), 0, jnp.exp(x[0] + jnp.tanh(x[1]) / 10))
        return hub + norm.logpdf(x[0], 0, 0.7) + steps.sum()

    starts = np.random.default_rng(0).normal(0, 0.3, (16, 302))
    starts[:, 1] = np.repeat([0, 3000], [12, 4])
    result = quietly(key, logdensity, initial_positions=starts.astype(np.float32))
    is_there = result.draws[..., 1] > 1
    assert is_there.any()
    if not result.warnings:
        assert_share(result, is_there, 0.1)


@pytest.mark.parametrize("dimension", [2, 20])
def test_a_small_basin_is_found_and_the_least_one_is_stated(key, dimension):
    centre, sizes = np.full(dimension, 4.0), (0.5, {2: 0.01, 20: 0.22}[dimension])

    def terms(x, xp=stats):
        return [
            xp.norm.logpdf(x, side * centre, s).sum(-1)
            for side, s in zip((1, -1), sizes, strict=True)
        ]

    basin = np.less(*terms(np.random.default_rng(0).uniform(-10, 10, (400_000, dimension)))).mean()
    assert 1e-4 < basin < 1e-3
    result = sj.sample(
        key, lambda x: mixed(0.5, *terms(x, jax.scipy.stats)), centre, bounds=(-10, 10)
    )
    assert_share(result, result.draws[..., 0] < 0, 0.5)
    assert 0 < result.modes.least_basin < basin
    assert f"under {100 * result.modes.least_basin:.2g}% of the region" in str(result)


def test_with_no_search_any_mode_could_have_been_missed(key):
    result = sj.sample(key, lambda x: -x @ x, np.zeros(2), search=0)
    assert result.modes.least_basin == 1 and "Any other mode could have been missed" in str(result)


def roots(x):
    return -((x[:, 0] / 10) ** 2) / 2 - ((4 - (x[:, 0] - 3) ** 2) / 0.2) ** 2 / 2


def test_a_black_box_is_searched_far_beyond_its_draws(key):
    density = np.exp(roots(grid := np.linspace(-2, 8, 20_001)[:, None]))
    result = sj.sample(key, sj.black_box(roots, batched=True), np.zeros(1))
    assert_share(result, result.draws > 3, density[grid[:, 0] > 3].sum() / density.sum())


def test_one_that_raises_far_out_is_searched_nearer_and_the_result_says_so(key):
    def logdensity(x):
        if np.abs(x).max() > 2.5:
            raise ArithmeticError("the solver gave up")
        return -np.sum((x / 0.05) ** 2, axis=1) / 2

    result = sj.sample(key, sj.black_box(logdensity, batched=True), np.zeros(2))
    assert not result.warnings and is_uniform(stats.norm(0, 0.05).cdf(result.draws))
    assert "raised an error farther out" in result.modes.search


def test_modes_that_one_sphere_could_serve_are_each_reported(key):
    def logdensity(x):  # the valley is 4 nats deep, which the chains cross in warm-up
        return mixed(0.4, norm.logpdf(x[0]), norm.logpdf(x[0], 6.2)) + norm.logpdf(x[1])

    result = sj.sample(key, logdensity, initial_positions=np.zeros((16, 2)))
    np.testing.assert_allclose(result.modes.locations[:, 0], [0, 6.2], atol=0.3)
    assert_share(result, result.draws[..., 0] > 3.1, 0.4)


@pytest.mark.parametrize(("dimension", "df"), [(26, 1.4), (64, 4.6)])
def test_a_heavy_tail_is_no_slab_and_its_peak_no_spike(key, dimension, df):
    turn = stats.ortho_group.rvs(dimension, random_state=0)
    cov = turn * np.geomspace(1, 6, dimension) @ turn.T
    result = sj.sample(
        key, sj.targets.student_t(dimension, df, cov=cov).logdensity, np.zeros(dimension)
    )
    assert len(result.modes) == 1 and result.modes.is_complete
