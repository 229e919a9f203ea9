"""Every generator that JAX ships gives right draws, however the run is cut into chunks."""

import jax
import numpy as np
import pytest

import stereojax as sj
from stereojax.inference import recorder
from tests.helpers import MAX_Z, assert_same, family, family_error
from tests.kernels.test_invariance import KERNELS

OTHERS = ["rbg", "unsafe_rbg", "philox2x32"]  # these are hashed into Threefry keys
SOUND = [pytest.param(name, marks=pytest.mark.slow) for name in ("philox4x32", "threefry4x32")]


def make_key(impl):
    try:
        return jax.random.key(1, impl=impl)
    except ValueError:
        pytest.skip(f"this JAX has no {impl}")


@pytest.mark.parametrize("impl", OTHERS + SOUND)
def test_draws_are_right_distinct_and_free_of_chunking(impl, monkeypatch):
    result = sj.sample(make_key(impl), family(df=1e4), np.zeros(3), "sss")
    assert len(np.unique(result.draws[..., 0])) == 16_000
    assert family_error(result.draws, df=1e4) < MAX_Z
    monkeypatch.setattr(recorder, "_CHUNK_SECONDS", 1e-4)
    assert_same(sj.sample(make_key(impl), family(df=1e4), np.zeros(3), "sss").draws, result.draws)


@pytest.mark.parametrize("name", ["sps", "sss", "shmc", "smtm local", "sbps", "rwm", "bps"])
def test_under_vmap_a_chain_reads_its_own_key_alone(name):
    kernel = KERNELS[name](family(), None)

    def one_step(key):
        return kernel.step(key, kernel.init(key, np.ones(3)))[0].position

    # The generator's own primitive is the one that reads only the first key of a batch.
    keys = jax.random.split(make_key("unsafe_rbg"), 4)
    assert "rng_bit_generator" not in jax.jit(jax.vmap(one_step)).lower(keys).as_text()


@pytest.mark.versions
def test_a_raw_key_of_another_generator():
    raw = jax.random.PRNGKey(1, impl="rbg")
    assert_same(sj.uniform_start(raw, np.zeros(2)), sj.uniform_start(make_key("rbg"), np.zeros(2)))
