"""What warm-up ends with: a kernel, and its chains."""

from typing import Any

import jax
from jax import Array

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.reason import explain, method_name
from stereojax.adaptation.state import Progress
from stereojax.core.blas import host_numerics
from stereojax.core.pytree import Pytree, static
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains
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
def conclude(at: Progress) -> tuple[Tuned, Setting, State]:
    """The host driver's outcome; and the same for the compiled programs, with every chain."""
    problem, found, projection = at.problem, at.found, at.projection
    if isinstance(projection, Projection):
        projection = settle(widen(projection, at.tuning.width))
    setting = at.setting(at.chosen, at.tuning)
    states = problem.programs.state_at(setting, *at.chains[:2])
    density: Any = problem.programs.density
    logdensity = density.logdensity.seen_at(density.layout.unflatten(at.chains.x), at.chains[1])
    kernel = setting._replace(projection=projection).build(logdensity)
    name = method_name(problem.request.method, setting.move)
    cost = at.chains.num_evaluations + found.evaluations + found.earlier_evaluations
    tuned = Tuned(kernel, _for_user(problem, states), cost, name, explain(at))
    return tuned, setting, states


def conclude_uniformly(
    problem: Problem,
    chains: Chains,
    states: State,
    projection: Projection,
    tuning: Tuning,
    index: Any,
    why: str,
) -> Tuned:
    """The finalist with this index, in a pytree whose structure does not depend on it.

    ``states`` are the last finalist's, whose gradients the others ignore.
    """
    density, method = problem.programs.density, problem.request.method
    settings = [Setting(move, projection, tuning) for move in problem.plan.finalists]
    kernel = settings[-1].build(density.logdensity)
    if len(settings) > 1:
        options = (s.build(density).replace(logdensity=None, projection=None) for s in settings)
        kernel = Choice(kernel.logdensity, projection, tuple(options), index)
    return Tuned(kernel, _for_user(problem, states), chains.num_evaluations, method, why)


def _for_user(problem: Problem, states: State) -> State:
    states = jax.tree.map(lambda leaf: leaf[: problem.num_chains], states)
    position = problem.programs.density.layout.unflatten(states.position)
    return jax.device_put(states.replace(position=position))
