"""An earlier fit may save work, and never changes what the draws are of."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import MAX_Z, ROOT, family, family_error, is_uniform

ZEROS, KEY = np.zeros(3), jax.random.key(1)


@pytest.fixture(scope="module")
def first():
    return sj.sample(jax.random.key(0), family(), ZEROS)


def test_a_fit_that_still_holds_saves_work_and_compiles_nothing(first, compilations):
    again = sj.sample(KEY, family(loc=0.05), ZEROS, warm_start=first)
    assert family_error(again.draws, loc=0.05) < MAX_Z
    assert "was checked" in again.reason and compilations == []
    assert again.num_warmup_evaluations < first.num_warmup_evaluations


@pytest.mark.parametrize(
    "changes", [{"loc": 2.0}, {"loc": [1e3, 0, -50], "precision": [1e3, 1, 1e-2]}, {"df": 1.0}]
)
def test_a_fit_of_other_data_gives_right_draws(first, changes):
    again = sj.sample(KEY, family(**changes), ZEROS, warm_start=first)
    assert family_error(again.draws, **changes) < MAX_Z


def test_a_fit_that_lies_beside_the_target_is_moved_and_still_saves_work(first):
    cold, warm = (sj.sample(KEY, family(loc=1e3), ZEROS, warm_start=x) for x in (None, first))
    assert "checked and updated" in warm.reason and family_error(warm.draws, loc=1e3) < MAX_Z
    assert warm.num_warmup_evaluations < cold.num_warmup_evaluations


def test_a_fit_that_is_too_narrow_does_not_hide_the_tails(first):
    narrow = first.projection.replace(radius=first.projection.radius * 1e-3)
    again = sj.sample(
        KEY, family(), ZEROS, warm_start=dataclasses.replace(first, projection=narrow)
    )
    assert family_error(again.draws) < MAX_Z


def test_modes_that_appear_are_found_and_those_that_vanish_are_dropped(first):
    shape = {"loc": [9, 0, 0], "df": 50}
    both = sj.sample(KEY, family(**shape, mirror=np.log(1 / 3)), ZEROS, warm_start=first)
    swapped = sj.sample(KEY, family(**shape, mirror=np.log(3)), ZEROS, warm_start=both)
    for result, weight in ((both, 0.75), (swapped, 0.25)):
        assert abs((result.draws[..., 0] > 0).mean() - weight) < MAX_Z * result.modes.errors[0]
    one = sj.sample(KEY, family(**shape), ZEROS, warm_start=swapped)
    assert len(one.modes) == 1 and family_error(one.draws, **shape) < MAX_Z


def test_a_loaded_fit_serves_as_a_live_one_and_belongs_to_a_checkpoint(first, tmp_path):
    first.save(tmp_path / "first.npz")
    options = {"checkpoint": tmp_path / "run", "num_draws": 200}
    loaded = sj.sample(KEY, family(), ZEROS, warm_start=sj.load(tmp_path / "first.npz"), **options)
    live = sj.sample(KEY, family(), ZEROS, warm_start=first, num_draws=200)
    np.testing.assert_array_equal(loaded.draws, live.draws)
    with pytest.raises(ValueError, match="different warm_start"):
        sj.sample(KEY, family(), ZEROS, **options)


def test_a_file_of_the_first_release_will_do():
    old = sj.load(ROOT / "tests" / "fixtures" / "result-v1.npz")
    assert family_error(sj.sample(KEY, family(), ZEROS, warm_start=old).draws) < MAX_Z


def test_a_fit_within_other_bounds_is_not_used(first):
    def cut(low, earlier):
        result = sj.sample(KEY, family(), ZEROS, bounds=(low, None), warm_start=earlier)
        assert is_uniform(stats.t.sf(result.draws, 5) / stats.t.sf(low, 5))
        return result

    assert "not used" in (positive := cut(0.0, first)).reason
    assert "was checked" in cut(0.0, positive).reason
    assert "not used" in cut(-1.0, positive).reason


def test_a_funnels_fit_is_updated_for_another_funnel():
    def funnel(width):
        return lambda x: -((x[0] / width) ** 2) / 2 - 2 * x[0] - x[1:] @ x[1:] * jnp.exp(-x[0]) / 2

    result = None
    for width in (2.5, 3.5):
        result = sj.sample(KEY, funnel(width), np.zeros(5), warm_start=result)
        v, x = result.draws[..., :1], result.draws[..., 1:]
        assert is_uniform(stats.norm.cdf(v / width), stats.norm.cdf(x * np.exp(-v / 2)))
    assert "was checked" in result.reason


def test_a_bad_warm_start_is_named(first):
    with pytest.raises(TypeError, match="warm_start must be a Result"):
        sj.sample(KEY, family(), ZEROS, warm_start=first.projection)
    with pytest.raises(ValueError, match=r"warm_start is a fit of 3 parameters.* has 2"):
        sj.sample(KEY, lambda x: -x @ x, np.zeros(2), warm_start=first)
