"""The search's decisions, each on a landscape that was built to need it."""

import jax
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from stereojax.density.cloud import Cloud
from stereojax.density.target import Ledger, Target
from stereojax.engine.move import Tuning
from stereojax.fitting.fit import Fit
from stereojax.fitting.sphere import around
from stereojax.geometry.scale import DiagonalScale
from stereojax.geometry.support import make_bounds
from stereojax.modes import decisions, membership, scatter, screening, weighing
from stereojax.modes.queue import Candidate, Search, Status, Tally
from stereojax.modes.scope import Scope
from stereojax.probe.gaussian import Gaussian
from stereojax.probe.landscape import Landscape, LocalMaximum

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as warm-up itself does


def two_normals(x):
    """The second is at 12, and the valley between them is 18 nats deep."""
    far = x - 12 * np.eye(x.shape[1])[0]
    first, second = -np.sum(x**2, axis=1) / 2, -np.sum(far**2, axis=1) / 2
    total = np.logaddexp(first, second)
    return total, -x * np.exp(first - total)[:, None] - far * np.exp(second - total)[:, None]


def first_search(dimension, limits=None):
    """A scope, and the search as it stands once the mode at the origin has its sphere."""
    generator, zeros = np.random.default_rng(0), np.zeros(dimension)
    layers = make_bounds(limits, None, zeros)
    landscape = Landscape(Target.of(two_normals), layers, *layers or [None], float, generator)
    scope = Scope(landscape, None, zeros > 0, True, 1, 1e3, 1e10, 0, 0, Ledger())
    sphere = around(zeros, DiagonalScale(zeros + 1), stats.chi(dimension).median(), True)
    x, fit = generator.normal(size=(512, dimension)), Fit(sphere, (), (), roughness=0.0)
    draws = Cloud(x, *two_normals(x), True)
    return scope, decisions.with_mode(landscape, Search(sizes=zeros + 1), fit, Tuning(), x, draws)


def maximum_at(x0, log_mass=0.0, is_settled=True):
    gaussian = Gaussian.around(x0 * np.eye(20)[0], np.ones(20))
    return LocalMaximum(gaussian._replace(is_settled=is_settled), 0.0, log_mass)


def test_the_search_finds_and_weighs_the_other_mode_and_leaves_its_input_alone():
    scope, before = first_search(20)
    *_, after = decisions.look_for_another(scope, before)
    np.testing.assert_allclose(after.current.gaussian.centre, 12 * np.eye(20)[0], atol=0.01)
    assert after.current.log_mass == pytest.approx(10 * np.log(2 * np.pi), abs=0.1)
    assert scope.charged(after).tally.evaluations == scope.landscape.target.ledger.count > 0
    assert before.queue == () and before.tally == Tally(num_learned=1)


def test_a_climb_that_ends_on_a_far_slope_still_finds_its_mode(monkeypatch):
    (scope, search), end = first_search(20), np.r_[12.0, np.full(19, 2.0)]
    assert scope.landscape.is_joined(end[None], np.zeros(20))[0]  # too low to show the valley
    monkeypatch.setattr(membership, "NEGLIGIBLE", 1)  # however far this sphere's tail reaches
    (maximum,) = weighing.weigh_new_ends(scope, search.with_points(Status.NEW, [end])).waiting
    np.testing.assert_allclose(maximum.gaussian.centre, 12 * np.eye(20)[0], atol=0.01)


@pytest.mark.parametrize("is_settled", [True, False])
def test_a_shallow_valley_parts_only_a_true_maximum(is_settled):
    (scope, search), maximum = first_search(20), maximum_at(12, 0, is_settled)
    assert weighing.is_apart(scope.landscape, search, maximum, np.zeros((1, 20))) == is_settled


def test_the_allowance_for_correlations_cancels_between_maxima():
    scope, search = first_search(20)
    (mode,) = weighing.with_first_maximum(scope.landscape, search).modes
    own = mode.maximum.log_mass
    search = search._replace(modes=(mode._replace(log_mass=own + 100),))  # its maximum shows little
    assert not weighing.is_negligible(search, maximum_at(12, own - 18))
    assert weighing.is_negligible(search, maximum_at(12, own - 22))


@pytest.mark.parametrize(("num_waiting", "climbs"), [(1, 96), (39, 320)])
def test_more_modes_take_more_quiet_climbs_to_end_the_search(num_waiting, climbs):
    waiting = Candidate(Status.WAITING, None, 0.0, maximum_at(12))
    search = first_search(20)[1]._replace(queue=(waiting,) * num_waiting)
    assert decisions.is_exhausted(search.counted(quiet_climbs=climbs), 1, 1e10)
    assert not decisions.is_exhausted(search.counted(quiet_climbs=climbs - 1), 1, 1e10)
    assert not decisions.is_exhausted(search.counted(quiet_climbs=climbs), 2, 1e10)


def test_the_screen_keeps_the_points_of_another_basin_and_few_others():
    scope, search = first_search(2, (-20, 20))
    points = scatter.fill_the_box(scope, search, 3000)
    kept = screening.screen(scope, points, [screening.whitening(search.modes[0].draws)])
    assert np.mean(kept.positions[:, 0] > 5) > 0.95
    assert len(kept.positions) > np.sum(points.positions[:, 0] > 6) / 2
    # With no climb nothing is known of them; with all, every point is accounted for.
    assert (
        kept.followed(np.arange(0)) == 0 and kept.followed(np.arange(len(kept.positions))) == 1000
    )


def test_a_funnel_is_weighed_from_far_up_its_mouth_or_down_its_neck():
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(sj.targets.funnel().logdensity)))
    target = Target.of(lambda x: jax.device_get(evaluate(x)))
    landscape = Landscape(target, (), None, float, np.random.default_rng(0))
    total = 5 * np.log(2 * np.pi) + np.log(3) + target(np.zeros((1, 10)))[0][0]
    for height in (-6, 0, 6):
        maximum = landscape.maximum(np.r_[height, np.zeros(9)], np.ones(10))
        assert not maximum.gaussian.is_settled and abs(maximum.log_mass - total) < 3


def test_points_do_not_pile_up_on_the_walls_of_a_box():
    scope, search = first_search(2, (-20, 20))
    points = scatter.spread(scope, search, 1024).positions
    assert np.mean(np.abs(points) > 19.8) < 0.02  # of uniform points, 0.01
