"""Chains that start from exact draws must still be exact, and broken kernels must not be."""

import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from stereojax.geometry.flow import Flow
from stereojax.kernels.base import noise
from stereojax.kernels.metropolis import accept
from stereojax.kernels.sbps import SBPS
from stereojax.kernels.shmc import SHMC
from stereojax.kernels.smtm import SMTM
from stereojax.kernels.sps import SPS, propose
from stereojax.kernels.sss import SSS
from tests.helpers import MAX_Z, Banana, flowing, hierarchy, invariance_error, layered, splined

COV = np.array([[2.0, 0.9, 0.0], [0.9, 1.0, -0.3], [0.0, -0.3, 0.5]])
TARGET = sj.targets.student_t(3, 4, loc=[0.5, -1, 0], cov=COV)
KERNELS = {
    "sps": lambda f, p: sj.sps(f, 0.4, projection=p),
    "sss": lambda f, p: sj.sss(f, projection=p),
    "shmc": lambda f, p: sj.shmc(f, 0.15, 3, caution=0.2, projection=p),
    "sss with uniform tries": lambda f, p: sj.sss(f, uniform_tries=2, projection=p),
    "shmc with limited kicks": lambda f, p: sj.shmc(f, 0.15, 3, max_kick=0.3, projection=p),
    "shmc with limited bends": lambda f, p: sj.shmc(f, 0.15, 4, max_bend=0.3, projection=p),
    "smtm local": lambda f, p: sj.smtm(f, 0.6, 4, projection=p),
    "smtm global": lambda f, p: sj.smtm(f, 0.6, 4, weights="global", projection=p),
    "sbps": lambda f, p: sj.sbps(f, 1.0, 0.7, projection=p),
    "rwm": lambda f, p: sj.rwm(f, 1.0),
    "bps": lambda f, p: sj.bps(f, 1.0),
}


@pytest.mark.parametrize("name", KERNELS)
def test_through_a_badly_fitting_projection(name):
    assert invariance_error(KERNELS[name](TARGET.logdensity, layered(3)), TARGET) < MAX_Z


@pytest.mark.parametrize(
    "name",
    [
        "shmc",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("sps", "sss", "smtm local", "sbps")
        ),
    ],
)
def test_through_every_kind_of_layer(name):
    count = 500 if name == "sbps" else 2000  # its chains wait for the one in the roughest place
    projection = sj.Projection(radius=1.5, layers=[splined(3), hierarchy(3), Banana(0.05)])
    assert invariance_error(KERNELS[name](TARGET.logdensity, projection), TARGET, count) < MAX_Z


def test_through_a_flow_and_not_without_its_jacobian():
    def error(kind):
        blank = flowing(3)
        layer = kind(*vars(blank.replace(output_weights=3 * blank.output_weights)).values())
        projection = sj.Projection(radius=1.5, layers=[layer])
        return invariance_error(KERNELS["sps"](TARGET.logdensity, projection), TARGET)

    class Forgetful(Flow):
        def _expand(self, w):
            x, log_jacobian, saved = super()._expand(w)
            return x, 0 * log_jacobian, saved

    assert error(Flow) < MAX_Z < error(Forgetful)


@pytest.mark.parametrize("name", ["sps", "sss", "shmc", "smtm local", "sbps"])
def test_in_one_dimension_and_float32(name):
    target = sj.targets.gaussian(1, loc=0.5)
    kernel = KERNELS[name](target.logdensity, None)
    assert invariance_error(kernel, target, dtype=np.float32) < MAX_Z


@pytest.mark.slow
@pytest.mark.parametrize(
    "target",
    [sj.targets.gaussian(10), sj.targets.student_t(10, 3), sj.targets.product_t(10, 3)],
    ids=["gaussian", "t", "product"],
)
def test_sbps_in_ten_dimensions(target):
    assert invariance_error(sj.sbps(target.logdensity, 0.5), target, 2000, 3) < MAX_Z


def test_gsps():
    kernel = sj.gsps(TARGET.logdensity, 0.5, loc=[1, 0, 0], cov=COV[::-1, ::-1])
    assert invariance_error(kernel, TARGET) < MAX_Z


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sps", "sss", "shmc", "smtm local", "sbps"])
def test_with_nan_outside_a_region(name):
    def draws(key, shape):
        return jnp.abs(sj.targets.gaussian(shape[1]).sample(key, shape[0]))

    target = sj.targets.product(2, lambda x: -(jnp.sqrt(x) ** 4) / 2, draws)
    assert invariance_error(KERNELS[name](target.logdensity, None), target, 2000) < MAX_Z


class WrongJacobian(sj.Projection):
    def __init__(self, projection):
        self._set(**vars(projection))

    def _image(self, z):
        image = super()._image(z)
        return image._replace(log_jacobian=image.log_jacobian * 2 / 3)


class Forgetful(Banana):
    """A user's layer that stretches, and leaves that out of its Jacobian."""

    def forward(self, w):
        return jnp.sinh(w)

    def inverse(self, x):
        return jnp.arcsinh(x)


class Lenient(SPS):
    def step(self, key, state):
        normals, (uniform,) = noise(key, state.point, 1)
        proposal = self._evaluate(propose(state.point, normals, self.step_size), state.position)
        return accept(uniform / 2, state, proposal)


class Sluggish(SBPS):
    def _tick(self, normals, uniforms, work):
        return super()._tick(normals, uniforms.at[1].multiply(1.5), work)


class Shallow(SSS):
    def _begin(self, normals, uniforms, state):
        work = super()._begin(normals, uniforms, state)
        return work._replace(drop=work.drop / 2)


@pytest.mark.parametrize(
    "kernel",
    [
        sj.sps(TARGET.logdensity, 0.4, projection=WrongJacobian(layered(3))),
        sj.sps(TARGET.logdensity, 0.4, projection=sj.Projection(layers=[Forgetful(0.0)])),
        Lenient(**vars(sj.sps(TARGET.logdensity, 0.4, projection=layered(3)))),
        Sluggish(**vars(sj.sbps(TARGET.logdensity, 1.0, 0.7, projection=layered(3)))),
        Shallow(**vars(KERNELS["sss with uniform tries"](TARGET.logdensity, layered(3)))),
    ],
    ids=["jacobian", "a layer's jacobian", "accept step", "missed bounces", "slice level"],
)
def test_a_broken_kernel_fails(kernel):
    assert invariance_error(kernel, TARGET) > MAX_Z


@pytest.mark.parametrize(("name", "kind"), [("shmc", SHMC), ("smtm global", SMTM)])
def test_the_symmetric_ratio_fails_where_it_does_not_apply(monkeypatch, name, kind):
    class Broken(kind):  # a class of its own, so that no other test shares its compiled program
        pass

    monkeypatch.setattr(f"{kind.__module__}.accept", lambda *arguments: accept(*arguments[:3]))
    kernel = Broken(**vars(KERNELS[name](TARGET.logdensity, layered(3))))
    assert invariance_error(kernel, TARGET) > MAX_Z


def test_a_shortened_step_needs_the_odds_of_its_reversal():
    class Trusting(SHMC):
        def _log_odds(self, first, last, limit):
            return 0 * first

    funnel = sj.targets.funnel(3)
    kernel = sj.shmc(funnel.logdensity, 0.03, 6, radius=20.0, max_bend=0.5)
    errors = [invariance_error(k, funnel, num_steps=30) for k in (kernel, Trusting(**vars(kernel)))]
    assert errors[0] < MAX_Z < errors[1]
