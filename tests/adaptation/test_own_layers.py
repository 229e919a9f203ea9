import jax
import numpy as np
import pytest

import stereojax as sj
from benchmarks import cases, yardstick
from tests.helpers import Banana, assert_same, quietly

CASE = cases.simulated(sj.targets.banana(3, 2.0), lambda x: x)
WITHOUT_CURVES = ("affine", "radial")


@pytest.mark.versions
def test_a_layer_is_trained_stored_and_resumed(key, tmp_path):
    options = {"layers": (*WITHOUT_CURVES, Banana(0.0)), "checkpoint": tmp_path / "run"}
    quietly(key, CASE.logdensity, np.zeros(3), num_draws=10, **options)
    result = sj.sample(key, CASE.logdensity, np.zeros(3), **options)
    score = yardstick.score(CASE, result.draws)
    assert score.is_right and score.ess > 8000 and "your layer Banana" in result.reason
    assert result.projection.layers[0].bend == pytest.approx(2, abs=0.05)

    result.save(tmp_path / "result")
    for path in (tmp_path / "result", tmp_path / "run"):
        assert_same(sj.load(path, layers=[Banana(0.0)]).projection, result.projection)
        assert_same(jax.tree.leaves(sj.load(path).projection), jax.tree.leaves(result.projection))
        with pytest.raises(ValueError, match=r"layers=\[Banana"):
            sj.load(path).projection.inverse(np.zeros(3))
    with pytest.raises(ValueError, match="different layers of your own"):
        sj.sample(
            key,
            CASE.logdensity,
            np.zeros(3),
            **options | {"layers": (*WITHOUT_CURVES, Banana(1.0))},
        )


@pytest.mark.slow
def test_a_fixed_layer_keeps_its_numbers_and_the_default_layers(key):
    class Fixed(Banana):
        learning_rate = 0.0

    result = sj.sample(key, CASE.logdensity, np.zeros(3), layers=[Fixed(1.0)])
    assert result.projection.layers[-1].bend == 1 and "conditional" in result.reason
    assert yardstick.score(CASE, result.draws).is_right
