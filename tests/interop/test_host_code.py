"""What a black box may rely on: one thread, its own errors, and no number for a missing value."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from tests.helpers import output_of, python, quietly

pytestmark = pytest.mark.versions
SHORT = {"method": "sps", "num_warmup": 0, "num_draws": 50}


@pytest.mark.parametrize(
    ("function", "batched"),
    [
        (lambda x: np.ma.masked if x[0] < 0 else -x[0], False),
        (lambda x: -np.ma.masked_less(x[:, 0], 0), True),
        (lambda x: np.ma.masked_array(-x.astype(int), x < 0), True),
    ],
)
def test_a_masked_value_is_a_density_of_zero(function, batched):
    values = jax.vmap(sj.black_box(function, batched))(np.array([[-1.0], [2.0]]))
    assert values.tolist() == [-np.inf, -2]


def test_a_masked_gradient_is_no_number():
    density = sj.black_box(np.sum, gradient=lambda x: np.ma.masked_less(x, 0))
    np.testing.assert_array_equal(jax.grad(density)(np.array([-1.0, 2])), [np.nan, 2])


@pytest.mark.parametrize("argument", ["position", "bounds", "logdensity"])
def test_a_masked_argument_is_named(key, argument):
    masked = np.ma.masked_less([1.0, -999], 0)
    partial = jax.tree_util.Partial(lambda y, x: -jnp.sum((x - jnp.array(y)) ** 2), masked)
    given = {"position": masked, "bounds": (masked, None), "logdensity": partial}[argument]
    arguments = {"logdensity": lambda x: -x @ x, "position": np.full(2, 2.0), argument: given}
    with pytest.raises(ValueError, match=f"{argument} must have no masked entry"):
        sj.sample(key, **arguments)


def test_a_mutable_array_is_named(key):
    centre = jax.new_ref(jnp.zeros(2))
    with pytest.raises(TypeError, match=r"mutable array from jax\.new_ref"):
        sj.sample(key, lambda x: -jnp.sum((x - centre[...]) ** 2), np.zeros(2))


def test_calls_from_several_threads_never_overlap():
    running, most = [], []

    def function(x):
        running.append(None)
        time.sleep(0.01)
        most.append(len(running))
        running.pop()
        return 0.0

    density = jax.jit(sj.black_box(function))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda x: density(x).block_until_ready(), np.zeros((12, 1))))
    assert most == [1] * 12


@pytest.mark.parametrize("call", [sj.sample, sj.warmup])
def test_an_error_comes_with_its_point_and_its_cause(key, call):
    def function(x):
        return {True: -x @ x}[x[0] < 1]

    with pytest.raises(RuntimeError, match=r"^Your log density raised KeyError.* at x") as raised:
        call(key, sj.black_box(function), np.zeros(1))
    assert isinstance(raised.value.__cause__, KeyError)


@pytest.mark.parametrize(("noise", "is_named"), [(1e-6, False), (0.1, True)])
def test_two_values_at_one_point_are_named(key, noise, is_named):
    generator = np.random.default_rng(0)
    density = sj.black_box(lambda x: generator.normal(-x @ x / 2, noise))
    warnings = quietly(key, density, np.zeros(1), **SHORT).warnings
    assert ("different values at the same point" in warnings[0]) == is_named


ON_FOUR_DEVICES = """
import itertools, jax, numpy as np, stereojax as sj

calls, sizes = itertools.count(), set()

def function(x):
    sizes.add(len(x))
    if next(calls) > 300:
        raise ValueError("the solver gave up")
    return -np.sum(x**2, axis=1) / 2

try:
    density = sj.black_box(function, batched=True)
    sj.sample(jax.random.key(0), density, np.zeros(2), "sss", devices=jax.devices())
except RuntimeError as error:
    print(len(jax.devices()), max(sizes), error.__cause__)
"""


@pytest.mark.slow
def test_many_devices_make_one_call_for_a_whole_batch_and_pass_its_error_on():
    process = python(ON_FOUR_DEVICES, XLA_FLAGS="--xla_force_host_platform_device_count=4")
    assert output_of(process, 120) == "4 64 the solver gave up\n"


IN_FORKS = """
import multiprocessing, warnings, jax, numpy as np, stereojax as sj

def draw(size):
    try:
        options = {"method": "sps", "num_warmup": 0, "num_draws": 5}
        sj.sample(jax.random.key(0), lambda x: -x @ x, jax.numpy.zeros(size), **options)
        print("works", flush=True)
    except RuntimeError as error:
        print("by spawn" in str(error), flush=True)

def in_a_fork(size):
    (child := multiprocessing.get_context("fork").Process(target=draw, args=(size,))).start()
    child.join(60)
    child.kill()

warnings.simplefilter("ignore")
in_a_fork(2), draw(2), in_a_fork(2), in_a_fork(3)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a worker is seldom a fork")
def test_a_fork_works_until_its_parent_has_used_jax_and_then_says_why():
    assert output_of(python(IN_FORKS)).split() == ["works", "works", "True", "True"]
