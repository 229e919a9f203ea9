import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stereojax as sj
from stereojax.geometry import sphere
from tests.helpers import layered

PROJECTIONS = {
    "plain": sj.Projection(),
    "scalar": sj.Projection(1.0, 2.0, 0.7),
    "diagonal": sj.Projection(np.arange(4), [1, 2, 3, 0.1]),
    "low rank": sj.Projection(
        scale=sj.LowRankScale(
            [1, 2, 3, 4], stats.ortho_group.rvs(4, random_state=0)[:, :2], [5, 0.2]
        )
    ),
    "all layers": layered(4),
}
each_projection = pytest.mark.parametrize("projection", PROJECTIONS.values(), ids=PROJECTIONS)


def points(count, d=4):
    z = np.random.default_rng(0).normal(size=(count, d + 1))
    z[:, -1] = np.minimum(z[:, -1], 1)  # nearer the pole the marginal layer overflows
    return z / np.linalg.norm(z, axis=1, keepdims=True)


def test_plain_projection_is_the_papers():
    z = points(20)
    x = 2 * z[:, :-1] / (1 - z[:, -1:])
    np.testing.assert_allclose(sj.Projection().forward(z), x)
    expected = 4 * np.log((4 + np.sum(x**2, axis=1)) / 4)
    np.testing.assert_allclose(sj.Projection().log_jacobian(z), expected)


@each_projection
def test_round_trip(projection):
    z = points(50)
    back = jax.jit(lambda p, z: p.inverse(p.forward(z)))(projection, z)
    np.testing.assert_allclose(back, z, atol=1e-9)


@each_projection
def test_jacobian_and_gradient_agree_with_autodiff(projection):
    def on_sphere(z):
        return jnp.sum(jnp.sin(projection.forward(z))) + projection.log_jacobian(z)

    @jax.jit
    @jax.vmap
    def both_ways(z):
        tangents = jnp.linalg.svd(z[None])[2][1:].T
        volume = jnp.linalg.slogdet(jax.jacfwd(projection.forward)(z) @ tangents)[1]
        image = projection._image(z)
        gradient = sphere.tangent(z, jax.grad(on_sphere)(z))
        return (image.log_jacobian, image.pull_back(jnp.cos(image.x))), (volume, gradient)

    for ours, expected in zip(*both_ways(points(10)), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_south_pole_has_finite_values_and_gradients(dtype):
    projection, pole = layered(4), np.array([0, 0, 0, 0, -1], dtype)

    def everything(z):
        image = projection._image(z)
        return image.pull_back(jnp.ones_like(image.x)), jax.grad(projection.log_jacobian)(z)

    assert all(np.isfinite(part).all() for part in jax.jit(everything)(pole))
    np.testing.assert_allclose(sj.Projection()._preimage(np.zeros(4, dtype)), pole)


def test_float32_round_trip_is_exact_far_out():
    x = (1e10 * points(5, 99)).astype(np.float32)
    back = jax.jit(lambda x: sj.Projection().forward(sj.Projection().inverse(x)))(x)
    assert back.dtype == np.float32
    np.testing.assert_allclose(back, x, rtol=1e-5)


@given(
    d=st.integers(1, 300),
    dtype=st.sampled_from([np.float32, np.float64]),
    log_scale=st.floats(-8, 8),
    log_distance=st.floats(-8, 8),
    slopes=st.lists(st.floats(0.5, 30), min_size=3, max_size=3),
)
def test_round_trip_at_any_scale(d, dtype, log_scale, log_distance, slopes):
    generator = np.random.default_rng(d)
    radial = sj.Radial([-1, 0, 0.2], slopes) if log_distance < 3 else None
    projection = sj.Projection(scale=10**log_scale * generator.uniform(1, 2, d), radial=radial)
    x = (10 ** (log_scale + log_distance) * generator.normal(size=d)).astype(dtype)
    z = projection._preimage(x)
    assert z.dtype == dtype
    np.testing.assert_allclose(np.linalg.norm(z), 1, rtol=8 * np.finfo(dtype).eps)
    np.testing.assert_allclose(projection._image(z).x, x, rtol=2000 * np.finfo(dtype).eps)


@given(
    tails=st.tuples(st.floats(0, 3), st.floats(0, 3)),
    skew=st.floats(-0.95, 0.95),
    log_scale=st.floats(-8, 8),
)
def test_marginal_layer_is_increasing_and_invertible(tails, skew, log_scale):
    layer, w = sj.Marginal(0, 10**log_scale, *tails, skew), np.linspace(-8, 8, 41)
    assert np.all(np.diff(layer.forward(w)) > 0)
    np.testing.assert_allclose(layer.inverse(layer.forward(w)), w, atol=1e-9)


def test_great_circle_and_reflection():
    z, other = points(2)
    v = 3 * np.asarray(sphere.normalise(sphere.tangent(z, other)))
    moved, turned = sphere.great_circle(z, v, np.pi / 6)
    np.testing.assert_allclose(moved, v / 3, atol=1e-12)
    np.testing.assert_allclose(turned, -3 * z, atol=1e-12)
    np.testing.assert_allclose(sphere.reflect(v + z, 1e200 * z), v - z, atol=1e-12)
    np.testing.assert_array_equal(sphere.reflect(v, 0 * z), v)


def test_uniform_start_is_a_t_with_d_degrees_of_freedom(key):
    like = {"a": jnp.zeros(2), "b": 0.0}
    draws = jax.jit(jax.vmap(lambda key: sj.uniform_start(key, like)))(jax.random.split(key, 4000))
    assert stats.kstest(draws["b"], stats.t(3).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sj.Projection(radius=0), "radius must be positive"),
        (lambda: sj.Projection(scale=[1, -1]), "scale must be positive"),
        (lambda: sj.Projection(scale=np.ones((2, 2))), "invertible"),
        (lambda: sj.Projection(scale=np.ones((2, 3))), "square"),
        (lambda: sj.Projection(loc=[np.nan]), "loc must be finite"),
        (lambda: sj.Projection(loc=[1, 2]).inverse([1, 2, 3]), "loc has shape"),
        (lambda: sj.Radial([1, 0], [1, 1]), "knots must be increasing"),
        (lambda: sj.Marginal(skew=1), "skew"),
        (lambda: sj.LowRankScale([1, 1], [[1], [1]], [2]), "orthonormal"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
