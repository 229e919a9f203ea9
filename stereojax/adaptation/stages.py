"""The stages of warm-up, in order. The schedule is plain data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from stereojax._blas import host_numerics
from stereojax._staging import cond, is_traced, namespace
from stereojax.adaptation import last_resort
from stereojax.adaptation.arrival import arrive
from stereojax.adaptation.learning import learn
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress
from stereojax.fitting.fit import for_programs
from stereojax.tuning.moves import HAMILTONIAN, SLICE, Candidate
from stereojax.tuning.trials import Arena


class Phase(NamedTuple):
    """Stages of one kind. Both functions take a stage's index and the progress so far."""

    run: Callable[[Any, Progress], Progress]
    count: int  # type: ignore[assignment]
    is_wanted: Callable[[Any, Progress], Any] = lambda index, at: True


def arena(problem: Problem, at: Progress) -> Arena:
    projection = for_programs(problem.plan.family, at.fit)
    most_factor = 4 if problem.programs.is_small and problem.plan.may_stop_early else 1
    margin = last_resort.step_margin(problem.plan.family, at.fit)
    return Arena(
        problem.programs, projection, at.fit.roughness, problem.workload, most_factor, margin
    )


def _phases(problem: Problem) -> list[Phase]:
    plan = problem.plan

    def in_arena(method: Any, move: Candidate, steps: int) -> Callable[[Any, Progress], Progress]:
        def run(index: Any, at: Progress) -> Progress:
            chains, standings = method(
                arena(problem, at), move, index, steps, at.chains, at.standings
            )
            return at._replace(chains=chains, standings=standings)

        return run

    def is_open(_: Any, at: Progress) -> Any:
        return namespace(at.chains).logical_not(at.standings.is_decided() & plan.may_stop_early)

    def may_widen(move: Candidate, index: Any, at: Progress) -> Any:
        return is_open(index, at) & at.standings.may_widen(move) & (plan.family.scale != "none")

    def may_try(move: Candidate, index: Any, at: Progress) -> Any:
        xp = namespace(at.chains)
        _, _, is_wide, is_finer, is_longer = xp.asarray(move.variants)[index] > 0
        is_wanted = xp.where(is_wide, may_widen(move, index, at), is_open(index, at))
        is_wanted &= ~is_finer | at.standings.may_refine(move)
        return is_wanted & (~is_longer | at.standings.may_extend(move, index))

    def trials(move: Candidate) -> list[Phase]:
        widening, trying = (
            in_arena(m, move, plan.trial_steps) for m in (Arena.settle_wide, Arena.try_variant)
        )
        return [
            Phase(widening, int(move.may_widen), functools.partial(may_widen, move)),
            Phase(trying, len(move.variants), functools.partial(may_try, move)),
        ] * (plan.trial_steps > 0)

    # Every finalist but the last has nothing to tune, and is tried first.
    tuned = plan.explorer if plan.explorer is HAMILTONIAN else plan.finalists[-1]
    phases = [
        Phase(functools.partial(arrive, problem), int(bool(plan.windows))),
        Phase(functools.partial(learn, problem), len(plan.windows), lambda _, at: ~at.is_learned),
        *(phase for move in plan.finalists[:-1] for phase in trials(move)),
        Phase(
            in_arena(Arena.settle, tuned, plan.settling_steps),
            int(plan.settling_steps > 0 and not (plan.may_stop_early and tuned is SLICE)),
            is_open,
        ),
        *trials(plan.finalists[-1]),
    ]
    return [phase for phase in phases if phase.count]


def _stage(phase: Phase, index: Any, at: Progress) -> Progress:
    return cond(phase.is_wanted(index, at), lambda: phase.run(index, at), lambda: at)


def run_stages(
    problem: Problem,
    at: Progress,
    num_done: int = 0,
    after_stage: Callable[[int, Progress], None] | None = None,
) -> Progress:
    """Run the stages from number ``num_done`` on.

    On the host, ``after_stage(stages done, progress)`` follows each that was wanted.
    """
    number = 0
    for phase in _phases(problem):
        if is_traced(at):
            at = jax.lax.fori_loop(0, phase.count, functools.partial(_stage, phase), at)
            continue
        for index in range(phase.count):
            number += 1
            if number > num_done and phase.is_wanted(index, at):
                with host_numerics():
                    at = phase.run(index, at)
                if after_stage is not None:
                    after_stage(number, at)
    return at
