"""How warm-up builds and tunes each kernel."""

import dataclasses
import math
from typing import Any

from jax import Array

from stereojax.adaptation.settings import (
    ACCEPTANCE,
    HARMONIC_ACCEPTANCE,
    JITTER,
    LEAPFROG_STEPS,
    LEAVING,
    MAX_BEND,
)
from stereojax.core.staging import namespace
from stereojax.engine.move import Mean, Move, Tuning
from stereojax.kernels.base import Info

QUARTER_CIRCLE = math.pi / 2
MAX_LEAPFROG_STEPS = 256
_SHORTEST = 1e-18  # of any angle, so that its square is a float32


@dataclasses.dataclass(frozen=True)
class TunableMove(Move):
    """A move that warm-up may choose. This base class has nothing to tune."""

    first_step: float = 1.0
    uses_gradient: bool = False
    num_trials: int = 1  # at most, with any further tuning
    is_wary: bool = False  # its step must suit the chain that does worst, as no trial will follow

    def first_tuning(self, like: Array) -> Tuning:
        numbers = self.first_step, QUARTER_CIRCLE, MAX_LEAPFROG_STEPS, 1
        return Tuning(*namespace(like).asarray(numbers, like.dtype))

    def evaluations(self, tuning: Tuning, roughness: Any) -> Any:
        """About how many a step will take. A slice step takes more on a rougher sphere."""
        return 2 + namespace(roughness).nan_to_num(roughness) // 1


@dataclasses.dataclass(frozen=True)
class _Walk(TunableMove):
    def arguments(self, tuning: Tuning, dimension: int) -> dict[str, Any]:
        return dict(self.fixed, step_size=tuning.step / math.sqrt(dimension))

    def retune(self, tuning: Tuning, info: Info, gain: Array, mean: Mean, d: int) -> Tuning:
        # The optimum for one try falls from 0.44 to 0.234 with d; that for four is about a half.
        target = 0.234 + 0.2 / d if self.name == "sps" else 0.5
        xp = namespace(tuning, info)
        step = tuning.step * xp.exp(2 * gain * (mean(info.acceptance_rate) - target))
        # Acceptance has a floor that may lie above the target. By h = 2 a step is a quarter circle.
        return tuning._replace(step=xp.clip(step, _SHORTEST, 2 * math.sqrt(d)))


def _jitter(tuning: Tuning) -> Array:
    return namespace(tuning).where(tuning.length < 1.5 * QUARTER_CIRCLE, *JITTER)


@dataclasses.dataclass(frozen=True)
class _Hamiltonian(TunableMove):
    def evaluations(self, tuning: Tuning, roughness: Any = None) -> Any:
        # A step may stretch by a quarter, to save a whole evaluation.
        xp = namespace(tuning)
        count = tuning.length / tuning.step * (1 + _jitter(tuning)) / (1 + JITTER[0])
        return xp.clip(xp.ceil(count - 0.2), 1, tuning.max_steps)

    def arguments(self, tuning: Tuning, dimension: int) -> dict[str, Any]:
        xp, num_steps = namespace(tuning), self.evaluations(tuning)
        angle = xp.minimum(tuning.length / num_steps, 1.5 * tuning.step / (1 + _jitter(tuning)))
        angle = angle * 2 / (tuning.width + 1 / tuning.width)  # as far in R^d, on a wide sphere
        return {
            "step_size": angle / math.sqrt(dimension),
            "num_steps": num_steps.astype("int32"),
            # Many steps mean curvature that the projection left, seldom the same everywhere.
            "caution": xp.clip(num_steps / 50, 0.04, 0.15),
            "jitter": _jitter(tuning),
            # Where most trajectories are accepted, kicks grow at most as the fourth root of d.
            "max_kick": 1.5 * dimension**0.25,
            # A step that shortens itself would hide the sharp places from a wary tuning.
            "max_bend": None if self.is_wary else MAX_BEND,
        }

    def retune(self, tuning: Tuning, info: Info, gain: Array, mean: Mean, d: int) -> Tuning:
        # A trajectory that left the support was too long, whatever its step.
        xp, outside = namespace(tuning, info), info.num_nonfinite > 0
        share_outside = mean(outside.astype(gain.dtype))
        length = tuning.length * xp.exp(2 * gain * (LEAVING - share_outside))
        length = xp.clip(length, _SHORTEST, QUARTER_CIRCLE)
        if self.is_wary:
            slowness = 1 / xp.where(outside, HARMONIC_ACCEPTANCE, 0.1 + 0.9 * info.acceptance_rate)
            excess = 1 / mean(slowness) - HARMONIC_ACCEPTANCE
        else:
            excess = mean(xp.where(outside, 0, info.acceptance_rate - ACCEPTANCE))
        step = tuning.step * xp.exp(2 * gain * excess)
        return tuning._replace(step=xp.clip(step, _SHORTEST, length), length=length)


@dataclasses.dataclass(frozen=True)
class _Bouncy(TunableMove):
    def arguments(self, tuning: Tuning, dimension: int) -> dict[str, Any]:
        return {"refresh_rate": 1 / tuning.step, "duration": tuning.length}


SLICE = TunableMove("sss", (("uniform_tries", 2),))
WALK = _Walk("sps", first_step=0.3)
MULTIPLE_TRY = _Walk("smtm", (("num_tries", 4),), first_step=0.3)
HAMILTONIAN = _Hamiltonian("shmc", first_step=0.2, uses_gradient=True, num_trials=6)
BOUNCY = _Bouncy("sbps", uses_gradient=True, num_trials=5)


def exploring_options(tuning: Tuning, is_early: Any) -> tuple[Tuning, Any, Any]:
    """A window's tuning, the gain with which that adapts, and the steps for each draw."""
    xp = namespace(tuning, is_early)
    limit = xp.where(is_early, *LEAPFROG_STEPS).astype(tuning.step.dtype)
    # Walls keep trajectories short and cheap, and then it takes many to cross the target.
    repeats = xp.clip(xp.round((QUARTER_CIRCLE / tuning.length) ** 2), 1, 16).astype(int)
    return tuning._replace(max_steps=limit), xp.where(is_early, 0.7, 0.3) / repeats, repeats
