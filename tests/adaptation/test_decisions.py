"""The rules by which warm-up weighs work, on figures that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from stereojax.adaptation.comparison import Misfit, evaluations_saved, log_evaluations
from stereojax.adaptation.host import drive
from stereojax.adaptation.problem import Request, make_problem
from stereojax.adaptation.starts.dispersal import start
from stereojax.adaptation.state import Progress
from stereojax.adaptation.tuning.efficiency import Measured
from stereojax.adaptation.tuning.moves import HAMILTONIAN, SLICE
from stereojax.adaptation.tuning.trials import Trial, _Trials
from stereojax.core.blas import host_numerics
from stereojax.fitting import experts
from stereojax.numerics import linear
from tests.helpers import family, quietly


def first(logdensity, position, **options):
    request = Request(key=jax.random.key(0), logdensity=logdensity, position=position, **options)
    return Progress.first(*start(make_problem(request)))


def test_an_outlay_pays_if_it_adds_less_to_the_work_than_to_the_draws():
    at = first(family(), np.zeros(3))
    at.work, at.step_price = 4000, 1  # and 16,000 steps are to come
    assert at.pays(9_000, np.log(1.5)) and not at.pays(11_000, np.log(1.5))
    assert not at.pays(0, 0)


def with_roughness(roughness, normals):
    """Log-normal weights, whose divergence is half of their log's variance."""
    logs = roughness / 2 + roughness**0.5 * normals
    return Misfit(logs, (logs - np.median(logs)) ** 2, np.True_)


@pytest.mark.parametrize("has_walls", [False, True])
def test_a_gain_is_unbiased_and_chance_seldom_passes_for_one(has_walls):
    generator = np.random.default_rng(0)

    def gains(*roughnesses):
        pairs = (
            [with_roughness(r, generator.normal(size=512)) for r in roughnesses] for _ in range(400)
        )
        return np.transpose([evaluations_saved(*pair, has_walls, 10) for pair in pairs])

    likely, exact = gains(0.5, 2)[1], log_evaluations(2.0) - log_evaluations(0.5)
    assert abs(likely.mean() - exact) < 4.5 * likely.std() / 20 + 0.005  # for the curve's bend
    # A t with seven degrees of freedom passes 1 in 17.5 % of cases.
    assert abs(np.mean(gains(1, 1)[0] > 0) - 0.175) < 4.5 * (0.175 * 0.825 / 400) ** 0.5


def test_a_broken_fit_never_wins_and_always_loses():
    sound = with_roughness(1, np.random.default_rng(0).normal(size=512))
    broken = Misfit(np.full(512, np.inf), np.zeros(512), np.False_)
    with host_numerics():
        assert np.all(evaluations_saved(broken, sound, False, 10) < 0)
        assert np.all(evaluations_saved(sound, broken, False, 10) > 0)


def test_a_flat_sphere_never_compiles_hmc_or_a_dear_layer():
    drive(at := first(lambda x: -x @ x / 2, np.zeros(20)))
    assert at.compiled == {"sss": ["marginal"]} and at.is_learned and at.num_windows <= 5


def test_no_chain_starts_down_a_cliff_that_the_position_gives_no_sign_of():
    def logdensity(x):  # nearly normal within 1 of zero
        return -jnp.sum(x**2 / 2 + jnp.exp(50 * (jnp.abs(x) - 1.2)))

    chains = first(logdensity, np.zeros(10)).chains
    assert chains.logdensity.min() > -1e4 and len(np.unique(chains.x[:, 0])) == 16


def test_a_huge_constant_in_float32_does_not_pass_for_a_cliff():
    position = np.zeros(3, np.float32)
    chains = first(lambda x: np.float32(1e12) - x @ x / 2, position).chains
    assert chains.x.dtype == np.float32 and np.abs(chains.x).max() <= 2


@pytest.mark.slow
def test_chains_that_stay_apart_end_warm_up_early_and_are_reported(key):
    centres = 100 * np.random.default_rng(0).standard_normal((16, 150))
    result = quietly(
        key,
        lambda x: jax.nn.logsumexp(-jnp.sum((x - centres) ** 2, axis=1) / 2),
        initial_positions=centres,
        num_draws=100,
        search=0,
    )
    assert "stopped early" in result.reason and result.warnings


@pytest.mark.parametrize(
    ("stuck_windows", "step_price", "most"), [(2, 1e7, 64), (2, 1e5, 256), (1, 1e7, 256)]
)
def test_trajectories_are_kept_short_only_in_a_run_that_is_both_stuck_and_dear(
    stuck_windows, step_price, most
):
    at = first(family(), np.zeros(3))
    at.stuck_windows, at.step_price, at.work = stuck_windows, step_price, 2e10
    assert _Trials(at).untuned(HAMILTONIAN).max_steps == most


@pytest.mark.parametrize(("share", "evaluations", "is_tried"), [(0.25, 1, False), (0.25, 4, True)])
def test_hmc_is_compiled_only_if_it_could_also_win_on_the_work_for_a_draw(
    share, evaluations, is_tried
):
    at = first(lambda x: -jnp.sum(jnp.cos(np.arange(1e5) * x[0])), np.zeros(1))
    at.work = 1e15  # so that the compilation is no obstacle
    rival = Trial(SLICE, at.tuning, Measured(share, evaluations, 0))
    assert _Trials(at).could_beat(HAMILTONIAN, rival) == is_tried


def test_collinear_features_raise_nothing():
    features = np.ones((1, 3, 50)) * np.array([1, 1e12, 1e12])[:, None]
    assert np.isfinite(experts.regress(features, np.ones((1, 1, 50)))).all()


def test_a_singular_system_spoils_only_its_own_solution():
    matrices = np.stack([2 * np.eye(2), np.ones((2, 2))])
    for found in linear.inverse(matrices), linear.solve(matrices, np.eye(2)[None]):
        assert np.array_equal(found[0], np.eye(2) / 2) and np.isnan(found[1]).all()


def test_a_child_whose_systems_are_singular_leaves_the_others_fitted(monkeypatch):
    generator, plus = np.random.default_rng(0), experts._Quadratic.plus
    values, features = generator.normal(size=(2, 100)), np.ones((2, 1, 100))
    children = experts.Children(values, -values, features, np.ones(1, bool))

    def spoiled(near, diagonal):
        systems = plus(near, diagonal)
        systems[1:] = 1
        return systems

    monkeypatch.setattr(experts._Quadratic, "plus", spoiled)
    with host_numerics():
        weights, cost = experts.fit_experts(children, np.zeros((2, 6, 1)))
    assert np.isfinite(weights).all() and cost[0] < 0.01


def test_the_printed_result_is_short_and_the_reason_has_the_details(key):
    result = sj.sample(key, family(df=1e6), np.zeros(3))
    verdict, learned, *_ = str(result).splitlines()
    assert verdict == "The checks found nothing wrong with these 16 chains of 1000 draws."
    assert "scales" in learned and "slice sampling" in learned and "misfit" not in str(result)
    assert "misfit" in result.reason
    assert "learned" not in str(quietly(key, family(), np.zeros(3), "sss", layers=(), num_draws=9))


@pytest.mark.slow
def test_an_exported_warm_up_runs(key):
    def tuned(data):
        found = sj.warmup(
            jax.random.wrap_key_data(data), family(loc=5), np.zeros(3), layers=["affine"]
        )
        return found.kernel.projection.loc

    data = jax.random.key_data(key)
    loc = jax.export.export(jax.jit(tuned))(data).call(data)
    assert np.abs(loc - 5).max() < 4.5 * 1.3 / 500**0.5  # the error of a median of 500 draws
