import jax
import numpy as np
import pytest

import stereojax as sj
from tests.helpers import MAX_Z, family, family_error

blackjax = pytest.importorskip("blackjax")
pytestmark = [pytest.mark.extras, pytest.mark.versions]


@pytest.mark.parametrize("kernel", [sj.sss(family()), sj.sbps(family(), 1.0)], ids=["sss", "sbps"])
def test_in_blackjaxs_own_loop(key, kernel):
    algorithm = sj.interop.blackjax.as_sampling_algorithm(kernel)
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
    loop = blackjax.util.run_inference_algorithm
    _, (states, _) = jax.jit(lambda key: loop(key, algorithm, 8000, initial_position=np.ones(3)))(
        key
    )
    assert family_error(states.position[None]) < MAX_Z
