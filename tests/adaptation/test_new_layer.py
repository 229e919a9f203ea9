"""The layer of CONTRIBUTING.md: a map, a learner and one entry in a list are all that it takes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from stereojax.fitting import family
from tests.helpers import ROOT, assert_same, is_uniform

OPTIONS = {"layers": ("affine", "radial", "bend")}


@pytest.fixture(scope="module", autouse=True)
def example():
    section = (ROOT / "CONTRIBUTING.md").read_text().partition("## Add a learned layer")[2]
    names = {"__name__": __name__}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(family, "LEARNERS", list(family.LEARNERS))
        exec(re.findall(r"```python\n(.*?)```", section, re.S)[0], names)
        yield names


def banana(x):
    return -(x[0] ** 2 + (x[1] - x[0] ** 2) ** 2 + x[2] ** 2) / 2


def assert_right(draws):
    normals = draws - np.array([0, 1, 0]) * draws[..., :1] ** 2
    assert is_uniform(stats.norm.cdf(normals))


def test_it_is_learned_reported_stored_and_used_for_a_warm_start(key, example, tmp_path):
    result = sj.sample(key, banana, np.zeros(3), checkpoint=tmp_path, **OPTIONS)
    assert_right(result.draws)
    (layer,) = result.projection.layers
    assert isinstance(layer, example["Bend"]) and "bends" in str(result)
    assert layer._describe([]) in result.reason and result.info.num_evaluations.mean() < 2
    assert_same(sj.load(tmp_path).projection, result.projection)
    again = sj.sample(key, banana, np.zeros(3), warm_start=sj.load(tmp_path), **OPTIONS)
    assert "warm_start was checked" in again.reason


def test_it_is_dropped_where_it_gains_nothing(key):
    tuned = sj.warmup(key, lambda x: -x @ x / 2, np.zeros(3), **OPTIONS)
    assert tuned.kernel.projection.layers == ()


@pytest.mark.slow
def test_it_is_learned_under_jit(key):
    tuned = jax.jit(lambda key: sj.warmup(key, banana, jnp.zeros(3), **OPTIONS))(key)
    assert tuned.kernel.projection.layers[0].on
    assert_right(np.asarray(sj.run(key, tuned.kernel, tuned.states, 1000)[1].draws))
