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
Mean = Callable[[Array], Array]


class Tuning(NamedTuple):
    """A move's two free numbers, as angles on the sphere so that they do not depend on d."""

    step: Any  # of one proposal or leapfrog step; for SBPS, the mean time between refreshes
    length: Any  # of a whole trajectory
    max_steps: Any


@dataclasses.dataclass(frozen=True)
class Move:
    """A kernel as warm-up sees it. The base class has nothing to tune.

    Attributes:
        name: the kernel's public name.
        first_step: where its tuning starts.
        variants: the factors on (step, length) that the closing trials compare.
    """

    name: str = "sss"
    first_step: float = 1.0
    variants: tuple[tuple[float, float], ...] = ((1.0, 1.0),)

    def build(self, density: LogDensity, projection: Projection, tuning: Tuning) -> Kernel:
        return sss(density, projection=projection)

    def retune(self, tuning: Tuning, info: Info, gain: Array, mean: Mean, d: int) -> Tuning:
        """The tuning after one step of all chains; ``mean`` pools over them."""
        return tuning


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


@dataclasses.dataclass(frozen=True)
class _Hamiltonian(Move):
    def build(self, density: LogDensity, projection: Projection, tuning: Tuning) -> Kernel:
        xp = namespace(tuning)
        num_steps = xp.clip(xp.ceil(tuning.length / tuning.step - 0.2), 1, tuning.max_steps)
        angle = xp.minimum(tuning.length / num_steps, 1.25 * tuning.step)
        step_size = angle / math.sqrt(len(projection.loc))  # type: ignore[arg-type]
        # Many steps mean that the projection left curvature, which is seldom the same everywhere.
        caution = xp.clip(num_steps / 50, 0.04, 0.15)
        return shmc(
            density, step_size, num_steps.astype("int32"), caution=caution, projection=projection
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


_TARGET = 0.6


@dataclasses.dataclass(frozen=True)
class _Bouncy(Move):
    def build(self, density: LogDensity, projection: Projection, tuning: Tuning) -> Kernel:
        return sbps(density, 1 / tuning.step, tuning.length, projection=projection)


SLICE = Move()
WALK = _Walk("sps", first_step=0.3)
MULTIPLE_TRY = _Walk("smtm", first_step=0.3, num_tries=4)
HAMILTONIAN = _Hamiltonian(
    "shmc", first_step=0.2, variants=((1, 1), (1.4, 1), (0.65, 1), (0.4, 1), (0.35, 1.3))
)
BOUNCY = _Bouncy("sbps", variants=((1, 1), (3, 1), (0.4, 1), (1, 2), (3, 2)))
