"""Warm-up as one function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from stereojax._density import LogDensity
from stereojax._position import Position
from stereojax._staging import host_numerics, is_traced
from stereojax.adaptation.learning import learn
from stereojax.adaptation.moves import Setting
from stereojax.adaptation.outcome import Tuned, explain, judge, method_name
from stereojax.adaptation.plan import Plan
from stereojax.adaptation.problem import Problem, make_problem
from stereojax.adaptation.programs import Programs
from stereojax.adaptation.stages import Progress
from stereojax.adaptation.trials import settle_step, settle_wide, try_variant
from stereojax.geometry.switch import settle
from stereojax.kernels.base import State
from stereojax.kernels.choice import Choice


def warmup(
    key: Array,
    logdensity: LogDensity,
    position: Position | None = None,
    method: str = "auto",
    num_chains: int | None = None,
    num_warmup: int | None = None,
    *,
    initial_positions: Position | None = None,
    scale: str | None = None,
    layers: tuple[str, ...] | None = None,
    use_gradient: bool | None = None,
) -> Tuned:
    """Learn a projection from pooled chains, and tune a kernel on it.

    The arguments are those of `sample`. It works under ``jit``, and under ``vmap`` across data
    sets bound with ``jax.tree_util.Partial``; there it compiles the fits as well, which takes
    much longer than a plain call, and cannot raise an error for a bad start.

    >>> tuned = sj.warmup(jax.random.key(0), lambda x: -jnp.sum((x - 5) ** 2), jnp.zeros(3))
    >>> states, trace = sj.run(jax.random.key(1), tuned.kernel, tuned.states, 200)
    >>> round(float(trace.draws.mean()))
    5
    """
    problem = make_problem(
        key,
        logdensity,
        position,
        method,
        num_chains,
        num_warmup,
        initial_positions,
        scale,
        layers,
        use_gradient,
    )
    return conclude(problem, run_stages(problem, problem.start())).tuned


def _phases(
    plan: Plan, programs: Programs
) -> list[tuple[Callable[[Any, Progress], Progress], int]]:
    """Each kind of stage, as a function of (index, progress), and how many there are of it."""
    listed = [
        (functools.partial(learn, plan, programs), len(plan.windows)),
        (functools.partial(settle_step, plan, programs), int(plan.settling_steps > 0)),
    ]
    for move in plan.finalists if plan.trial_steps else ():
        listed += [
            (functools.partial(settle_wide, plan, programs), int(bool(move.wide_variants))),
            (functools.partial(try_variant, plan, programs, move), move.num_trials),
        ]
    return [(stage, count) for stage, count in listed if count]


def run_stages(
    problem: Problem,
    at: Progress,
    num_done: int = 0,
    after_stage: Callable[[int, Progress], None] | None = None,
) -> Progress:
    """Run the stages from number ``num_done`` on.

    On the host, ``after_stage(stages done, progress)`` follows each.
    """
    number = 0
    for stage, count in _phases(problem.plan, problem.programs):
        if is_traced(at):
            at = jax.lax.fori_loop(0, count, stage, at)
            continue
        for index in range(count):
            number += 1
            if number > num_done:
                with host_numerics():
                    at = stage(index, at)
                if after_stage is not None:
                    after_stage(number, at)
    return at


class Conclusion(NamedTuple):
    """The winning kernel and its states: for the user, and for the compiled programs."""

    tuned: Tuned
    setting: Setting
    flat_states: State  # of every chain of warm-up


def conclude(problem: Problem, at: Progress, uniform_structure: bool = False) -> Conclusion:
    """Seat the chains in the kernel that won the trials.

    With ``uniform_structure``, as under a transformation, the pytree does not depend on what won.
    """
    plan, programs = problem.plan, problem.programs
    winner, tunings, projection = verdict = judge(plan, at)
    uniform_structure = uniform_structure or is_traced(winner)
    undecided = uniform_structure and len(plan.finalists) > 1
    # The last finalist is the one with gradients, whose states suit the others as well.
    index = -1 if uniform_structure else int(winner)
    setting, density = Setting(plan.finalists[index], projection, tunings[index]), programs.density
    flat_states = programs.seat(setting, at.x, at.logdensity)
    states = jax.tree.map(lambda leaf: leaf[: problem.num_chains], flat_states)
    states = states.replace(position=density.layout.unflatten(states.position))
    kernel = setting.build(density.logdensity)
    if undecided:
        options = [
            finalist.build(density, projection, tuning).replace(logdensity=None, projection=None)
            for finalist, tuning in zip(plan.finalists, tunings, strict=True)
        ]
        kernel = Choice(kernel.logdensity, projection, tuple(options), winner)
    tuned = Tuned(
        kernel if uniform_structure else kernel.replace(projection=settle(projection)),
        jax.device_put(states),
        at.num_evaluations,
        "auto" if undecided else method_name(problem.method, setting.move),
        explain(problem.method, plan, at, verdict),
    )
    return Conclusion(tuned, setting, flat_states)
