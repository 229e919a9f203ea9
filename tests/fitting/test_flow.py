"""The flow's training, and the warm-up that turns to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from benchmarks import cases, yardstick
from stereojax.core.blas import host_numerics
from stereojax.density.cloud import Cloud
from stereojax.fitting import flow
from stereojax.fitting.family import layer_names
from tests.helpers import assert_same, flowing


def test_the_written_gradient_is_that_of_the_loss():
    layer, generator = flowing(5), np.random.default_rng(0)
    x, scores = generator.normal(0, 0.5, (2, 20, 5))
    masses = generator.uniform(size=20)
    weights = flow.Weights(*layer._blocks[:3], layer.offsets, layer.inverses)

    def loss(change):
        inverses = layer.inverses @ (jnp.eye(5) + change.inverses)
        networks = [old + new for old, new in zip(weights[:3], change, strict=False)]
        offsets = layer.offsets + (change.offsets[:, None] @ layer.matrices)[:, 0]
        volume = -jnp.linalg.slogdet(inverses)[1].sum()
        moved = type(layer)(*networks, jnp.linalg.inv(inverses), offsets, inverses, volume)
        w, log_jacobian, g, _ = Cloud(x, 0, scores, True).inside(moved)
        fisher = 5 / 2 * jnp.log(jnp.mean((w + g) ** 2, axis=1) + flow._FLOOR)
        shares = jax.lax.stop_gradient(masses * jnp.minimum(1, 2 / jnp.mean(w**2, axis=1)))
        unlikeliness = jnp.sum(w**2, axis=1) / 2 + log_jacobian
        return jnp.sum(fisher + flow._LIKELIHOOD * shares * unlikeliness)

    expected = jax.jit(jax.grad(loss))(jax.tree.map(np.zeros_like, weights))
    found = flow.gradient(weights, layer.matrices, x, scores, masses)
    for ours, truth in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, truth, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("stray", [np.nan, 1e300, 0.0])
def test_a_broken_cloud_raises_nothing(stray):
    x = np.random.default_rng(0).normal(size=(100, 3))
    with host_numerics():
        cloud = Cloud(x, x[:, 0], np.full_like(x, stray), True)
        layer = flow.fit_flow(cloud, lambda x: (x[:, 0], x), flow.blank(x[0]))
    assert layer.matrices.shape == (4, 3, 3)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("swirl_6", float), pytest.param("rotated_bananas_8", "float32", marks=pytest.mark.slow)],
)
def test_a_shape_that_no_coordinate_follows_is_straightened_and_stored(name, dtype, tmp_path):
    case, efficiencies = cases.load(name), []
    # The field layer would straighten a swirl too, and leave the flow untested.
    start, layers = np.zeros(case.dimension, dtype), set(layer_names()) - {"field"}
    for seed in range(3):  # rounding differs between processors, and can tip one key to HMC
        result = sj.sample(jax.random.key(seed), case.logdensity, start, layers=layers)
        score = yardstick.score(case, result.draws)
        assert "flow layer" in result.reason and result.draws.dtype == dtype and score.is_right
        efficiencies.append(1000 * score.ess / result.info.num_evaluations.sum())
    assert np.median(efficiencies) > 200
    result.save(tmp_path / "run")
    assert_same(sj.load(tmp_path / "run").projection, result.projection)
