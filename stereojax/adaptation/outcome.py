"""What warm-up ends with: the winning kernel, and its chains."""

from typing import NamedTuple

import jax
from jax import Array

from stereojax._blas import host_numerics
from stereojax._pytree import Pytree, static
from stereojax._staging import is_traced, namespace
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress
from stereojax.adaptation.reason import explain, method_name
from stereojax.adaptation.stages import arena
from stereojax.engine.move import Setting
from stereojax.geometry.switch import settle
from stereojax.kernels.base import Kernel, State
from stereojax.kernels.choice import Choice
from stereojax.tuning.widen import widen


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


class Conclusion(NamedTuple):
    """The winning kernel and its states: for the user, and for the compiled programs."""

    tuned: Tuned
    setting: Setting
    flat_states: State  # of every chain of warm-up


@host_numerics()
def conclude(problem: Problem, at: Progress, uniform_structure: bool = False) -> Conclusion:
    """Seat the chains in the kernel that won the trials; with no trials, in the first finalist.

    With ``uniform_structure``, as under a transformation, the pytree does not depend on what won.
    """
    finalists, programs, xp = problem.plan.finalists, problem.programs, namespace(at.standings)
    tunings = [at.standings.choice(move) for move in finalists]
    winner = xp.stack([at.standings.merit(move) for move in finalists]).argmax()
    uniform_structure = uniform_structure or is_traced(winner)
    fitted = at.fit.projection if uniform_structure else arena(problem, at).projection
    projection = widen(fitted, xp.stack([tuning.width for tuning in tunings])[winner])
    undecided = uniform_structure and len(finalists) > 1
    # The last finalist is the one with gradients, whose states suit the others as well.
    index = -1 if uniform_structure else int(winner)
    setting, density = Setting(finalists[index], projection, tunings[index]), programs.density
    flat_states = programs.state_at(setting, at.chains.x, at.chains.logdensity)
    states = jax.tree.map(lambda leaf: leaf[: problem.num_chains], flat_states)
    states = states.replace(position=density.layout.unflatten(states.position))
    kernel = setting.build(density.logdensity)
    if undecided:
        options = [
            Setting(move, projection, tuning)
            .build(density)
            .replace(logdensity=None, projection=None)
            for move, tuning in zip(finalists, tunings, strict=True)
        ]
        kernel = Choice(kernel.logdensity, projection, tuple(options), winner)
    tuned = Tuned(
        kernel if uniform_structure else kernel.replace(projection=settle(projection)),
        jax.device_put(states),
        at.chains.num_evaluations,
        "auto" if undecided else method_name(problem.request.method, setting.move),
        explain(problem, at, winner),
    )
    return Conclusion(tuned, setting, flat_states)
