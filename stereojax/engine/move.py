"""A kernel as the compiled programs see it: a static recipe, and numbers that may change."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from stereojax.density.flat import LogDensity
from stereojax.geometry.mixture import Mixture
from stereojax.geometry.projection import Projection
from stereojax.kernels.base import Info, Kernel
from stereojax.kernels.sbps import sbps
from stereojax.kernels.shmc import shmc
from stereojax.kernels.smtm import smtm
from stereojax.kernels.sps import sps
from stereojax.kernels.sss import sss
from stereojax.kernels.warp_u import across

Mean = Callable[[Array], Array]
_FACTORIES: dict[str, Any] = {each.__name__: each for each in (sbps, shmc, smtm, sps, sss)}


class Tuning(NamedTuple):
    """A move's free numbers. Angles on the fitted sphere do not depend on d."""

    step: Any = 1.0  # of one proposal or leapfrog step; for SBPS, the mean time between refreshes
    length: Any = 1.0  # of a whole trajectory
    max_steps: Any = 1.0
    width: Any = 1.0  # of the sphere that the move runs on, in fitted spheres

    def scaled(self, step: float, length: float) -> "Tuning":
        return self._replace(step=self.step * step, length=self.length * length)


@dataclasses.dataclass(frozen=True)
class Move:
    """A public kernel by name, with some arguments fixed. Subclasses derive more from a tuning."""

    name: str
    fixed: tuple[tuple[str, Any], ...] = ()

    def arguments(self, tuning: Tuning, dimension: int) -> dict[str, Any]:
        """Those of the kernel's public function, but for the density and the projection."""
        return dict(self.fixed)

    def retune(self, tuning: Tuning, info: Info, gain: Array, mean: Mean, d: int) -> Tuning:
        """The tuning after one step of all chains; ``mean`` pools over them."""
        return tuning


class Setting(NamedTuple):
    """All that makes a kernel but the density."""

    move: Move
    projection: Projection | Mixture
    tuning: Tuning = Tuning()
    host_steps: int = 0  # of a chain, that are taken in NumPy before the kernel is compiled

    @property
    def first(self) -> Projection:
        return self.projection[0] if isinstance(self.projection, Mixture) else self.projection

    def arguments(self) -> dict[str, Any]:
        return self.move.arguments(self.tuning, len(self.first.loc))  # type: ignore[arg-type]

    def build(self, density: LogDensity) -> Kernel:
        kernel = _FACTORIES[self.move.name](density, projection=self.first, **self.arguments())
        return across(self.projection, kernel) if isinstance(self.projection, Mixture) else kernel
