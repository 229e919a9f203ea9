"""Move the chains under the present fit, and charge for that.

Steps are taken on the host until the work lost there would reach the price of compiling them.
"""

from typing import Any

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import DRAWS_TO_COME
from stereojax.adaptation.state import WarmupState
from stereojax.adaptation.tuning.moves import TunableMove
from stereojax.engine import rounds
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Steps
from stereojax.geometry.widen import widen


def host_steps(problem: Problem, state: WarmupState, move: TunableMove, tuning: Tuning) -> int:
    """How many more a chain may take before compiling the move would have been cheaper."""
    if not rounds.can_take(move.name, count := len(state.fits)):
        return 0
    lost, num_rounds, evaluations = state.budget.on_host(move)
    if move.uses_gradient:  # the tuning says more than the last steps do
        num_rounds = float(move.evaluations(tuning, state.fit.roughness))
        evaluations = num_rounds * len(state.chains.x)
    prices, projection = problem.prices, state.fit.projection
    # A program for several spheres holds each layer's inverse too.
    left = min(count, 2) * state.budget.program_price(prices, move, state.fit.by_name) - lost
    if problem.programs.is_barred:
        # No compiled kernel knows of the bar, so it is given up only for very slow steps.
        left = prices.program(state.fit.by_name, move.uses_gradient)
    loss = _passes(state) * prices.host_loss(
        projection, move.uses_gradient, num_rounds, evaluations
    )
    return int(max(left, 0) / loss)


def _passes(state: WarmupState) -> int:
    """Through a projection: a point goes back and forth through that of each other mode."""
    return 2 * len(state.fits) - 1


def setting_of(
    problem: Problem, state: WarmupState, move: TunableMove, tuning: Tuning, num_steps: int
) -> Setting:
    """The present fit, in the structure of the move's program, for so many steps or more."""
    names = _layers(state) | {*state.budget.compiled.get(move.name, ())}
    first, *others = (fit.switched(problem.plan.family, names) for fit in state.fits)
    projection = state.mixture([first, *others]) if others else widen(first, tuning.width)
    most = host_steps(problem, state, move, tuning)
    return Setting(move, projection, tuning, most if most >= num_steps else 0)


def steps_to_come(state: WarmupState) -> int:
    """Of a chain, after warm-up."""
    return DRAWS_TO_COME // len(state.chains.x)


def _layers(state: WarmupState) -> set[str]:
    return {name for fit in state.fits for name in fit.by_name}


def take_steps(
    problem: Problem,
    state: WarmupState,
    move: TunableMove,
    tuning: Tuning,
    steps: int,
    repeats: int = 1,
    **options: Any,
) -> tuple[WarmupState, Steps]:
    """The options are those of `Programs.take_steps`."""
    prices, projection, total = problem.prices, state.fit.projection, steps * repeats
    # If the early windows did not make HMC needless, it will as a rule take the draws too.
    is_lasting = move.uses_gradient and state.schedule.place >= problem.plan.num_early
    is_lasting = is_lasting and not problem.programs.is_barred
    setting = setting_of(problem, state, move, tuning, total + is_lasting * steps_to_come(state))
    budget = state.budget.charged(problem)
    taken = problem.programs.take_steps(
        problem.target, state.chains, setting, steps, repeats=repeats, **options
    )
    count = int(problem.ledger.count - budget.evaluations)
    if setting.host_steps:
        loss = prices.host_loss(projection, move.uses_gradient, taken.num_rounds, count)
        loss *= _passes(state)
        budget = budget.with_host_steps(move, loss, taken.num_rounds / total, count / total)
    else:
        budget = budget.with_program(prices, move, _layers(state))
    work = count * prices.evaluation(projection, move.uses_gradient)
    step_price = work / (steps * len(state.chains.x))
    budget = budget.charged(problem, work)._replace(step_price=step_price)
    return state._replace(chains=taken.chains, budget=budget), taken
