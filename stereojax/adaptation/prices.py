"""The one currency of warm-up: work, which is counted and never timed.

A unit is about a nanosecond of one CPU core. The figures were measured in float64 with 16 chains.
The density's is the roughest, since it counts arithmetic and not what the compiler makes of it.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

from stereojax.density.workload import Workload
from stereojax.geometry.conditional import Conditional
from stereojax.geometry.field import Field
from stereojax.geometry.flow import Flow
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DenseScale, LowRankScale

_GRADIENT = 2.0  # with its value, in values


class Prices(NamedTuple):
    density: Workload
    dimension: int

    def evaluation(self, projection: Projection | None, with_gradient: bool = False) -> float:
        """Of the density at one point; and of proposing it on the sphere, if there is one."""
        d, work = self.dimension, self.density.work
        for part in () if projection is None else (projection.scale, *projection.layers):
            work += self._pass_through(part)
        # A slice step draws noise for each evaluation, and HMC only for each trajectory.
        return 250 + 12 * d + _GRADIENT * work if with_gradient else 300 + 20 * d + work

    def _pass_through(self, part: Any) -> float:
        d = self.dimension
        match part:
            case DenseScale():
                return 0.1 * d * d
            case LowRankScale():
                return 0.17 * part.basis.size
            case Conditional():
                return (300 + (50 if part.has_own else 40) * d) * int(part.depth)
            case Field():
                return 500 + 40 * d + 3 * part.links.children.size + 0.15 * part.link_weights.size
            case Flow():
                return 1000 + 50 * d + 0.2 * d * d
        return 200 + 15 * d if hasattr(part, "forward") else 0

    def fit(self, name: str, num_draws: int) -> float:
        """Of fitting a learned layer once; for any other name, the affine and radial layers."""
        d = self.dimension
        probes = 10 * min(d, 1400) * self.evaluation(None, with_gradient=True)  # for the parents
        layers = {
            "conditional": 1e7 + 2e6 * d + probes,
            "field": 0,  # the windows leave it as it is
            "marginal": 5e6 + 4e5 * d,
            "flow": 2e8 + 1.5e7 * d,
        }
        return layers.get(name, 5e6 + 300 * num_draws * d)

    def table(self, evaluations: int) -> float:
        """Of the factorisations and fits that go with a field's evaluations at its start."""
        return evaluations * (5000 + 150 * self.dimension)

    def program(self, layers: Collection[str], with_gradient: bool) -> float:
        """Of tracing and compiling a kernel's loop."""
        base, each = (2.6e9, 1.5e9) if with_gradient else (2e9, 5e8)
        return base + each * len(layers) + 5e6 * self.density.num_equations
