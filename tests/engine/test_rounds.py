"""Steps on the host are those of an exact chain, however they are batched."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from stereojax.adaptation.problem import Request, make_problem
from stereojax.core.threads import joined
from stereojax.engine import slices
from stereojax.engine.move import Move, Setting
from stereojax.engine.noise import Noise
from stereojax.engine.programs import Chains
from stereojax.geometry.mixture import Mixture
from stereojax.kernels.chains import Span
from tests.helpers import (
    MAX_Z,
    Banana,
    assert_same,
    flowing,
    hierarchy,
    invariance_error,
    latent,
    layered,
    splined,
)
from tests.kernels import test_warp_u

TARGET = sj.targets.student_t(3, 4, loc=[0.5, -1, 0], cov=[[2, 0.9, 0], [0.9, 1, 0], [0, 0, 0.5]])
MOVES = {
    "slices": Move("sss", (("uniform_tries", 2),)),
    "circles alone": Move("sss", (("uniform_tries", 0),)),
    "hmc": Move(
        "shmc", (("step_size", 0.15), ("num_steps", 3), ("caution", 0.2), ("max_bend", 0.5))
    ),
    "walk": Move("sps", (("step_size", 0.4),)),
}
PROJECTIONS = {
    "close": lambda d: sj.Projection(loc=np.zeros(d), radius=2.0),
    "poor": layered,
    "bent": lambda d: sj.Projection(np.zeros(d), layers=[splined(d), hierarchy(d), Banana(0.05)]),
    "flow": lambda d: sj.Projection(np.zeros(d), layers=[flowing(d)]),
    "field": lambda d: sj.Projection(np.zeros(d), layers=[latent(d)]),
}
THREE_MODES = types.SimpleNamespace(sample=test_warp_u.exact, logdensity=test_warp_u.logdensity)


def on_three_spheres():
    first, _, last = test_warp_u.SPHERES
    return Mixture.of(jax.device_get([first, layered(3), last]), np.log(test_warp_u.WRONG))


def started(logdensity, setting, x):
    problem = make_problem(
        Request(key=jax.random.key(3), logdensity=logdensity, initial_positions=x)
    )
    chains = Chains(x, problem.target(x)[0])
    return problem.programs, problem.programs.state_at(setting, chains, problem.target)


def error(move, projection, target=TARGET, **options):
    def run(setting, first, num_steps):
        programs, states = started(target.logdensity, setting, first)
        return programs.draw(setting, states, Span(0, 1, num_steps))[0]

    setting = Setting(MOVES[move], projection, host_steps=100)
    return invariance_error(setting, target, run=run, **options)


@pytest.mark.parametrize("projection", ["close", "poor", "bent"])
@pytest.mark.parametrize("move", MOVES)
def test_exact_draws_stay_exact(move, projection):
    assert error(move, PROJECTIONS[projection](3)) < MAX_Z


@pytest.mark.parametrize("move", MOVES)
def test_in_one_dimension_and_float32_at_a_wall(move):
    def draws(key, shape):
        return jnp.abs(jax.random.normal(key, shape))

    target = sj.targets.product(1, lambda x: -(jnp.sqrt(x) ** 4) / 2, draws)
    assert error(move, sj.Projection(loc=np.zeros(1)), target, dtype=np.float32) < MAX_Z


@pytest.mark.parametrize("move", ["slices", "circles alone"])
def test_on_several_spheres_with_wrong_weights(move):
    assert error(move, on_three_spheres(), THREE_MODES) < MAX_Z


def test_there_a_circle_that_forgets_its_sphere_fails(monkeypatch):
    aim = slices._Steps.aim
    monkeypatch.setattr(slices._Steps, "aim", lambda *given: (aim(*given)[0], 0 * aim(*given)[1]))
    assert error("slices", on_three_spheres(), THREE_MODES) > MAX_Z


def test_there_too_many_steps_at_once_equal_one_at_a_time():
    setting = Setting(MOVES["slices"], on_three_spheres(), host_steps=100)
    one, many = (drawn(setting, 3, np.float64, size) for size in (1, 30))
    assert_same(one, many)
    assert len(np.unique(many[1].mode)) > 1


def test_a_step_that_keeps_its_first_guess_of_the_level_fails(monkeypatch):
    start_again = slices._Steps._start_again

    def unchanged(self, steps):
        self.top[steps] = self.values[self.first][steps // self.shape[1]]
        start_again(self, steps)

    monkeypatch.setattr(slices._Steps, "_start_again", unchanged)
    setting = Setting(MOVES["slices"], layered(3), host_steps=100)
    with pytest.raises(AssertionError):
        assert_same(*(drawn(setting, 3, np.float64, size) for size in (1, 30)))


def test_so_does_a_slice_at_the_wrong_level(monkeypatch):
    uniforms = Noise.uniforms
    monkeypatch.setattr(Noise, "uniforms", lambda *arguments: uniforms(*arguments) ** 0.5)
    assert error("slices", layered(3)) > MAX_Z


def drawn(setting, dimension, dtype, size, thin=1):
    x = np.random.default_rng(0).normal(size=(16, dimension)).astype(dtype)
    programs, states = started(lambda x: -jnp.sum(jnp.log1p(x**2 / 5)) * 3, setting, x)
    traces = []
    for first in range(0, 30, size):
        states, trace = programs.draw(setting, states, Span(first * thin, size, thin))
        traces.append(jax.tree.map(lambda leaf: leaf[:, :size], trace))
    return jax.device_get(states), joined(traces, axis=1)


@pytest.mark.parametrize(("dimension", "dtype"), [(3, np.float64), (37, np.float32)])
@pytest.mark.parametrize("projection", PROJECTIONS)
def test_many_slice_steps_at_once_equal_one_at_a_time(projection, dimension, dtype):
    setting = Setting(MOVES["slices"], PROJECTIONS[projection](dimension), host_steps=100)
    assert_same(*(drawn(setting, dimension, dtype, size) for size in (1, 30)))


@pytest.mark.parametrize("move", ["slices", "hmc"])
def test_thinned_draws_do_not_depend_on_the_chunk_in_which_the_kernel_is_compiled(move):
    setting = Setting(MOVES[move], layered(3), host_steps=40)
    one, other = (drawn(setting, 3, np.float64, size, thin=3) for size in (5, 30))
    assert_same(one, other)
    unthinned = drawn(setting, 3, np.float64, 30)[1]
    assert_same(one[1].draws[:, :10], unthinned.draws[:, 2::3])
    counts = unthinned.info.num_evaluations.reshape(16, 10, 3).sum(axis=2)
    np.testing.assert_array_equal(one[1].info.num_evaluations[:, :10], counts)


def test_a_flat_sphere_takes_few_rounds_and_hardly_a_spare_evaluation(key):
    sizes = []

    def logdensity(x):
        sizes.append(len(x))
        return -3.2 * np.log(3 + np.sum(x**2, axis=1)), None

    x = np.asarray(sj.targets.student_t(3, 3.4).sample(key, 16))
    setting = Setting(MOVES["slices"], sj.Projection(loc=np.zeros(3)), host_steps=1000)
    states = started(lambda x: -3.2 * jnp.log(3 + x @ x), setting, x)[1]
    noise = Noise.of(np.arange(32).reshape(16, 2))
    recording = sj.engine.rounds.advance(logdensity, noise, setting, states, Span(0, 1000, 1), 0)[2]
    assert len(sizes) < 50 and sum(sizes) < 1.02 * recording.unpack(1).info.num_evaluations.sum()


def test_a_step_that_finds_nothing_stops_at_its_bound_and_says_so():
    x, setting = np.ones((16, 2)), Setting(MOVES["slices"], layered(2), host_steps=100)
    programs, states = started(lambda x: -x @ x, setting, x)
    states = states.replace(point_logdensity=states.point_logdensity + 1e3)
    trace = programs.draw(setting, states, Span(0, 3, 1))[1]
    assert trace.info.reached_limit.all() and np.all(trace.draws == 1)
    assert np.all(trace.info.num_evaluations == 100)


def test_the_noise_of_neighbouring_addresses_is_independent():
    steps = Noise(Noise.of(np.arange(128).reshape(64, 2)).seeds[:, None]).at(np.arange(512))
    parts = [
        [stats.norm.cdf(each.normals(5, float)), each.uniforms(2, float)]
        for each in (steps, steps.at(0), steps.at(1))
    ]
    shares = np.block([part for pair in parts for part in pair])
    rows = np.block([shares[1:, 1:], shares[:-1, 1:], shares[1:, :-1]]).reshape(-1, 63)
    assert min(stats.kstest(column, "uniform").pvalue for column in rows.T[:21]) > 1e-4
    for feature in (rows, np.abs(rows - 0.5)):
        assert np.abs(np.corrcoef(feature.T) - np.eye(63)).max() * len(rows) ** 0.5 < 5


def test_a_small_call_compiles_only_its_density_and_a_black_box_nothing(key, compilations):
    sj.sample(key, sj.black_box(lambda x: -np.abs(x).sum()), np.ones(2))
    assert compilations == []
    sj.sample(key, lambda x: -jnp.sum(jnp.abs(x)), np.ones(2))
    assert set(compilations) <= {"jit(_evaluate)", "jit(<lambda>)"}  # the second is for constants
