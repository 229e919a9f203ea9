"""Move the chains under the present fit, and charge for that."""

from collections.abc import Collection
from typing import Any

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.state import WarmupState
from stereojax.adaptation.tuning.moves import TunableMove
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Steps
from stereojax.geometry.widen import widen


def with_program(
    problem: Problem, state: WarmupState, move: TunableMove, spare: Collection[str] = ()
) -> WarmupState:
    """Charged for a move's program, which has room for the layers in use and the ``spare`` ones."""
    names = {*spare}.union(*(fit.by_name for fit in state.fits))
    return state._replace(budget=state.budget.with_program(problem.prices, move, names))


def setting_of(problem: Problem, state: WarmupState, move: TunableMove, tuning: Tuning) -> Setting:
    """The present fit, in the structure of the move's program."""
    names = with_program(problem, state, move).budget.compiled[move.name]
    first, *others = (fit.switched(problem.plan.family, names) for fit in state.fits)
    projection = state.mixture([first, *others]) if others else widen(first, tuning.width)
    return Setting(move, projection, tuning)


def take_steps(
    problem: Problem,
    state: WarmupState,
    move: TunableMove,
    tuning: Tuning,
    steps: int,
    **options: Any,
) -> tuple[WarmupState, Steps]:
    """The options are those of `Programs.take_steps`."""
    budget = with_program(problem, state, move).budget.charged(problem)
    setting = setting_of(problem, state, move, tuning)
    taken = problem.programs.take_steps(problem.target, state.chains, setting, steps, **options)
    price = problem.prices.evaluation(state.fit.projection, move.uses_gradient)
    work = int(problem.ledger.count - budget.evaluations) * price
    step_price = work / (max(steps, 1) * len(state.chains.x))
    budget = budget.charged(problem, work)._replace(step_price=step_price)
    return state._replace(chains=taken.chains, budget=budget), taken
