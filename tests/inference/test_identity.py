"""A density is known by what it computes, as when a notebook's cell is run again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import stereojax as sj
from stereojax.density.identity import has_changed, identified, signature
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


@pytest.mark.parametrize("kind", HELPERS)
def test_new_data_are_used_and_share_a_program_unless_they_are_hidden(kind):
    helper, data = HELPERS[kind](np.full(2000, 0.3)), np.r_[0.3 + 1e-9, np.full(1999, 0.3)]
    first, again = (identified(Partial(lambda x: helper(x)), X) for _ in range(2))
    other = identified(Partial(HELPERS[kind](data)), X)
    is_opaque = kind in ("callback", "black box")
    assert first.program == again.program and signature(first) == signature(again)
    assert has_changed(signature(first), signature(other)) == (not is_opaque)
    assert (first.program == other.program) == (not is_opaque and kind not in ("rule", "remat"))
    value = jax.jit(lambda f: f(X))
    far = identified(Partial(HELPERS[kind](np.full(2000, 7.0))), X)
    np.testing.assert_allclose([value(first), value(far)], [-(0.3**2) / 2, -24.5])


def test_data_that_only_a_derivative_rule_holds_are_not_stale():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: jnp.sum(x))
        function.defjvp(lambda x, tangent: (jnp.sum(x[0]), jnp.sum(slope * tangent[0])))
        return identified(Partial(function), X)

    gradient = jax.jit(lambda f: jax.grad(f)(X))
    assert [gradient(with_slope(np.full(1, slope)))[0] for slope in (4.0, 5.0)] == [4, 5]


def test_what_does_not_depend_on_the_position_is_computed_once_and_frozen():
    counts = np.arange(5.0)
    density = identified(Partial(lambda x: jnp.sum(x - jax.lax.lgamma(counts + 1))), X)
    counts += 1
    assert "lgamma" not in str(jax.make_jaxpr(density)(X))
    np.testing.assert_allclose(density(X), -np.log(2 * 6 * 24))
    with pytest.raises(ValueError, match="position must have the shape"):
        density(np.zeros(2))


def test_the_order_of_operations_matters_to_a_cache_and_not_to_a_file():
    def total(order):
        return identified(Partial(lambda x: sum([f(x) for f in order])), X)

    first, second = total([jnp.sin, jnp.cos]), total([jnp.cos, jnp.sin])
    assert first.program != second.program and signature(first) == signature(second)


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


def test_bound_numpy_data_can_be_indexed_by_the_position():
    density = identified(
        Partial(lambda table, x: table[x.argmax()], np.array([4.0, 5])), np.ones(2)
    )
    assert density(np.arange(2.0)) == 5
