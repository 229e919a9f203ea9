"""Gather a learning window's draws, with whichever move explores fastest."""

from typing import Any, NamedTuple

from jax import Array

from stereojax._staging import cond, is_traced, namespace
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains, Steps, buffer_rows
from stereojax.fitting.refit import for_programs
from stereojax.tuning.moves import HAMILTONIAN, MAX_LEAPFROG_STEPS, QUARTER_CIRCLE, SLICE

OPENING = 4  # windows in which slice steps get the benefit of the doubt
MOST_DIFFERENCED = 256  # when each score takes 2 d evaluations
_MOST_DRAWS = 2048  # that a fit uses
_EARLY_LEAPFROG_STEPS = 32  # a projection that needs more will soon be replaced
_COASTING = 2.5  # evaluations a slice step, under which HMC would explore no faster
_WALLED = 0.02  # of the slice sampler's evaluations, which find nothing there


class Explored(NamedTuple):
    chains: Chains
    tuning: Tuning
    draws: Array  # (chain, draw, d)
    logdensity: Array
    has_walls: Any


def explore(problem: Problem, index: Any, is_early: Any, at: Progress) -> Explored:
    plan, take_steps = problem.plan, problem.programs.take_steps
    xp, (num_chains, dimension) = namespace(at.chains), at.chains.x.shape
    projection, tuning = for_programs(plan.family, at.fit), at.standings.tunings[plan.explorer.name]
    steps, gain = xp.asarray(plan.windows)[index], xp.where(is_early, 0.7, 0.3)
    most = MOST_DIFFERENCED if problem.score_cost > 1 else _MOST_DRAWS
    most = min(buffer_rows(num_chains, dimension), max(most // num_chains, 2))

    def explored(taken: Steps, probe: Steps) -> Explored:
        rows, info = _later_rows(taken.num_draws, most), probe.trace.info
        has_walls = info.num_nonfinite.sum() > _WALLED * info.num_evaluations.sum()
        draws, logdensity = taken.trace.draws[:, rows], taken.trace.logdensity[:, rows]
        return Explored(taken.chains, taken.tuning, draws, logdensity, has_walls)

    if plan.explorer is not HAMILTONIAN:
        taken = take_steps(at.chains, Setting(plan.explorer, projection, tuning), steps, gain)
        return explored(taken, taken)

    # Slice steps free a chain that the pooled step size does not suit, and find walls.
    prelude, slicing = xp.maximum(steps // 8, 2), Setting(SLICE, projection, tuning)
    probe = take_steps(at.chains, slicing, prelude)

    def hamiltonian() -> Explored:
        limit = xp.where(is_early, _EARLY_LEAPFROG_STEPS, MAX_LEAPFROG_STEPS)
        setting = Setting(HAMILTONIAN, projection, tuning._replace(max_steps=limit))
        # Walls keep trajectories short and cheap, and then it takes many to cross the target.
        repeats = xp.clip(xp.round((QUARTER_CIRCLE / tuning.length) ** 2), 1, 16).astype(int)
        return explored(
            take_steps(probe.chains, setting, steps - prelude, gain / repeats, repeats), probe
        )

    def sliced() -> Explored:
        return explored(take_steps(probe.chains, slicing, steps - prelude), probe)

    # An easy target never needs HMC, and so never compiles it.
    tries = probe.trace.info.num_evaluations.sum() / (prelude * num_chains)
    is_easy = tries < xp.where(index < OPENING, 2 * _COASTING, _COASTING)
    is_easy |= index < OPENING // 2
    return cond((SLICE in plan.finalists) & is_easy, sliced, hamiltonian)


def _later_rows(count: Any, most: int) -> Array:
    """Evenly spaced rows from the last 4/5 of ``count``; a traced count gets ``most`` of them."""
    xp, first = namespace(count), count // 5
    size = most if is_traced(count) else min(most, count - first)
    return first + xp.arange(size) * (count - first) // size
