"""The host driver: warm-up in plain Python, for `sample` and for a plain call of `warmup`.

A stage takes a state, and yields each later one that is worth keeping if time runs out. The last
is its outcome, and names the next stage. The first three are repeated for each mode.
"""

import math
from collections.abc import Iterator

from stereojax.adaptation.learning import learn
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.searching import end_search, search_for_modes
from stereojax.adaptation.starts.arrival import arrive
from stereojax.adaptation.state import Stage, WarmupState
from stereojax.adaptation.tuning.trials import choose_kernel, guess_kernel
from stereojax.core.blas import host_numerics
from stereojax.engine.batches import OutOfTimeError

_STAGES = {
    Stage.ARRIVE: arrive,  # climb to the bulk, and make a first fit
    Stage.LEARN: learn,  # explore for a window, and refit; again while that is worth its cost
    Stage.SEARCH: search_for_modes,  # and arrive again, if there is another
    Stage.CHOOSE: choose_kernel,
}


@host_numerics()
def step(problem: Problem, state: WarmupState, deadline: float = math.inf) -> WarmupState:
    """The state after its next stage; or the final one, at a time of `time.monotonic`."""
    problem = problem.for_a_stage(state.budget.evaluations, deadline)
    try:
        for later in _STAGES[state.stage](problem, state):
            state = later
    except OutOfTimeError:
        problem = problem.for_a_stage(problem.ledger.count)
        state = guess_kernel(problem, end_search(problem, state)).noting(is_cut_short=True)
    return state._replace(budget=state.budget.charged(problem))


def stages(
    problem: Problem, state: WarmupState, deadline: float = math.inf, ends_a_stage: bool = False
) -> Iterator[WarmupState]:
    """The state after each, to the end. The windows and the modes have bounds, so that comes.

    With ``ends_a_stage`` the first has no deadline, so that a saved run always gets further.
    """
    limit = math.inf if ends_a_stage else deadline
    while state.stage != Stage.DONE:
        state, limit = step(problem, state, limit), deadline
        yield state
