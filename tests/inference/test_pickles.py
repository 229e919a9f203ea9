"""A pickled kernel samples the density that it was tuned on, or refuses."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from tests.helpers import assert_same, family, quietly

ZEROS = np.zeros(3)
SETTINGS = {}  # which the next two read, and which no pickle holds


def of_a_global(x):
    return -jnp.sum((x - SETTINGS["centre"]) ** 2) / 2


def on_the_host(x):
    return -np.sum((x - SETTINGS["centre"]) ** 2) / 2


behind_a_callback = sj.black_box(on_the_host)


def of_a_callback(x):
    return behind_a_callback(x)


def test_a_result_pickles_with_its_density_if_that_can(key):
    result = sj.sample(key, family(), ZEROS)
    for again in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert_same((again.draws, again.projection), (result.draws, result.projection))
        assert sj.evidence(key, again) == sj.evidence(key, result)


def test_a_result_pickles_without_a_density_that_has_changed(key):
    density = family()
    result = sj.sample(key, density, ZEROS)
    density.args[0]["loc"] += 1
    again = pickle.loads(pickle.dumps(result))
    assert_same(again.draws, result.draws)
    with pytest.raises(ValueError, match="pickled without its logdensity"):
        sj.run(key, again.kernel, again.states, 1)
    assert sj.evidence(key, again, family()) == sj.evidence(key, result)


@pytest.mark.parametrize("density", [of_a_global, of_a_callback])
@pytest.mark.parametrize("centre", [0.0, np.full(3, 0.3)])
def test_what_a_density_reads_may_change_after_the_pickle(key, monkeypatch, density, centre):
    monkeypatch.setitem(SETTINGS, "centre", centre)
    options = {"method": "sps", "num_warmup": 0}
    result = quietly(key, density, ZEROS, num_draws=5, **options)
    for live in (result, sj.warmup(key, density, ZEROS, **options)):
        stored, SETTINGS["centre"] = pickle.dumps(live), centre + 3
        changed, SETTINGS["centre"] = pickle.loads(stored), centre
        with pytest.raises(ValueError, match="has changed"):
            sj.run(key, changed.kernel, changed.states, 1)
        same = pickle.loads(pickle.dumps(pickle.loads(stored)))
        if density is of_a_global:  # whose values the kernel has now taken
            SETTINGS["centre"] = centre + 3
        draws = (sj.run(key, each.kernel, each.states, 9)[1].draws for each in (same, live))
        assert_same(*jax.device_get(list(draws)))
        SETTINGS["centre"] = centre
