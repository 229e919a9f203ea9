"""Gather a learning window's draws, with whichever move explores fastest."""

from typing import Any, NamedTuple

from jax import Array

from stereojax._staging import cond, is_traced, namespace
from stereojax.adaptation import last_resort
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains, Steps, buffer_rows
from stereojax.fitting.fit import for_programs
from stereojax.tuning.moves import HAMILTONIAN, MAX_LEAPFROG_STEPS, QUARTER_CIRCLE, SLICE

OPENING = 4  # windows in which slice steps get the benefit of the doubt
MOST_DIFFERENCED = 256  # when each score takes 2 d evaluations
MOST_DRAWS = 2048  # that a fit uses
_EARLY_LEAPFROG_STEPS = 32  # a projection that needs more will soon be replaced
_COASTING = 2.5  # evaluations a slice step, under which HMC would explore no faster
_MOST_REPEATS = 8
_MIXING = 5.0  # a roughness under which a step takes a few evaluations
_WALLED = 0.02  # of the slice sampler's evaluations, which find nothing there


class Explored(NamedTuple):
    chains: Chains
    tuning: Tuning
    draws: Array  # (chain, draw, d)
    logdensity: Array
    has_walls: Any
    num_steps: Any


def explore(problem: Problem, index: Any, is_early: Any, at: Progress) -> Explored:
    plan, take_steps = problem.plan, problem.programs.take_steps
    xp, (num_chains, dimension) = namespace(at.chains), at.chains.x.shape
    projection, tuning = for_programs(plan.family, at.fit), at.standings.tunings[plan.explorer.name]
    steps, gain = xp.asarray(plan.windows)[index], xp.where(is_early, 0.7, 0.3)
    # The flow needs many draws, and has them at once where they are cheap.
    is_hungry = at.is_stalled & (at.fit.roughness < _MIXING) & plan.may_stop_early
    steps = xp.where(is_hungry, plan.windows[-1], steps)
    most = MOST_DIFFERENCED if problem.score_cost > 1 else MOST_DRAWS
    most = min(buffer_rows(num_chains, dimension), max(most // num_chains, 2))

    def explored(taken: Steps, probe: Steps) -> Explored:
        rows, info = _later_rows(taken.num_draws, most), probe.trace.info
        has_walls = info.num_nonfinite.sum() > _WALLED * info.num_evaluations.sum()
        draws, logdensity = taken.trace.draws[:, rows], taken.trace.logdensity[:, rows]
        return Explored(taken.chains, taken.tuning, draws, logdensity, has_walls, steps)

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

    # Each further try halves a slice step's angle, and more steps must make up for that.
    tries = probe.trace.info.num_evaluations.sum() / (prelude * num_chains)
    needed = 2 ** xp.minimum(tries - _COASTING, 8)
    is_opening = index < OPENING // 2
    # That is worth it, to save compiling HMC, while a much better fit may be in store.
    is_hopeful = (index < OPENING) | last_resort.may_spare_hmc(plan.family, at.fit)
    affordable = xp.where(is_hopeful, xp.minimum(2 * plan.windows[-1] / steps, _MOST_REPEATS), 1)

    def sliced() -> Explored:
        repeats = xp.where(is_opening, 1, xp.maximum(xp.round(needed), 1)).astype(int)
        taken = take_steps(probe.chains, slicing, steps - prelude, 0, repeats, probe.states)
        return explored(taken, probe)

    is_easy = is_opening | (needed < affordable)
    return cond((SLICE in plan.finalists) & is_easy, sliced, hamiltonian)


def _later_rows(count: Any, most: int) -> Array:
    """Evenly spaced rows from the last 4/5 of ``count``; a traced count gets ``most`` of them."""
    xp, first = namespace(count), count // 5
    size = most if is_traced(count) else min(most, count - first)
    return first + xp.arange(size) * (count - first) // size
