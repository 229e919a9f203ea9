import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import stereojax as sj
from benchmarks.paper.common import student_t_draws
from tests.helpers import MAX_Z, mean_error, start


@pytest.mark.parametrize(("variance", "expected"), [(1.0, 0.2256), (1.5, 0.7952), (0.7, 0.7318)])
def test_stationary_bounce_rate(key, variance, expected):
    kernel = sj.sbps(sj.targets.gaussian(100, cov=variance).logdensity, 1.0, 20.0)
    exact = np.sqrt(variance) * student_t_draws(0, (500, 100))
    _, trace = sj.run(key, kernel, start(key, kernel, exact), 1)
    assert mean_error(trace.info.num_bounces[:, 0] / 20, expected, slack=0.001) < MAX_Z
    assert mean_error(trace.info.num_refreshes[:, 0] / 20, 1) < MAX_Z
    assert trace.info.num_bound_violations.sum() == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_bounces_on_a_uniform_sphere(key, dtype):
    kernel = sj.sbps(sj.targets.student_t(100, 100).logdensity, 0.2, 200.0)
    states, trace = sj.run(
        key, kernel, start(key, kernel, student_t_draws(0, (32, 100)).astype(dtype)), 1
    )
    assert trace.info.num_bounces.sum() == trace.info.num_nonfinite.sum() == 0
    assert np.isfinite(states.velocity).all()


def ripples(x):
    """A mixture that one great circle crosses four times, on a base that it can get over."""
    centres = jnp.array([[-1.2, 0.0], [-0.4, 0.05], [0.4, -0.05], [1.3, 0.0]])
    return jnp.log(
        0.8 * jnp.exp(-x @ x / 4) + jnp.sum(jnp.exp(-jnp.sum((x - centres) ** 2, 1) / 0.05))
    )


def first_event_p_value(logdensity, x, heading, peaks=1, **options):
    """The KS test of first bounces against the rise of U, integrated on a fine grid."""
    kernel = sj.sbps(logdensity, 0.0, **options)
    state = kernel.init(jax.random.key(0), np.array(x))
    z = np.asarray(state.point)
    v = heading - (heading @ z) * z
    state = state.replace(velocity=(v := v / np.linalg.norm(v)))
    simulate = jax.vmap(lambda key: sj.skeleton(key, kernel, state, 1).times[1])
    times = jax.jit(simulate)(jax.random.split(jax.random.key(1), 4000))

    grid = np.linspace(0, float(times.max()), 200_000)
    circle = np.outer(np.cos(grid), z) + np.outer(np.sin(grid), v)
    points = np.sqrt(2) * circle[:, :2] / (1 - circle[:, 2:])
    potential = -np.asarray(jax.jit(jax.vmap(logdensity))(points)) - 2 * np.log(
        2 + np.sum(points**2, 1)
    )
    rises = np.maximum(np.diff(potential), 0)
    cdf = 1 - np.exp(-np.cumsum(rises))
    assert np.sum((rises[1:] > 0) & (rises[:-1] == 0) & (cdf[1:] < 0.99)) + (rises[0] > 0) >= peaks
    return stats.kstest(times, lambda t: np.interp(t, grid[1:], cdf)).pvalue


@pytest.mark.parametrize(
    ("logdensity", "x", "heading", "peaks"),
    [
        (sj.targets.gaussian(2).logdensity, [0.3, -1.0], [1.0, 0.2, 0.8], 1),
        (sj.targets.banana(2).logdensity, [1.0, 0.5], [-1.0, -0.3, 0.1], 1),
        (ripples, [-1.6, 0.0], [0.0, 0.0, -1.0], 3),
    ],
    ids=["gaussian", "banana", "mixture"],
)
def test_first_event_times(logdensity, x, heading, peaks):
    assert first_event_p_value(logdensity, x, np.array(heading), peaks) > 1e-3


def tilted(x):
    """On the sphere with R² = 2 this is exp(2 z[0]), whose bounce rate is at most 2."""
    return 4 * np.sqrt(2) * x[0] / (2 + x @ x) - 2 * jnp.log(2 + x @ x)


@pytest.mark.slow
def test_a_true_bound_is_exact_and_a_false_one_is_not():
    arguments = tilted, [1.0, 0.0], np.array([0.0, 0.3, -1.0])
    assert first_event_p_value(*arguments, rate_bound=lambda z, v: (2.0, 0.1)) > 1e-3
    assert first_event_p_value(*arguments, rate_bound=0.8) < 1e-3


def test_violations_of_a_given_bound_are_counted(key):
    counts = []
    for bound in (2.0, 0.5):
        kernel = sj.sbps(tilted, 1.0, 200.0, rate_bound=bound)
        counts.append(
            sj.run(key, kernel, start(key, kernel, np.ones((1, 2))), 1)[1].info.num_bound_violations
        )
    assert counts[0] == 0 and counts[1] > 0


@pytest.mark.slow
def test_a_million_events_stay_on_the_sphere_in_float32(key):
    kernel = sj.sbps(sj.targets.gaussian(3, cov=0.3).logdensity, 2.0, 100.0, max_horizon=1.0)
    states, trace = sj.run(key, kernel, start(key, kernel, np.ones((1, 3), np.float32)), 4000)
    z, v = np.asarray(states.point[0], float), np.asarray(states.velocity[0], float)
    assert (trace.info.num_bounces + trace.info.num_refreshes).sum() > 1e6
    np.testing.assert_allclose([z @ z, v @ v, z @ v], [1, 1, 0], atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("distance", [0, 1e6])
def test_comes_home(key, dtype, distance):
    kernel = sj.sbps(sj.targets.gaussian(100).logdensity, 1.0)
    states, trace = sj.run(
        key, kernel, start(key, kernel, np.full((16, 100), distance / 10, dtype)), 10
    )
    assert np.all(np.abs(np.sum(states.position**2, axis=1) - 100) < MAX_Z * np.sqrt(200))
    assert not (trace.info.reached_limit.any() or trace.info.hit_wall.any())


def test_a_nan_gradient_and_the_limit_are_flagged(key):
    def nan_gradient(x):
        return -x @ x / 2 + 0 * jnp.where(x[0] < 1, jnp.sqrt(1 - x[0]), 0)

    kernel = sj.sbps(nan_gradient, 1.0, 30.0, max_evaluations=5000)
    states, trace = sj.run(key, kernel, start(key, kernel, np.array([[0.0, 0.0], [5.0, 0.0]])), 1)
    assert trace.info.hit_wall.all() and np.isfinite(states.position).all()
    assert trace.info.reached_limit[1, 0] and trace.info.num_evaluations[1, 0] == 5000


@pytest.fixture(scope="module")
def path():
    kernel = sj.sbps(lambda p: -p["x"] @ p["x"] / 2, 0.2)
    state = kernel.init(jax.random.key(0), {"x": student_t_draws(0, (1, 100))[0]})
    return sj.skeleton(jax.random.key(1), kernel, state, 2000)


def test_the_path_joins_its_events(path):
    assert (
        set(np.unique(path.kinds[1:])) == {path.BOUNCE, path.REFRESH}
        and path.kinds[0] == path.START
    )
    np.testing.assert_allclose(
        path.at(path.times[1:] - 1e-9)["x"], path.positions["x"][1:], atol=1e-6
    )
    with pytest.raises(ValueError, match="times must not pass"):
        path.at(path.times[-1] + 1)


@pytest.mark.slow
def test_averages_and_ess_agree_with_a_fine_grid(path):
    grid = np.linspace(0, path.times[-1], 20 * 5000 + 1)
    values = np.asarray(jax.jit(lambda t: path.at(t)["x"][:, 0] ** 2)(grid))
    average = integrate.trapezoid(values, grid) / grid[-1]
    ess = 20 * values.var() / values[1:].reshape(20, -1).mean(axis=1).var(ddof=1)
    np.testing.assert_allclose(path.average(lambda p: p["x"][0] ** 2), average, rtol=1e-3)
    np.testing.assert_allclose(path.ess(lambda p: p["x"][0] ** 2, 20), ess, rtol=1e-2)
    assert abs(average - 1) < MAX_Z * np.sqrt(2 / ess)


@pytest.mark.slow
@pytest.mark.parametrize("df", [100, np.inf])
def test_ess_per_switch_exceeds_one_for_sbps_alone(key, df):
    target = sj.targets.gaussian(100) if np.isinf(df) else sj.targets.student_t(100, df)
    found = []
    for kernel in (sj.sbps(target.logdensity, 0.2), sj.bps(target.logdensity, 0.2)):
        path = sj.skeleton(key, kernel, kernel.init(key, student_t_draws(0, (1, 100), df)[0]), 1000)
        found.append(np.median(path.ess_per_switch(lambda x: x, resolution=1.0)))
    assert found[0] > 1 and found[1] < 0.1
