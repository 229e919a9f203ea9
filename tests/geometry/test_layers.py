"""One test for every layer. A new layer of the package fails here until it has an example."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from stereojax.geometry.affine import Affine
from stereojax.geometry.bounds import Bounds
from stereojax.geometry.layer import ArrayLayer, Unloaded, image_of
from stereojax.geometry.skews import Skews
from stereojax.geometry.switch import Switched
from stereojax.geometry.truncation import Truncation
from tests.helpers import Banana, flowing, hierarchy, latent, layered, splined

pytestmark = pytest.mark.versions
INF = np.inf
LAYERS = {
    "affine": Affine(layered(4).loc, layered(4).scale),
    "marginal": layered(4).marginal,
    "marginal with a spline": splined(4),
    "conditional": hierarchy(4),
    "flow": flowing(4),
    "field": latent(4),
    "constrained field": latent(4, is_constrained=True),
    "skewed field": latent(4, is_constrained=True).replace(
        skews=Skews(np.array([3], np.int32), np.random.default_rng(0).normal(0, 0.2, (5, 3)))
    ),
    "switched on": Switched(hierarchy(4), np.True_),
    "switched off": Switched(splined(4), np.False_),
    "bounds": Bounds(
        np.array([0, -INF, -1, -3]),
        np.array([INF, 2, 5, 3]),
        np.array([False, False, False, True]),
        np.array([0, 0, 0, 1.0]),
    ),
    "a user's": Banana(np.array(0.7)),
}
LAYERS["anchored bounds"] = (
    LAYERS["bounds"].anchored(np.array([30, -20, 4, 0.0]), True, True).turned_to(np.ones((1, 4)))
)
LAYERS["straight bounds"] = (  # the anchors are near the bends, so that points reach those
    Bounds(np.full(4, -2.0), np.full(4, 3.0), np.zeros(4, bool), np.zeros(4))
    .anchored(np.array([2.8, -1.85, 0.0, 1.0]), True)
    .straightened(np.arange(4) < 2)
    .replace(unit=np.ones(4))
)
for link in ("log", "logit", "probit"):
    LAYERS[link] = Truncation(np.arange(4) % 2 > 0, np.full(4, 0.3), np.full(4, 1.5), link)
LAYERS["truncated field"] = latent(4).replace(
    centre=np.array([0, 50, 0, 50.0]), truncations=(LAYERS["log"],)
)
each_layer = pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
POINTS = np.random.default_rng(0).normal(size=(70, 4))


def test_every_layer_of_the_package_has_an_example():
    kinds = {*sj.Layer.__subclasses__(), *ArrayLayer.__subclasses__()} - {ArrayLayer, Unloaded}
    own = {kind for kind in kinds if kind.__module__.startswith("stereojax.")}
    assert own <= set(map(type, LAYERS.values()))


@each_layer
def test_round_trip_jacobian_and_gradient_under_jit_and_vmap(layer):
    @jax.jit
    def both_ways(layer, points):
        def inside(w):
            return jnp.sum(jnp.sin(layer.forward(w))) + layer.log_jacobian(w)

        def one(w):
            image = image_of([layer], w)
            ours = layer.inverse(image.x), image.log_jacobian, image.pull_back(jnp.cos(image.x))
            volume = jnp.linalg.slogdet(jax.jacfwd(layer.forward)(w))[1]
            return ours, (w, volume, jax.jacfwd(inside)(w))

        return jax.vmap(one)(points)

    ours, expected = both_ways(layer, POINTS)
    # Warm-up sends stacks of NumPy points through the same layer.
    image = image_of([layer], POINTS)
    on_host = layer._preimage(image.x), image.log_jacobian, image.pull_back(np.cos(image.x))
    assert all(isinstance(each, np.ndarray) for each in on_host)
    for found, truth in zip(ours + on_host, expected * 2, strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-7, atol=1e-8)


@each_layer
def test_float32_far_out(layer):
    """As far out as a normal draw ever is, float32 agrees with float64 and stays finite."""
    far = (4.5 * POINTS / np.abs(POINTS).max(axis=1, keepdims=True)).astype(np.float32)
    projection = sj.Projection(layers=[layer])

    @jax.jit
    def there_and_back(z):
        image = projection._image(z)
        return image.x, image.log_jacobian, image.pull_back(image.x), projection.inverse(image.x)

    z = sj.Projection()._preimage(far)
    single, double = there_and_back(z), there_and_back(z.astype(float))
    assert all(each.dtype == np.float32 and np.isfinite(each).all() for each in single)
    np.testing.assert_allclose(single[0], double[0], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(single[1], double[1], atol=1e-3)
    np.testing.assert_allclose(single[3], z, atol=0.02)


def test_a_projection_runs_its_layers_from_the_inside_out():
    first, second = LAYERS["a user's"], LAYERS["affine"]
    z = sj.Projection()._preimage(POINTS[0])
    whole = sj.Projection(layers=[first, second])
    np.testing.assert_allclose(
        whole.forward(z), second.forward(first.forward(jnp.array(POINTS[0])))
    )
    np.testing.assert_allclose(whole.inverse(whole.forward(z)), z)


def test_a_conditional_layer_that_has_lost_every_parent_is_still_described():
    layer, names = hierarchy(4), list("abcd")
    assert "lets a and b set the centre and scale of 3 other" in layer._describe(names)
    layer = layer.replace(hub_weights=0 * layer.hub_weights, own_weights=0 * layer.own_weights)
    assert layer._describe(names) == "A conditional layer shifts and scales 3 of the parameters."


def test_a_layer_of_the_wrong_shape_or_type_is_named():
    class Unsummed(Banana):
        def log_jacobian(self, w):
            return 0 * w

    with pytest.raises(ValueError, match=r"Unsummed.log_jacobian must return shape \(\)"):
        sj.Projection(layers=[Unsummed(1.0)]).forward(jnp.array([0.6, 0, 0.8]))
    with pytest.raises(TypeError, match="layers must be a list of Layer"):
        sj.Projection(layers=[jnp.exp])
