"""Densities as people really write them. Each comes out right, or the warning names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.ode import odeint
from scipy import stats

import stereojax as sj
from benchmarks import cases, yardstick
from benchmarks.ours import ours
from tests.helpers import MAX_Z, family, family_error, quietly

ZEROS = np.zeros(3)


def is_right(draws, law):
    return yardstick.score(cases.independent(None, draws.shape[-1], law), draws).is_right


def by_quadrature(logdensity, centre, half_width):
    """A case in two dimensions, whose truth comes from a grid."""
    axes = [np.linspace(c - h, c + h, 801) for c, h in zip(centre, half_width, strict=True)]
    values = logdensity(*np.meshgrid(*axes, indexing="ij"))
    mass = np.exp(values - values.max())
    margins = mass.sum(axis=1), mass.sum(axis=0)
    below = [(np.cumsum(margin) - margin / 2) / mass.sum() for margin in margins]
    quantiles = [np.interp(yardstick.LEVELS, *pair) for pair in zip(below, axes, strict=True)]
    return yardstick.Case(None, 2, lambda x: x, np.column_stack(quantiles))


TIMES = np.linspace(0, 2, 9)


def decay(solution, p):
    return (
        -(p[0] ** 2 + p[1] ** 2) / 2 - jnp.sum((solution - 3 * np.exp(-TIMES)) ** 2, axis=-1) / 0.02
    )


def with_odeint(p):
    return decay(odeint(lambda y, t, rate: -rate * y, jnp.exp(p[1]), TIMES, jnp.exp(p[0])), p)


def with_a_loop(p):
    """Steps so short that each is exact, as many as the rate asks for."""
    rate = jnp.exp(p[0])

    def step(carry):
        time, y = carry
        length = jnp.minimum(0.1 / rate, 0.25 - time)
        return time + length, y * jnp.exp(-rate * length)

    factor = jax.lax.while_loop(lambda carry: carry[0] < 0.25 - 1e-12, step, (0.0, 1.0))[1]
    return decay(jnp.exp(p[1]) * factor ** np.arange(9), p)


@pytest.mark.slow
@pytest.mark.parametrize("logdensity", [with_odeint, with_a_loop])
def test_a_solver_is_never_asked_for_a_stiff_system(key, logdensity):
    def exact(a, b):
        return np.asarray(decay(np.exp(b[..., None] - np.exp(a[..., None]) * TIMES), (a, b)))

    result = sj.sample(key, logdensity, np.zeros(2))
    assert yardstick.score(by_quadrature(exact, (0, 1.1), (0.4, 0.25)), result.draws).is_right


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_light_tail_is_asked_for_no_absurd_point(key, dimension):
    farthest = [0.0]

    def logdensity(x):
        farthest[0] = max(farthest[0], np.abs(x - 1).max())
        return -np.sum((x - 1) ** 2, axis=1) / 2

    result = sj.sample(key, sj.black_box(logdensity, batched=True), np.zeros(dimension))
    assert is_right(result.draws, stats.norm(1)) and 9 < farthest[0] < 30


@pytest.mark.slow
def test_a_cholesky_factor_in_scipy(key):
    t = np.linspace(0, 6, 25)
    y = np.sin(t) + np.random.default_rng(0).normal(0, 0.135, len(t))

    def logdensity(p):
        kernel = np.exp(-(np.subtract.outer(t, t) ** 2) / 2 / np.exp(2 * p["length"]))
        factor = scipy.linalg.cholesky(kernel + np.exp(2 * p["noise"]) * np.eye(len(t)), lower=True)
        white = scipy.linalg.solve_triangular(factor, y, lower=True)
        prior = p["length"] ** 2 + (p["noise"] + 2) ** 2
        return -(prior + white @ white) / 2 - np.log(np.diag(factor)).sum()

    draws = sj.sample(key, sj.black_box(logdensity), {"length": 0, "noise": 0}, num_draws=300).draws
    assert abs(np.median(draws["noise"]) - np.log(0.135)) < 0.45  # three posterior deviations


@pytest.mark.parametrize("batched", [False, True])
def test_an_error_in_a_black_box_shows_the_point(batched):
    def logdensity(p):
        if np.any(p["b"] < 0):
            raise ZeroDivisionError("oops")
        return -(p["a"] ** 2)

    points = {"a": np.array([1.0, 2.5]), "b": np.array([[1.0, 1.0], [3.0, -4.0]])}
    with pytest.raises(Exception, match=r"oops.*at a = 2.5, b\[0\] = 3.0, b\[1\] = -4.0"):
        jax.block_until_ready(jax.vmap(sj.black_box(logdensity, batched))(points))


@pytest.mark.slow
def test_a_correlated_t_without_gradients():
    run = ours(cases.load("t3_50_correlated"), 0, use_gradient=False)
    assert run["right"] and not run["warned"]


@pytest.mark.slow
def test_a_nan_gradient_is_named_and_done_without(key):
    generator = np.random.default_rng(0)
    design, y, seen = generator.normal(size=(80, 30)), generator.normal(size=80), np.arange(80) > 9
    covariance = np.linalg.inv(design[seen].T @ design[seen] + np.eye(30))
    law = stats.norm(covariance @ design[seen].T @ y[seen], np.sqrt(np.diag(covariance)))
    y[~seen] = np.nan

    def logdensity(p):
        return -(jnp.where(seen, (y - design @ p["b"]) ** 2, 0).sum() + p["b"] @ p["b"]) / 2

    with pytest.warns(UserWarning, match=r"gradient is NaN.*30 entries of b.*jnp.where"):
        result = sj.sample(key, logdensity, {"b": np.zeros(30)})
    assert is_right(result.draws["b"], law) and "without gradients" in result.reason
    with pytest.raises(ValueError, match="gradient is NaN"):
        sj.sample(key, logdensity, {"b": np.zeros(30)}, "shmc")


@pytest.mark.parametrize("dimension", [3, pytest.param(200, marks=pytest.mark.slow)])
def test_a_gradient_that_is_nan_only_far_from_the_bulk_is_kept(key, dimension):
    def logdensity(x):
        return -jnp.sum((x - 20) ** 2) / 2 + jnp.where(x[0] > 5, 0 * jnp.sqrt(x[0] - 5), 0)

    assert np.isnan(jax.grad(logdensity)(np.zeros(dimension))[0])
    result = sj.sample(key, logdensity, np.zeros(dimension), "shmc", layers=["affine"])
    assert is_right(result.draws, stats.norm(20))


def cube(p):
    return jnp.where(jnp.all((p["u"] > 0) & (p["u"] < 1)), -(p["free"] ** 2) / 2, -jnp.inf)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [20, 50])
def test_a_wall_is_named(key, dimension):
    """It is named as the cause of poor mixing, so the draws must be too few for a good fit too."""
    result = quietly(key, cube, {"free": 0.0, "u": np.full(dimension, 0.5)}, num_draws=250)
    assert f"hitting a wall in {dimension} entries of u:" in result.warnings[0]
    assert "bounds=" in result.warnings[0]
    assert not any(word in " ".join(result.warnings) for word in ("mode", "funnel"))


def test_bounds_make_a_cube_easy(key):
    result = sj.sample(key, cube, {"free": 0.0, "u": np.zeros(50)}, bounds=({"u": 0}, {"u": 1}))
    found = yardstick.score(cases.independent(None, 50, stats.uniform()), result.draws["u"])
    assert found.is_right and found.ess > 10_000


def test_half_lines_and_angles(key, tmp_path):
    def logdensity(p):
        rate, debt, angles = p
        return jnp.log(rate) - rate + debt + jnp.sum(np.array([10, 0]) * jnp.cos(angles - 3))

    limits = {
        "bounds": ((0, None, [-np.inf, 0]), (None, 2, None)),
        "period": (None, None, 2 * np.pi),
    }
    result = sj.sample(key, logdensity, (1.0, 0.0, np.zeros(2)), **limits)
    rate, debt, angles = result.draws
    assert result.projection.marginal is not None, "layers must be learned inside the bounds"
    assert np.abs(angles[..., 0]).max() <= np.pi and (angles[..., 0] < -3).any()
    turned = np.mod(angles[..., 0] - 3 + np.pi, 2 * np.pi) - np.pi
    shares = stats.gamma(2).cdf(rate), np.exp(debt - 2), stats.vonmises(10).cdf(turned)
    assert is_right(np.dstack([*shares, angles[..., 1] / (2 * np.pi)]), stats.uniform())
    result.save(tmp_path / "result")
    x = np.array([1.0, 0, 3, 1])
    np.testing.assert_array_equal(
        sj.load(tmp_path / "result").projection.inverse(x), result.projection.inverse(x)
    )


@pytest.mark.parametrize(
    ("limits", "error", "message"),
    [
        ({"bounds": 0}, TypeError, "bounds must be a pair"),
        ({"bounds": (1, {"u": [2, 0]})}, ValueError, r"low < high; see u\[1\]"),
        ({"bounds": ({"v": 0}, None)}, ValueError, "bounds names 'v'"),
        ({"bounds": ({"u": [0, 0, 0]}, None)}, ValueError, "position's structure"),
        ({"period": {"free": 0}}, ValueError, "period must be positive.*see free"),
        ({"period": 1, "bounds": (0, 1)}, ValueError, "only the low end"),
    ],
)
def test_bad_bounds(key, limits, error, message):
    with pytest.raises(error, match=message):
        sj.sample(key, cube, {"free": 0.0, "u": np.ones(2) / 2}, **limits)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("from_mean", [True, False], ids=["from the mean", "from zero"])
def test_raw_units(seed, from_mean):
    mean, sd = np.array([3e-9, 2458000.5, 4e12, 1]), np.array([1e-9, 1e-3, 1e12, 0.1])
    logdensity = sj.targets.gaussian(4, mean, sd**2).logdensity
    result = sj.sample(jax.random.key(seed), logdensity, mean * from_mean)
    assert is_right(result.draws, stats.norm(mean, sd))


@pytest.mark.parametrize("dtype", [float, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_mass_against_the_limit_of_the_dtype(key, dtype):
    def logdensity(p):  # Gamma(0.001, 0.001), by way of the constrained value
        x = jax.lax.optimization_barrier(jnp.exp(p["log_x"]))  # or log(exp(.)) may cancel
        return -0.999 * jnp.log(x) - 0.001 * x + p["log_x"]

    result = quietly(key, logdensity, {"log_x": np.zeros((), dtype)})
    assert f"log_x runs up against the limit of {np.dtype(dtype)}" in result.warnings[0]


def test_an_easy_target_ends_warm_up_early_and_a_given_length_is_kept(key):
    target = sj.targets.gaussian(4, np.arange(4.0), np.ones(4)).logdensity
    assert sj.warmup(key, target, np.zeros(4), "sss").num_evaluations < 16 * 500
    assert sj.warmup(key, target, np.zeros(4), "sss", num_warmup=1000).num_evaluations > 16 * 1000


def test_a_chain_in_a_negligible_mode_is_moved_and_a_real_mode_is_kept(key):
    starts = np.where(np.arange(16)[:, None] == 5, -30.0, 30.0) + np.linspace(0, 1, 48).reshape(
        16, 3
    )
    shape = {"df": 1e4, "loc": 30}
    result = sj.sample(key, family(mirror=-100, **shape), initial_positions=starts)
    assert family_error(result.draws, **shape) < MAX_Z
    result = sj.sample(key, family(mirror=-1, **shape), initial_positions=starts)
    error = (result.modes.weights[1] - 1 / (1 + np.e)) / result.modes.errors[1]
    assert abs(error) < MAX_Z and "negligible" not in result.reason
