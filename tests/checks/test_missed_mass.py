"""Mass that the draws lack. Each run is right, or its warning says where the mass is."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stereojax as sj
from stereojax.adaptation.problem import Request, make_problem
from stereojax.adaptation.stragglers import find_stragglers
from stereojax.checks.finding import Kind
from stereojax.checks.missed_bent_tails import missed_bent_tails
from stereojax.checks.missed_heavy_tails import missed_heavy_tails
from stereojax.checks.missed_modes import missed_modes
from stereojax.checks.missed_ridges import missed_ridges
from stereojax.checks.missed_tails import is_entered, missed_tails
from stereojax.checks.subsample import Subsample
from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.fitting import radial
from stereojax.probe.gaussian import Gaussian, fit_gaussian
from stereojax.probe.mass import importance_sampling
from tests.helpers import is_uniform, quietly

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
THIN = np.repeat([0.5, 0.005], 10)


def thin_and_round(x, log_weight=0.0):
    """The log densities of a correlated mode, which the scores make look small, and a round one."""
    thin = norm.logpdf((x - 2) @ ROTATION, 0, THIN).sum(-1) + np.log(0.9) + log_weight
    return thin, norm.logpdf(x).sum(-1) + np.log(0.1)


def both_modes(shape):
    x = np.random.default_rng(0).normal(size=(*shape, 20))
    x[::2] = 2 + (x[::2] * THIN) @ ROTATION.T
    return x


def evaluator(logdensity):
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(logdensity)))
    return Target.of(lambda x: jax.device_get(evaluate(x)))


def test_a_fitted_gaussian_weighs_a_correlated_mode():
    evaluate = evaluator(lambda x: thin_and_round(x)[0])
    fit = fit_gaussian(evaluate, Gaussian.around(both_modes((1,))[0], np.full(20, 0.005)))
    points, log_proposal = fit.draw(np.random.default_rng(0), 1000)
    estimate, efficiency = importance_sampling(evaluate(points)[0] - log_proposal)
    assert efficiency > 0.7 and abs(estimate - np.log(0.9)) < 4.5 * (0.43 / 1000) ** 0.5


@pytest.mark.parametrize(("dtype", "is_resolved"), [(np.float32, False), (np.float64, True)])
def test_a_maximum_that_is_thinner_than_the_rounding_is_not_weighed(dtype, is_resolved):
    centre, sizes = np.full(20, 5.0), np.r_[1e-7, np.ones(19)]  # float32 steps by 5e-7 there
    for axes in (sizes, sizes[:, None] * ROTATION):
        assert Gaussian(centre, axes, 0).is_resolved(np.dtype(dtype)) == is_resolved


@pytest.mark.parametrize(("log_weight", "is_negligible"), [(0, False), (-10, False), (-45, True)])
def test_a_chain_is_a_straggler_only_if_its_mass_is_shown_to_be_small(log_weight, is_negligible):
    evaluate, x = (
        evaluator(lambda x: jnp.logaddexp(*thin_and_round(x, log_weight))),
        both_modes((16, 40)),
    )
    logdensity, scores = evaluate(x.reshape(-1, 20))
    window = Cloud(x, logdensity.reshape(16, 40), scores.reshape(x.shape), True)
    flags = find_stragglers(window, True, evaluate)
    assert evaluate.ledger.count > 16 * 40  # only suspects are fitted
    assert flags[::2].any() == is_negligible and not flags[1::2].any()
    assert not find_stragglers(window, True, None).any()
    assert not find_stragglers(window, False, evaluate).any()


@pytest.mark.slow
def test_the_main_mode_keeps_its_chains(key):
    def run(**options):
        starts = both_modes((16,))
        return quietly(
            key, lambda x: jnp.logaddexp(*thin_and_round(x)), initial_positions=starts, **options
        )

    share = np.mean(np.greater(*thin_and_round((result := run(search=0)).draws)))
    assert "negligible" not in result.reason and share > 0.4
    assert result.warnings or abs(share - 0.9) < 4.5 * (0.09 / 400) ** 0.5
    share = np.mean(np.greater(*thin_and_round((result := run()).draws)))
    assert not result.warnings and abs(share - 0.9) < 4.5 * result.modes.errors[0]


TIMES = np.sort(np.random.default_rng(0).uniform(0, 200, 60))


def periodogram(p):
    wave = p["size"] * jnp.sin(2 * np.pi * p["frequency"] * TIMES)
    return -2 * jnp.sum((np.sin(2 * np.pi * 1.3 * TIMES) - wave) ** 2) - 50 * (p["size"] - 1) ** 2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("use_gradient", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_peak_elsewhere_in_the_box(seed, use_gradient):
    result = quietly(
        jax.random.key(seed),
        periodogram,
        initial_positions={"frequency": np.full(16, 2.0 + seed / 2), "size": np.ones(16)},
        bounds=({"frequency": 0.1}, {"frequency": 3.0}),
        use_gradient=use_gradient,
    )
    assert np.abs(result.draws["frequency"] - 1.3).max() < 0.01 and not result.warnings


@pytest.mark.parametrize(("dimension", "far", "high"), [(6, 8, 10), (1, 700, 1000)])
def test_a_mode_that_no_scattered_point_is_near(key, dimension, far, high):
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x, 1, 0.1).sum(), norm.logpdf(x, far, 0.1).sum())

    starts = np.ones((16, dimension))
    modes = sj.sample(key, logdensity, initial_positions=starts, bounds=(0, high)).modes
    np.testing.assert_allclose(np.sort(modes.locations[:, 0]), [1, far], atol=0.1)
    assert np.all(np.abs(modes.weights - 0.5) < 4.5 * modes.errors)


@pytest.mark.parametrize("dimension", [20, 100])  # in few dimensions the chains get there
def test_a_mode_ten_spreads_away_without_bounds(key, dimension):
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, 10 / dimension**0.5).sum())

    starts = np.zeros((16, dimension))
    modes = sj.sample(key, logdensity, initial_positions=starts, method="sss").modes
    assert np.all(np.abs(modes.weights - 0.5) < 4.5 * modes.errors)


def test_a_mode_that_warm_up_visited_is_weighed(key):
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, 9).sum())

    x = np.random.default_rng(0).normal(size=(4000, 3))
    problem = make_problem(Request(key=key, logdensity=logdensity, position=x[0]))
    radius, layer = radial.gaussian(stats.chi(3).median(), 3)
    normal, values = (
        sj.Projection(radius=radius, radial=layer),
        problem.target(x)[0].reshape(16, -1),
    )
    seen = Subsample(problem, x.reshape(16, -1, 3), values, 16_000, normal, lambda x: ("abc", x))
    with np.errstate(all="ignore"):
        ((kind, text),) = missed_modes(seen, x[:8] + 8)
        assert not list(missed_modes(seen, 3 * x[:8] - 3))
    assert kind == Kind.MISSED_MODE
    share = float(re.findall(r"another mode.* about (\d+)%", text)[0])
    assert abs(share - 50) < 4.5 * 25 * (0.43 / 128) ** 0.5  # at an efficiency of 0.7


def test_a_minor_peak_in_the_box_raises_nothing(key):
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x, 0.2, 1e-3), norm.logpdf(x, 0.9, 1e-3) - 9)

    draws = sj.sample(key, logdensity, 0.2, bounds=(0, 1)).draws
    assert is_uniform(stats.norm(0.2, 1e-3).cdf(draws))


def walk(p):
    steps = jnp.diff(p["level"], prepend=0.0) / p["step"]
    prior = -2 * p["step"] ** 2 - 5 * jnp.log(p["step"]) - steps @ steps / 2
    return prior - 2 * p["level"] @ p["level"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sss", "gsps"])
def test_a_neck_is_entered_or_named_by_any_kernel(method):
    steps, logs = np.arange(1, 6), np.linspace(-18, 1.5, 4000)
    spectrum = np.linalg.eigvalsh(np.minimum.outer(steps, steps))
    evidence = -np.log(np.exp(2 * logs[:, None]) * spectrum + 0.25).sum(axis=1) / 2
    below = np.exp(logs - 2 * np.exp(2 * logs) + evidence).cumsum()
    lowest = np.exp(np.interp(0.01, below / below[-1], logs))
    for seed in range(3):
        start, bounds = {"step": 0.3, "level": np.zeros(5)}, ({"step": 0}, None)
        result = quietly(jax.random.key(seed), walk, start, method=method, bounds=bounds)
        is_entered = np.mean(result.draws["step"] < lowest) > 0.002
        assert is_entered or "neck, where step is low" in " ".join(result.warnings)


@pytest.mark.parametrize(("cut", "is_whole"), [(np.inf, True), (2.0, False)])
def test_a_tail_is_measured_against_exact_draws_and_against_cut_ones(key, cut, is_whole):
    x = np.random.default_rng(0).normal(size=(5000, 10))
    x = x[x[:, 0] > -cut][:4000]
    x[:, 0] *= 3
    x[:, 1:] *= np.exp(x[:, :1] / 2)
    request = Request(key=key, logdensity=sj.targets.funnel().logdensity, position=x[0])
    problem = make_problem(request)
    logdensity = problem.target(x)[0].reshape(16, -1)
    seen = Subsample(problem, x.reshape(16, -1, 10), logdensity, 16_000, sj.Projection(), None)
    assert is_entered(seen, np.exp(-x[:, 0])) == is_whole
    assert not is_entered(seen, x[:, 0] + x[:, 1])  # which no one coordinate decides


@pytest.mark.parametrize(
    ("lost", "has_wall"), [(0, False), (0.05, True), (0.05, False), (0.2, False)]
)
def test_a_cut_tail_among_coordinates_that_no_gaussian_fits(key, lost, has_wall):
    end = stats.norm.isf(lost)

    def logdensity(x):
        return jnp.where(has_wall & (x[0] > end), -jnp.inf, -(x[0] ** 2) / 2 - jnp.abs(x[1:]).sum())

    generator = np.random.default_rng(0)
    x = generator.laplace(size=(4000, 200))
    x[:, 0] = stats.norm.isf(generator.uniform(lost, 1, 4000))
    problem = make_problem(Request(key=key, logdensity=logdensity, position=0 * x[0] - 1))
    values = problem.target(x)[0].reshape(16, -1)
    seen = Subsample(problem, x.reshape(16, -1, 200), values, 16_000, sj.Projection(), None)
    seen.heights = x[:, 0]  # as if the projection gave the upper tail too little room
    found = list(missed_tails(seen))
    assert len(found) == (lost > 0 and not has_wall)
    for _, text in found:
        share = float(re.findall(r"x\[0\] is high: at least (\S+)%", text)[0]) / 100
        assert lost / 4 < share < lost / (1 - lost)


def test_the_density_that_draws_are_moved_in_keeps_its_mass_under_bounds(key):
    request = Request(key=key, logdensity=lambda x: jnp.log(2 * x), position=0.5, bounds=(0, 1))
    problem, x = make_problem(request), np.full((1, 1, 1), 0.5, np.float32)
    seen = Subsample(problem, x, 0 * x[0], 1, sj.Projection(layers=(problem.bounds,)), None)
    w = np.linspace(-12, 12, 481)
    assert abs(np.trapezoid(np.exp(seen.unbounded_logdensity(w[:, None])), w) - 1) < 1e-3


@pytest.mark.parametrize("cut", [np.inf, 1.9])
def test_the_ends_of_a_curved_ridge_are_weighed(key, cut):
    """The projection is exact up to 1.5, and then goes straight on where the ridge bends."""

    def bend(t):
        return jnp.sign(t) * jnp.maximum(jnp.abs(t) - 1.5, 0) ** 2 * 20

    def logdensity(x):
        return -(x[0] ** 2 + (x[1] - bend(x[0])) ** 2 + x[2] ** 2) / 2

    x = np.random.default_rng(0).normal(size=(5000, 3))
    x = x[np.abs(x[:, 0]) < cut][:4000]
    x[:, 1] += bend(x[:, 0])
    problem = make_problem(Request(key=key, logdensity=logdensity, position=x[0]))
    radius, layer = radial.gaussian(stats.chi(3).median(), 3)
    normal = sj.Projection(radius=radius, radial=layer)
    values = problem.target(x)[0].reshape(16, -1)
    seen = Subsample(problem, x.reshape(16, -1, 3), values, 16_000, normal, lambda x: ("abc", x))
    with np.errstate(all="ignore"):
        found = list(missed_ridges(seen))
    assert len(found) == (cut < np.inf)
    for _, text in found:
        share = float(re.findall(r"near b = .* at least (\S+)%", text)[0]) / 100
        assert 0.5 < share / (2 * stats.norm.sf(cut)) < 1.5


@pytest.mark.parametrize("is_rotated", [False, True])
@pytest.mark.parametrize("lost", [0, 0.03])
def test_a_heavy_tail_that_only_some_directions_share(key, lost, is_rotated):
    turn = ROTATION if is_rotated else np.eye(20)

    def logdensity(x):
        z = x @ turn
        return -6.5 * jnp.log1p(z[:12] @ z[:12]) - z[12:] @ z[12:] / 2

    generator = np.random.default_rng(0)
    z = generator.normal(size=(4000, 20))
    z[:, :12] /= stats.halfnorm.ppf(generator.uniform(lost, 1, (4000, 1)))
    problem = make_problem(Request(key=key, logdensity=logdensity, position=z[0]))
    x = z @ turn.T
    values = problem.target(x)[0].reshape(16, -1)
    seen = Subsample(problem, x.reshape(16, -1, 20), values, 16_000, sj.Projection(), None)
    found = list(missed_heavy_tails(seen))
    assert len(found) == (lost > 0)
    for _, text in found:
        assert f"{20 if is_rotated else 12} entries" in text
        assert 0.005 < float(re.findall(r"at least (\S+)%", text)[0]) / 100 < lost


def test_a_narrow_box_repeats_its_values_and_has_no_pile_at_an_end(key):
    low, high = np.float32(1000), np.float32(1000.02)  # which have 327 numbers between them
    result = quietly(key, lambda x: 0 * x, np.float32(1000.01), bounds=(low, high))
    assert not result.warnings and len(np.unique(result.draws)) < 330


@pytest.mark.parametrize("sd", [1e-3, 3.0])
def test_draws_that_round_onto_few_values(key, sd):
    def logdensity(x):
        return -(((x[0] - 1e7) / sd) ** 2 + x[1] ** 2) / 2

    result = quietly(key, logdensity, np.float32([1e7, 0]), method="sss")
    assert "x[0] is little more than its rounding in float32" in result.warnings[0]


@pytest.mark.parametrize(("share", "is_missed"), [(0.2, True), (1e-4, False)])
@pytest.mark.parametrize("count", [1, 20])
def test_a_slab_that_no_chain_sees_is_reported(key, share, is_missed, count):
    def logdensity(x):
        spike, slab = (norm.logpdf(x[:count], 0, size).sum() for size in (1, 3000 / count))
        return jnp.logaddexp(np.log1p(-share) + spike, np.log(share) + slab) - x[count:] @ x[count:]

    result = quietly(key, logdensity, initial_positions=np.zeros((16, 20)), search=0)
    assert np.abs(result.draws).max() < 10
    assert ["slab" in text for text in result.warnings] == [True] * is_missed


@pytest.mark.slow
@pytest.mark.parametrize("form", ["log", "bounded", "proper"])
def test_a_scale_that_collapses_onto_ties_is_named(key, form):
    def logdensity(x):
        log_scale, y = (jnp.log(x[0]) if form == "bounded" else x[0]), np.zeros(5)
        y = y + 1e-15 * np.arange(5) * (form == "proper")  # a tiny scale, which is no spike
        prior = -jnp.exp(log_scale) + log_scale * (form != "bounded") - x[1] ** 2
        return prior - jnp.sum(log_scale + (y / jnp.exp(log_scale)) ** 2 / 2)

    bounds = ([0, -np.inf], None) if form == "bounded" else None
    result = quietly(key, logdensity, np.ones(2), bounds=bounds, num_draws=200)
    assert any("spike" in text for text in result.warnings) == (form != "proper")


@pytest.mark.parametrize(("df", "lost"), [(1, 0), (3, 0), (1, 0.04)])
@pytest.mark.parametrize("bend", [0, 1])
def test_a_heavy_tail_in_a_few_bent_or_rotated_directions(key, df, lost, bend):
    def logdensity(x):
        z = x @ ROTATION
        light = z[3:] - bend * jnp.sqrt(1 + z[0] ** 2)
        return -(df + 3) / 2 * jnp.log1p(z[:3] @ z[:3] / df) - light @ light / 2

    generator = np.random.default_rng(0)
    z = generator.normal(size=(4000, 20))
    z[:, :3] /= np.sqrt(stats.chi2(df).ppf(generator.uniform(lost, 1, (4000, 1))) / df)
    z[:, 3:] += bend * np.sqrt(1 + z[:, :1] ** 2)
    x = z @ ROTATION.T
    problem = make_problem(Request(key=key, logdensity=logdensity, position=x[0]))
    values, names = problem.target(x)[0].reshape(16, -1), problem.names
    seen = Subsample(
        problem, x.reshape(16, -1, 20), values, 16_000, sj.Projection(), lambda x: (names, x)
    )
    with np.errstate(all="ignore"):
        found = list(missed_bent_tails(seen))
    assert len(found) == (lost > 0)
    for _, text in found:
        assert 0.005 < float(re.findall(r"about (\S+)%", text)[0]) / 100 < lost
