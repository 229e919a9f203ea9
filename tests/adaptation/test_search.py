"""The search's decisions, each on a landscape that was built to need it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from stereojax.adaptation import settings
from stereojax.modes import decisions as modes
from stereojax.modes import scatter as survey
from stereojax.modes.rounds import Search
from stereojax.probe.gaussian import Gaussian
from stereojax.probe.landscape import Summit

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as warm-up itself does


class Paused(Exception):
    pass


def two_normals(x):
    """The second is at 12, and the valley between them is 18 nats deep."""
    return jnp.logaddexp(-jnp.sum(x**2) / 2, -jnp.sum(x.at[0].add(-12) ** 2) / 2)


def first_search(logdensity, dimension, **options):
    """As it stands once the mode at the origin has its sphere."""

    def pause(search):
        raise Paused(search)

    starts = np.random.default_rng(0).normal(size=(16, dimension))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Paused) as caught:
        patch.setattr(modes, "_finds_another", pause)
        sj.sample(jax.random.key(0), logdensity, initial_positions=starts, **options)
    search = caught.value.args[0]
    search.found.sizes = np.ones(dimension)
    return search


@pytest.fixture(scope="module")
def at():
    return first_search(two_normals, 20).at


def summit_at(x0, log_mass=0.0, is_settled=True):
    gaussian = Gaussian.around(x0 * np.eye(20)[0], np.ones(20))
    return Summit(gaussian._replace(is_settled=is_settled), 0.0, log_mass)


def test_a_climb_that_ends_on_a_far_slope_still_finds_its_mode(at, monkeypatch):
    search, end = Search(at), np.r_[12.0, np.full(19, 2.0)]
    for name in ("waiting", "centres", "logdensity", "doubtful"):
        monkeypatch.setattr(at.found, name, getattr(at.found, name)[:0])
    assert search.land.is_joined(end[None], np.zeros(20))[0]  # it is too low to show the valley
    monkeypatch.setattr(settings, "NEGLIGIBLE", 1)  # however far this sphere's tail reaches
    at.found.ends = end[None]
    search.look_into_ends()
    (summit,) = at.found.waiting
    np.testing.assert_allclose(summit.gaussian.centre, 12 * np.eye(20)[0], atol=0.01)


@pytest.mark.parametrize("is_settled", [True, False])
def test_a_shallow_valley_parts_only_a_true_maximum(at, is_settled):
    assert Search(at)._is_apart(summit_at(12, 0, is_settled), np.zeros((1, 20))) == is_settled


def test_the_allowance_for_correlations_cancels_between_summits(at):
    search = Search(at)
    own = search.summit_of(0).log_mass
    at_odds = at.found.held[0]._replace(log_mass=own + 100)  # its summit shows little of it
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(at.found, "held", [at_odds])
        assert not search.is_negligible(summit_at(12, own - 18))
        assert search.is_negligible(summit_at(12, own - 22))


def test_points_do_not_pile_up_on_the_walls_of_a_box():
    search = first_search(two_normals, 2, bounds=(-20, 20))
    points, _ = survey.spread(search.land, search.found.held[0].draws.draws, 1024)
    assert np.mean(np.abs(points) > 19.8) < 0.02  # of uniform points, 0.01
