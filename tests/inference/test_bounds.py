"""Bounds cost no precision, and the density is never asked for a point on one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import stereojax as sj
from benchmarks import cases, yardstick
from stereojax.geometry.support import make_bounds
from tests.helpers import MAX_Z, Banana

LARGEST = float(np.finfo(np.float32).max)
GENEROUS = [
    (0.3, {"bounds": (-1e2, 1e2)}),
    (0.3, {"bounds": (-1e10, 1e10)}),
    (0.3, {"bounds": (-1e7, 1e30)}),
    (0.3, {"bounds": (-LARGEST, LARGEST)}),
    (0.3, {"bounds": (-1e7, None)}),
    (0.3, {"bounds": (None, 1e10)}),
    (30, {"bounds": (0, None)}),
    (30, {"bounds": (0, 1e10)}),
    (0.3, {"period": 1e7}),
]


def log_gamma(centre, x):
    """Of shape 9 and scale 0.15. It overflows a dozen units away."""
    y = (x - centre) / 0.15
    return jnp.sum(9 * y - jnp.exp(y))


@pytest.mark.parametrize(("centre", "limits"), GENEROUS, ids=str)
def test_generous_limits_in_float32(key, centre, limits):
    logdensity, start = Partial(log_gamma, np.float32(centre)), np.full(2, centre, np.float32)
    result = sj.sample(key, logdensity, start, "sss", **limits)
    law = stats.loggamma(9, centre, 0.15)
    assert yardstick.score(cases.independent(None, 2, law), result.draws).is_right
    # Exact draws, rounded to float32, coincide a little too.
    exact = law.rvs(16_000, random_state=0).astype(np.float32)
    assert len(np.unique(result.draws[..., 0])) > 0.99 * len(np.unique(exact))
    found = sj.evidence(key, result)
    assert abs(found.log_evidence - 2 * math.log(0.15 * math.gamma(9))) < MAX_Z * found.error


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("xp", [np, jnp])
def test_every_number_near_the_anchor_is_reached_and_no_bound_is(dtype, xp):
    low, high = [-1e10, -1e7, 0, -np.inf, 0, -1], [1e12, np.inf, np.inf, 0, 1, 0]
    anchor = np.array([0.3, 0.3, 1e6, -1e-6, 0.999, -1e-9], dtype)
    (layer,) = make_bounds((low, high), None, anchor)
    layer = layer.anchored(anchor, True)
    x = xp.asarray(anchor + np.spacing(anchor) * np.arange(-50, 50, dtype=dtype)[:, None])
    np.testing.assert_array_equal(layer.forward(layer.inverse(x)), x)
    far = layer.forward(xp.asarray([[-1e4], [-60], [60]], dtype) / layer.unit)
    assert far.dtype == dtype and np.all((far > layer.low) & (far < layer.high))


def test_a_straight_stretch_changes_nothing_near_the_anchor_and_can_be_taken_back():
    anchor = np.array([-6.0, 0.5, 8.0])
    (layer,) = make_bounds((-10, 10), None, anchor)
    layer = layer.anchored(anchor, True)
    straight, w = layer.straightened(np.array([True, True, False])), np.linspace(-0.3, 0.3, 7)
    x = straight.forward(w[:, None] * np.ones(3))
    np.testing.assert_allclose(np.diff(x[:, :2], 2, axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(straight.forward(w[:3] / 1e3), layer.forward(w[:3] / 1e3), atol=1e-5)
    back = straight.straightened(np.zeros(3, bool))
    np.testing.assert_allclose(back.forward(w[:3]), layer.forward(w[:3]))


def test_only_an_interval_whose_ends_the_draws_avoid_is_made_straight(key):
    """A t distribution well inside its box, beside a flat coordinate that fills its own."""

    def logdensity(x):
        return -4.5 * jnp.log1p(jnp.sum((x[:4] - 6) ** 2) / 2.5)

    result = sj.sample(key, logdensity, np.full(5, 5.0), bounds=(-10, 12), search=0)
    assert list(result.projection.layers[-1].straight > 0) == [True] * 4 + [False]
    flat = cases.independent(None, 1, stats.uniform(-10, 22))
    assert yardstick.score(flat, result.draws[..., 4:]).is_right


@pytest.mark.parametrize("given", [{"position": [0.5]}, {"initial_positions": np.eye(16, 1)}])
def test_a_black_box_is_not_called_on_its_bounds(key, given):
    beta = sj.black_box(lambda p: 0.5 * math.log(p[0]) + 0.5 * math.log(1 - p[0]))
    given = {name: np.asarray(value, np.float32) for name, value in given.items()}
    draws = sj.sample(key, beta, bounds=(0, 1), num_draws=200, **given).draws
    assert yardstick.score(cases.independent(None, 1, stats.beta(1.5, 1.5)), draws).is_right


@pytest.mark.slow
def test_a_users_layer_is_trained_on_the_plain_scale_of_the_bounds(key):
    def logdensity(x):
        y = jnp.log(x[0])
        return -(y**2 + (x[1] - 2 * y**2) ** 2) / 2 - y

    options = {"layers": ("affine", "radial", Banana(0.0)), "bounds": ([0, -np.inf], None)}
    result = sj.sample(key, logdensity, np.ones(2), "sss", **options)
    assert result.projection.layers[0].bend == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_generous_bounds_under_jit(key):
    def draws(key, limit):
        logdensity, start = Partial(log_gamma, np.float32(0)), np.zeros(1, np.float32)
        options = {"layers": ("affine",), "bounds": (-limit, limit)}
        tuned = sj.warmup(key, logdensity, start, "sss", num_warmup=100, **options)
        return sj.run(key, tuned.kernel, tuned.states, 200)[1].draws

    case = cases.independent(None, 1, stats.loggamma(9, 0, 0.15))
    assert yardstick.score(case, jax.jit(draws)(key, 1e9)).is_right
