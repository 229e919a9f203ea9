"""How warm-up builds and tunes each kernel."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stereojax._density import LogDensity
from stereojax._staging import namespace
from stereojax.geometry.projection import Projection
from stereojax.kernels.base import Info, Kernel
from stereojax.kernels.sbps import sbps
from stereojax.kernels.shmc import shmc
from stereojax.kernels.smtm import smtm
from stereojax.kernels.sps import sps
from stereojax.kernels.sss import sss

QUARTER_CIRCLE = math.pi / 2
MAX_LEAPFROG_STEPS = 256
_TARGET = 0.6  # for HMC's harmonic mean acceptance
_GRADIENT_COST = 2.8  # of a value with its gradient, in values
Mean = Callable[[Array], Array]


class Tuning(NamedTuple):
    """A move's free numbers. Angles on the fitted sphere do not depend on d."""

    step: Any  # of one proposal or leapfrog step; for SBPS, the mean time between refreshes
    length: Any  # of a whole trajectory
    max_steps: Any
    width: Any  # of the sphere that the move runs on, in fitted spheres; see `widen`


@dataclasses.dataclass(frozen=True)
class Move:
    """A kernel as warm-up sees it. The base class has nothing to tune.

    Attributes:
        name: the kernel's public name.
        first_step: where its tuning starts.
        variants: the factors on (step, length) that the closing trials compare.
        wide_variants: more of them, for a wide sphere.
    """

    name: str = "sss"
    first_step: float = 1.0
    variants: tuple[tuple[float, float], ...] = ((1.0, 1.0),)
    wide_variants: tuple[tuple[float, float], ...] = ()

    @property
    def num_trials(self) -> int:
        return len(self.variants) + len(self.wide_variants)

    def build(self, density: LogDensity, projection: Projection, tuning: Tuning) -> Kernel:
        return sss(density, uniform_tries=2, projection=projection)

    def retune(self, tuning: Tuning, info: Info, gain: Array, mean: Mean, d: int) -> Tuning:
        """The tuning after one step of all chains; ``mean`` pools over them."""
        return tuning

    def cost(self, evaluations: Array, workload: float) -> Array:
        """Roughly the time of a step. Projecting a point takes 1, and so does drawing noise."""
        return evaluations * (2 + workload)


@dataclasses.dataclass(frozen=True)
class _Walk(Move):
    num_tries: int = 1

    def build(self, density: LogDensity, projection: Projection, tuning: Tuning) -> Kernel:
        step_size = tuning.step / math.sqrt(len(projection.loc))  # type: ignore[arg-type]
        if self.num_tries == 1:
            return sps(density, step_size, projection=projection)
        return smtm(density, step_size, self.num_tries, projection=projection)

    def retune(self, tuning: Tuning, info: Info, gain: Array, mean: Mean, d: int) -> Tuning:
        target = 0.234 + 0.2 / d if self.num_tries == 1 else 0.5
        step = tuning.step * jnp.exp(2 * gain * (mean(info.acceptance_rate) - target))
        # Acceptance has a floor that may lie above the target. By h = 2 a step is a quarter circle.
        return tuning._replace(step=jnp.clip(step, 1e-18, 2 * math.sqrt(d)))

    def cost(self, evaluations: Array, workload: float) -> Array:
        return 1 + evaluations * (1 + workload)


@dataclasses.dataclass(frozen=True)
class _Hamiltonian(Move):
    def build(self, density: LogDensity, projection: Projection, tuning: Tuning) -> Kernel:
        xp = namespace(tuning)
        num_steps = xp.clip(xp.ceil(tuning.length / tuning.step - 0.2), 1, tuning.max_steps)
        angle = xp.minimum(tuning.length / num_steps, 1.25 * tuning.step)
        angle = angle * 2 / (tuning.width + 1 / tuning.width)  # as far in R^d, on a wide sphere
        dimension = len(projection.loc)  # type: ignore[arg-type]
        return shmc(
            density,
            angle / math.sqrt(dimension),
            num_steps.astype("int32"),
            # Many steps mean curvature that the projection left, seldom the same everywhere.
            caution=xp.clip(num_steps / 50, 0.04, 0.15),
            # Where most trajectories are accepted, kicks grow at most as the fourth root of d.
            max_kick=1.5 * dimension**0.25,
            projection=projection,
        )

    def retune(self, tuning: Tuning, info: Info, gain: Array, mean: Mean, d: int) -> Tuning:
        # A trajectory that left the support was too long, whatever its step.
        outside = info.num_nonfinite > 0
        share_outside = mean(outside.astype(gain.dtype))
        length = tuning.length * jnp.exp(2 * gain * (0.3 - share_outside))
        length = jnp.clip(length, 1e-18, QUARTER_CIRCLE)
        # The harmonic mean listens to the chain that is doing worst.
        slowness = mean(jnp.where(outside, 1 / _TARGET, 1 / (0.1 + 0.9 * info.acceptance_rate)))
        step = tuning.step * jnp.exp(2 * gain * (1 / slowness - _TARGET))
        return tuning._replace(step=jnp.clip(step, 1e-18, length), length=length)

    def cost(self, evaluations: Array, workload: float) -> Array:
        return 1 + evaluations * (1 + _GRADIENT_COST * workload)


@dataclasses.dataclass(frozen=True)
class _Bouncy(Move):
    def build(self, density: LogDensity, projection: Projection, tuning: Tuning) -> Kernel:
        return sbps(density, 1 / tuning.step, tuning.length, projection=projection)


class Setting(NamedTuple):
    """All that makes a kernel but the density."""

    move: Move
    projection: Projection
    tuning: Tuning

    def build(self, density: LogDensity) -> Kernel:
        return self.move.build(density, self.projection, self.tuning)


SLICE = Move()
WALK = _Walk("sps", first_step=0.3)
MULTIPLE_TRY = _Walk("smtm", first_step=0.3, num_tries=4)
HAMILTONIAN = _Hamiltonian(
    "shmc",
    first_step=0.2,
    variants=((1, 1), (0.65, 1), (0.4, 1)),
    wide_variants=((0.8, 1.1), (0.6, 1.1), (0.4, 1.3), (0.6, 2)),
)
BOUNCY = _Bouncy("sbps", variants=((1, 1), (3, 1), (0.4, 1), (1, 2), (3, 2)))
