"""What warm-up ends with: a kernel, and its chains."""

from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.reason import explain, method_name
from stereojax.adaptation.state import WarmupState
from stereojax.adaptation.steps import setting_of, steps_to_come
from stereojax.core.blas import host_numerics
from stereojax.core.pytree import Pytree, static
from stereojax.engine.move import Setting, Tuning
from stereojax.geometry.projection import Projection
from stereojax.geometry.switch import settle
from stereojax.geometry.widen import widen
from stereojax.kernels.base import Kernel, State
from stereojax.kernels.choice import Choice


class Tuned(Pytree):
    """A kernel ready for `run`, and chains that have reached the target.

    Attributes:
        kernel: the tuned kernel; ``kernel.projection`` is what was learned.
        states: its states, with a leading chain axis.
        num_evaluations: what warm-up cost, over all its chains.
        method: the kernel's name. Under a transformation ``"auto"`` stays ``"auto"``.
        reason: why this kernel and these layers, in words.
    """

    kernel: Kernel
    states: State
    num_evaluations: Array
    method: str = static()
    reason: str = static()


@host_numerics()
def conclude(problem: Problem, state: WarmupState) -> tuple[Tuned, Setting, State]:
    """The host driver's outcome; and the same for the compiled programs, with every chain."""
    problem, projection = problem.for_a_stage(state.budget.evaluations), state.projection
    if isinstance(projection, Projection):
        projection = settle(widen(projection, state.tuning.width))
    move = problem.plan.finalist(state.kernel)
    setting = setting_of(problem, state, move, state.tuning, steps_to_come(state))
    states = problem.programs.state_at(setting, state.chains, problem.target)
    density: Any = problem.programs.density
    logdensity = density.logdensity.seen_at(
        density.layout.unflatten(state.chains.x), state.chains.logdensity
    )
    kernel = setting._replace(projection=projection).build(logdensity)
    name = method_name(problem.request.method, setting.move)
    count: Any = np.asarray(problem.ledger.count)
    tuned = Tuned(kernel, _for_user(problem, states), count, name, explain(problem, state))
    return tuned, setting, states


def conclude_uniformly(
    problem: Problem,
    states: State,
    projection: Projection,
    tuning: Tuning,
    index: Any,
    count: Any,
    why: str,
) -> Tuned:
    """The finalist with this index, in a pytree whose structure does not depend on it.

    ``states`` are the last finalist's, and ``count`` is of warm-up's evaluations.
    """
    density, method = problem.programs.density, problem.request.method
    settings = [Setting(move, projection, tuning) for move in problem.plan.finalists]
    kernel = settings[-1].build(density.logdensity)
    if len(settings) > 1:
        options = (s.build(density).replace(logdensity=None, projection=None) for s in settings)
        kernel = Choice(kernel.logdensity, projection, tuple(options), index)
    return Tuned(kernel, _for_user(problem, states), count, method, why)


def _for_user(problem: Problem, states: State) -> State:
    states = jax.tree.map(lambda leaf: leaf[: problem.num_chains], states)
    position = problem.programs.density.layout.unflatten(states.position)
    return jax.device_put(states.replace(position=position))
