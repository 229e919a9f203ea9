"""The rules by which warm-up weighs work, on figures that are known."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from stereojax.adaptation import host
from stereojax.adaptation.budget import Budget
from stereojax.adaptation.comparison import Misfit, evaluations_saved, log_evaluations
from stereojax.adaptation.exploring import slice_repeats
from stereojax.adaptation.learning import is_done, next_schedule
from stereojax.adaptation.problem import Request, make_problem
from stereojax.adaptation.refit import Option, Selection
from stereojax.adaptation.selection import is_due
from stereojax.adaptation.starts.dispersal import start
from stereojax.adaptation.state import Schedule, first_state
from stereojax.adaptation.steps import setting_of
from stereojax.adaptation.tuning.efficiency import Measured
from stereojax.adaptation.tuning.moves import HAMILTONIAN, SLICE
from stereojax.adaptation.tuning.trials import Contest, Trial
from stereojax.core.blas import host_numerics
from stereojax.engine.programs import Chains
from stereojax.fitting import experts
from stereojax.fitting.learner import Memory
from stereojax.numerics import linear
from tests.helpers import assert_same, family, flowing, latent, quietly


def problem_of(logdensity, position):
    return make_problem(Request(key=jax.random.key(0), logdensity=logdensity, position=position))


def first_chains(logdensity, position):
    return start(problem_of(logdensity, position))[1]


@pytest.fixture(scope="module")
def problem():
    return problem_of(lambda x: -x @ x, np.zeros(4))


def state_of(problem, roughness=1.0, learned=(), **fields):
    """Nothing is evaluated or compiled for it."""
    x = np.asarray(problem.centres)
    state = first_state(problem, Chains(x, x[:, 0]))
    fit = state.fit._replace(roughness=roughness, learned=learned, num_draws=1000)
    return state._replace(fit=fit, **fields)


def test_a_step_is_worth_its_cost_if_it_adds_less_to_the_work_than_to_the_draws():
    budget = Budget(work=4000, step_price=1)  # and 16,000 steps are to come
    assert budget.is_worth(9_000, np.log(1.5)) and not budget.is_worth(11_000, np.log(1.5))
    assert not budget.is_worth(0, 0)


def test_a_program_is_paid_for_once_and_again_only_for_more_layers(problem):
    first = Budget().with_program(problem.prices, SLICE, ["marginal"])
    assert first.with_program(problem.prices, SLICE, []) == first and first.work > 0
    more = first.with_program(problem.prices, SLICE, ["flow"])
    assert more.compiled == {"sss": ["flow", "marginal"]} and more.work > 2 * first.work


@pytest.mark.parametrize(
    ("roughness", "place", "gain", "price", "is_over"),
    [
        (0.001, 0, 1.0, 0, True),  # a flat fit ends even the early windows
        (0.1, 0, 0.0, 1e15, False),  # and nothing else does
        (0.1, 4, 0.0, 0, True),  # the longest window gained nothing
        (0.1, 2, 0.0, 1e6, False),  # a longer one may
        (0.1, 2, 0.0, 1e10, True),  # but not enough to double the work
        (2.0, 4, 1.0, 1e9, False),
        (2.0, 4, 1.0, 1e10, True),
    ],
)
def test_when_learning_ends(problem, roughness, place, gain, price, is_over):
    state = state_of(problem, roughness, schedule=Schedule(3, place), budget=Budget(work=1e10))
    assert is_done(problem.plan, state, gain, price) == is_over


@pytest.mark.parametrize(("num_rounds", "is_over"), [(1, False), (30, True)])
def test_an_incremental_fit_is_credited_less_with_each_round(problem, num_rounds, is_over):
    fields = {"schedule": Schedule(9, 4), "budget": Budget(work=1e10)}
    memory = {"flow": Memory(num_rounds=num_rounds)}
    state = state_of(problem, 1.0, (flowing(4),), memory=memory, **fields)
    assert is_done(problem.plan, state, 0.0, 1e9) == is_over


@pytest.mark.parametrize(
    ("roughness", "gain", "learned", "count", "is_repeated"),
    [
        (0.5, 0.1, (), 1, False),
        (0.5, 1.0, (), 1, True),
        (5.0, 0.1, (), 1, True),
        (5.0, 0.1, (), 7, False),
        (5.0, 0.1, (latent(4),), 1, False),  # whose start has brought the chains to the bulk
    ],
)
def test_when_an_early_window_is_repeated(problem, roughness, gain, learned, count, is_repeated):
    fit = state_of(problem, roughness, learned).fit
    after = next_schedule(problem.plan, Schedule(count), fit, gain)
    assert after == Schedule(count + 1, 0 if is_repeated else 1, gain)


def test_a_costly_change_waits_for_its_turn_or_for_the_end():
    def due(name, price, is_final=False, is_settling=False, idle=0, rival=None):
        best = Option(frozenset({"field"}), None, None)
        so_far = Selection(best, Budget(work=1e10, idle=idle), {"flow": Memory(next_try=2e10)})
        return is_due(so_far, name, rival, price, is_final, is_settling)

    assert due("flow", 1e6, is_settling=True, idle=1e10) and due("flow", 1e9, is_final=True)
    assert not due("flow", 1e9) and not due("flow", 1e9, is_final=True, idle=2e9)
    assert due("marginal", 1e9, idle=1e10)  # which was never tried
    assert not due("marginal", 1e9, is_settling=True)
    assert not due("conditional", 1e9, is_final=True, rival="field")


@pytest.mark.parametrize(
    ("idle", "gain", "is_over"), [(1, 0.3, False), (2, 0.3, True), (2, 1, False)]
)
def test_learning_ends_before_a_quarter_of_the_call_has_gained_nothing(
    problem, idle, gain, is_over
):
    budget = Budget(work=1e10, idle=1e9 * idle)
    state = state_of(problem, 2.0, schedule=Schedule(3, 4, 0.3), budget=budget)
    assert is_done(problem.plan, state, gain, 1e9) == is_over


def test_among_very_rough_fits_the_one_with_the_smaller_forces_wins():
    def gain(roughness, has_walls=False):
        normals = np.random.default_rng(0).normal(size=512)
        old, new = (with_roughness(r, normals) for r in (roughness, 1.2 * roughness))
        forces = np.exp(normals / 4)
        pair = new._replace(forces=forces), old._replace(forces=2 * forces)
        return evaluations_saved(*pair, has_walls, 1000)[1]

    assert gain(1000) == pytest.approx(np.log(4), abs=0.05)
    assert gain(1) < 0 and gain(1000, has_walls=True) < 0


def test_one_trapped_chain_does_not_stop_the_others():
    tuning = HAMILTONIAN.first_tuning(np.zeros(1))
    for _ in range(200):  # the others reject more with a longer step
        rates = np.append(np.full(15, np.exp(-(tuning.step**2))), 0)
        info = sj.Info(np.ones(16), np.zeros(16), rates)
        tuning = HAMILTONIAN.retune(tuning, info, np.float64(0.3), np.mean, 10)
    assert tuning.step > 0.25


@pytest.mark.parametrize(
    ("work", "acceptance", "factor"), [(1e11, 0.85, 0.5), (1e11, 0.995, 1), (1e6, 0.85, 1)]
)
def test_hmc_takes_finer_steps_if_that_adds_little_to_the_call(problem, work, acceptance, factor):
    state = state_of(problem, budget=Budget(work=work))
    trial = Trial(HAMILTONIAN, state.tuning, Measured(0.3, 5, 0.4, 0, acceptance))
    assert Contest.of(problem, state).final_tuning(trial).step == factor * state.tuning.step


def test_slice_steps_explore_until_a_trajectory_is_cheaper(problem):
    def repeats(tries, num_windows=3):
        return slice_repeats(problem, state_of(problem, schedule=Schedule(num_windows)), tries)

    assert [repeats(2.5), repeats(3.5), repeats(4.5), repeats(9, num_windows=1)] == [1, 2, 0, 1]


def test_a_move_is_compiled_once_the_host_would_have_lost_as_much(problem):
    def on_host(budget, num_steps, learned=()):
        state = state_of(problem, learned=learned, budget=budget)
        return setting_of(problem, state, SLICE, state.tuning, num_steps).host_steps

    price = problem.prices.program([], with_gradient=False)
    fresh, half = (Budget().with_host_steps(SLICE, loss, 5, 40) for loss in (0, price / 2))
    assert on_host(half, 1) == on_host(fresh, 1) // 2 > 100
    assert on_host(half, on_host(fresh, 1)) == 0
    compiled = fresh.with_program(problem.prices, SLICE, [])
    assert on_host(compiled, 1) == on_host(compiled, 1, (flowing(4),)) == 0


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


def test_a_stage_is_a_function_of_the_state_before_it_and_a_flat_sphere_needs_few():
    problem, chains = start(problem_of(lambda x: -x @ x / 2, np.zeros(20)))
    states = list(host.stages(problem, first_state(problem, chains)))
    for before, after in reversed(list(itertools.pairwise(states))):
        assert_same(host.step(problem, before), after)
    last = states[-1]
    assert last.budget.compiled == {}
    assert last.schedule.is_learned and last.schedule.num_windows <= 5


def test_no_chain_starts_down_a_cliff_that_the_position_gives_no_sign_of():
    def logdensity(x):  # nearly normal within 1 of zero
        return -jnp.sum(x**2 / 2 + jnp.exp(50 * (jnp.abs(x) - 1.2)))

    chains = first_chains(logdensity, np.zeros(10))
    assert chains.logdensity.min() > -1e4 and len(np.unique(chains.x[:, 0])) == 16


def test_a_huge_constant_in_float32_does_not_pass_for_a_cliff():
    position = np.zeros(3, np.float32)
    chains = first_chains(lambda x: np.float32(1e12) - x @ x / 2, position)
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
def test_trajectories_are_kept_short_only_in_a_run_that_is_both_stuck_and_costly(
    problem, stuck_windows, step_price, most
):
    budget = Budget(work=2e10, step_price=step_price)
    state = state_of(problem, schedule=Schedule(stuck_windows=stuck_windows), budget=budget)
    assert Contest.of(problem, state).untuned(HAMILTONIAN).max_steps == most


@pytest.mark.parametrize(("share", "evaluations", "is_tried"), [(0.25, 1, False), (0.25, 4, True)])
def test_hmc_is_compiled_only_if_it_could_also_win_on_the_work_for_a_draw(
    share, evaluations, is_tried
):
    problem = problem_of(lambda x: -jnp.sum(jnp.cos(np.arange(1e5) * x[0])), np.zeros(1))
    state = state_of(problem, budget=Budget(work=1e15))  # so that the compilation is no obstacle
    rival = Trial(SLICE, state.tuning, Measured(share, evaluations, share, 0, 1))
    assert Contest.of(problem, state).could_beat(HAMILTONIAN, rival) == is_tried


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
    verdict, _, learned, *_ = str(result).splitlines()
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
