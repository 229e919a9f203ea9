"""The kernel of several spheres stays exact with wrong weights and spheres that overlap."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import stereojax as sj
from stereojax.geometry.mixture import Mixture
from stereojax.kernels import warp_u
from stereojax.kernels.metropolis import accept
from tests.helpers import MAX_Z, Banana, invariance_error, layered, start

CENTRES = np.array([[-2.0, 0, 0], [2, 1, 0], [0, 7, 1]])
SCALES, WEIGHTS = np.array([[1.0], [0.6], [0.3]]), np.array([0.6, 0.3, 0.1])
WRONG = [0.1, 0.3, 0.6]
SPHERES = [
    sj.Projection(loc=c + 0.2, radius=2 * s[0]) for c, s in zip(CENTRES, SCALES, strict=True)
]


def logdensity(x):
    return jax.nn.logsumexp(norm.logpdf(x, CENTRES, SCALES).sum(axis=1), b=WEIGHTS)


def exact(key, count):
    generator = np.random.default_rng(0)
    k = generator.choice(3, count, p=WEIGHTS)
    return generator.normal(CENTRES[k], SCALES[k])


TARGET = types.SimpleNamespace(sample=exact)
LOCALS = {
    "default": None,
    "sss": sj.sss(logdensity),
    "sps": sj.sps(logdensity, 0.4),
    "shmc": sj.shmc(logdensity, 0.2, 3),
    "smtm": sj.smtm(logdensity, 0.6, 3),
    "sbps": sj.sbps(logdensity, 1.0, 0.7),
}


@pytest.mark.parametrize(
    "name",
    [
        "default",
        "shmc",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("sss", "sps", "smtm", "sbps")),
    ],
)
def test_with_wrong_weights(name):
    kernel = sj.warp_u(logdensity, SPHERES, WRONG, local=LOCALS[name])
    assert invariance_error(kernel, TARGET) < MAX_Z


def test_with_spheres_of_different_structures():
    kernel = sj.warp_u(logdensity, [SPHERES[0], layered(3), SPHERES[2]], WRONG)
    assert invariance_error(kernel, TARGET) < MAX_Z


def test_a_sphere_with_a_layer_of_your_own_may_get_no_points():
    spheres = [sj.Projection(loc=centre, layers=[Banana(0.1)]) for centre in CENTRES[:2]]
    mixture = jax.device_get(Mixture.of(spheres, np.array([0.0, -50])))
    x, log_volumes = mixture.draw(np.random.default_rng(0), 5, np.zeros(3))
    assert x.shape == (5, 3)
    np.testing.assert_allclose(log_volumes, mixture._log_volume(x), atol=1e-8)


@pytest.mark.parametrize("name", ["default", "sps"])
def test_and_not_if_each_sphere_claims_the_whole_density(name):
    class Unshared(Mixture):
        def log_volume_from(self, mode, x, log_jacobian):
            return log_jacobian

    kernel = sj.warp_u(logdensity, SPHERES, WRONG, local=LOCALS[name])
    broken = kernel.replace(mixture=Unshared.of(SPHERES, np.log(WRONG)))
    assert invariance_error(broken, TARGET) > MAX_Z


def test_and_not_if_every_jump_is_accepted(monkeypatch):
    def careless(uniform, state, proposal, log_ratio=None):
        return accept(uniform * (log_ratio is not None), state, proposal, log_ratio)

    class Careless(warp_u.WarpU):
        """A type of its own, so that no compiled program is shared with the sound kernel."""

    monkeypatch.setattr(warp_u, "accept", careless)
    kernel = sj.warp_u(logdensity, SPHERES, WRONG, local=LOCALS["sps"])
    broken = Careless(kernel.logdensity, kernel.projection, kernel.mixture, kernel.local)
    assert invariance_error(broken, TARGET) > MAX_Z


def test_chains_that_start_in_one_mode_reach_the_right_weights(key):
    kernel = sj.warp_u(logdensity, SPHERES, WRONG)
    states, trace = sj.run(key, kernel, start(key, kernel, np.tile(CENTRES[2], (4000, 1))), 2, 50)
    np.testing.assert_array_equal(trace.mode[:, -1], states.mode)
    share = np.mean(states.position[:, 1] > 5)
    assert abs(share - 0.1) < MAX_Z * (0.09 / 4000) ** 0.5


def test_a_step_is_pure_and_keeps_a_pytree_and_its_dtype(key):
    def named(p):
        return logdensity(jnp.append(p["a"], p["b"])).astype(jnp.float32)

    kernel = sj.warp_u(named, SPHERES)
    state = kernel.init(key, {"a": np.float32(0), "b": np.zeros(2, np.float32)})
    after, info = jax.jit(lambda kernel, state: kernel.step(key, state))(kernel, state)
    assert [x.dtype for x in jax.tree.leaves(after)] == [x.dtype for x in jax.tree.leaves(state)]
    assert after.position["b"].dtype == np.float32 and info.num_evaluations >= 1
    np.testing.assert_allclose(after.logdensity, named(after.position), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"projections": SPHERES[0]}, "projections"),
        ({"projections": []}, "projections"),
        ({"weights": [1, 1]}, "weights"),
        ({"weights": [1, 0, 1]}, "weights"),
        ({"local": sj.rwm(logdensity, 1.0)}, "local"),
        ({"local": sj.warp_u(logdensity, SPHERES)}, "local"),
    ],
)
def test_bad_arguments_are_named(arguments, name):
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        sj.warp_u(logdensity, **{"projections": SPHERES} | arguments)
