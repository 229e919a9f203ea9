"""A density is known by what it computes, as when a notebook's cell is run again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import stereojax as sj
from stereojax._identity import has_changed, identified, signature
from tests.helpers import quietly

pytestmark = pytest.mark.versions
X = np.zeros(1)


def square(data, x):
    return -jnp.mean((x - data) ** 2) / 2


def with_a_rule(data):
    function = jax.custom_jvp(lambda x: square(data, x))
    function.defjvp(lambda x, tangent: jax.jvp(lambda x: square(data, x), x, tangent))
    return function


def with_a_callback(data):
    def on_host(x):
        return -np.mean((np.asarray(x) - data) ** 2, axis=-1) / 2

    shape = jax.ShapeDtypeStruct((), float)
    return lambda x: jax.pure_callback(on_host, shape, x, vmap_method="expand_dims")


# Each hides its data in another place of the traced program.
HELPERS = {
    "closure": lambda data: lambda x: square(data, x),
    "literal": lambda data: lambda x: square(float(data[0]), x),
    "jit": lambda data: jax.jit(lambda x: square(data, x)),
    "jit in jit": lambda data: jax.jit(lambda x: jax.jit(lambda y: square(data, y))(x)),
    "cond": lambda data: jax.jit(lambda x: jax.lax.cond(x[0] > 0, *[lambda: square(data, x)] * 2)),
    "scan": lambda data: jax.jit(lambda x: jax.lax.map(lambda y: square(y, x), data).mean()),
    "remat": lambda data: jax.checkpoint(jax.jit(lambda x: square(data, x))),
    "rule": with_a_rule,
    "callback": with_a_callback,
    "black box": lambda data: sj.black_box(lambda x: -np.mean((x - data) ** 2) / 2),
}


@pytest.mark.parametrize("make", HELPERS.values(), ids=HELPERS)
def test_one_changed_datum_changes_the_identity_and_nothing_else_does(make):
    data = np.zeros(2000)
    helper = make(data)
    first, again = (identified(Partial(lambda x: helper(x)), X) for _ in range(2))
    other = identified(Partial(make(np.r_[1e-9, data[1:]])), X)
    assert first.identity == again.identity != other.identity
    assert has_changed(signature(first), signature(other)) or first.identity.opaque


def test_the_order_of_operations_matters_to_a_cache_and_not_to_a_file():
    def total(order):
        return identified(Partial(lambda x: sum([f(x) for f in order])), X)

    first, second = total([jnp.sin, jnp.cos]), total([jnp.cos, jnp.sin])
    assert first.identity != second.identity and signature(first) == signature(second)


def sampled(key, logdensity):
    result = quietly(key, logdensity, X, "sps", num_warmup=0, num_draws=9, use_gradient=False)
    return result.draws, result.logdensity


def run(key, logdensity):
    kernel = sj.rwm(logdensity, 1.0)
    trace = sj.run(key, kernel, jax.vmap(kernel.init, (None, 0))(key, X[None]), 9)[1]
    return trace.draws, trace.logdensity


def stepped(key, logdensity):
    kernel = sj.rwm(logdensity, 1e-9)
    state = kernel.step(key, kernel.init(key, X))[0]
    return state.position, state.logdensity


@pytest.mark.parametrize("call", [sampled, run, stepped])
@pytest.mark.parametrize(
    ("helper", "is_bound"), [("jit", False), ("jit", True), ("black box", False)]
)
def test_a_rebuilt_helper_is_used(key, call, helper, is_bound):
    scope = {}

    def logdensity(*arguments):
        return scope["helper"](arguments[-1])

    for centre in (0.0, 5.0):
        scope["helper"] = HELPERS[helper](np.full(20, centre))
        x, values = call(key, Partial(logdensity, 1.0) if is_bound else logdensity)
        np.testing.assert_allclose(values, -((x[..., 0] - centre) ** 2) / 2)


def test_the_same_black_box_compiles_nothing_more(key, compilations):
    logdensity = HELPERS["black box"](np.zeros(1))
    sampled(key, logdensity)
    compilations.clear()
    sampled(key, logdensity)
    assert compilations == []
