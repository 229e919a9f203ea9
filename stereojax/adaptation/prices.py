"""The one currency of warm-up: work, which is counted and never timed.

A unit is about a nanosecond of one CPU core. The figures were measured in float64 with 16 chains.
The density's is the roughest, since it counts arithmetic and not what the compiler makes of it.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

from stereojax.density.workload import Workload
from stereojax.fitting.family import learner_of
from stereojax.fitting.learner import PLAIN_ROUND, Learner, plain_pass_price
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DenseScale, LowRankScale

_GRADIENT = 2.0  # with its value, in values
_ROUND = 5e5  # of the Python in a round on the host, with no layer


class Prices(NamedTuple):
    density: Workload
    dimension: int
    lanes: int = 1  # for each chain, the points that an accelerator evaluates at once

    def evaluation(self, projection: Projection | None, with_gradient: bool = False) -> float:
        """Of the density at one point; and of proposing it on the sphere, if there is one."""
        is_hmc = with_gradient and projection is not None  # which has only one point a chain
        d, work = self.dimension, self.density.work / (1 if is_hmc else self.lanes)
        if projection is not None:
            work += self._scaling(projection.scale)
            for layer in projection.layers:
                learner = learner_of(layer)
                work += learner.pass_price(layer, d) if learner else plain_pass_price(d)
        # A slice step draws noise for each evaluation, and HMC only for each trajectory.
        return (
            250 + 12 * d + _GRADIENT * work
            if with_gradient
            else self.density._replace(work=work).of_a_point(d)
        )

    def _scaling(self, scale: Any) -> float:
        if isinstance(scale, DenseScale):
            return 0.1 * self.dimension * self.dimension
        return 0.17 * scale.basis.size if isinstance(scale, LowRankScale) else 0

    def sphere_fit(self, num_draws: int) -> float:
        """Of fitting the affine and radial layers once."""
        return 5e6 + 300 * num_draws * self.dimension

    def layer_fit(self, learner: Learner, like: Any = None) -> float:
        """``like`` is a layer that it has made, if there is one."""
        price = learner.fit_price(self.dimension, self.evaluation(None, with_gradient=True))
        return price if like is None else price * learner.effort(like)

    @property
    def outset(self) -> float:
        """Of what every call waits for: the imports, and tracing and compiling the density."""
        return 2.5e9 + 5e6 * self.density.num_equations

    def host_loss(
        self, projection: Projection, with_gradient: bool, rounds: float, evaluations: float
    ) -> float:
        """What so many rounds and points cost in NumPy, beyond their price in a compiled loop."""
        learned = [(x, layer) for layer in projection.layers if (x := learner_of(layer))]
        calls = sum(learner.round_price(layer) for learner, layer in learned)
        calls += _ROUND + PLAIN_ROUND * (len(projection.layers) - len(learned))
        # NumPy's passes over the numbers take about twice as long as compiled ones.
        passes = self.evaluation(projection) - self.evaluation(None)
        factor = _GRADIENT if with_gradient else 1
        return factor * (rounds * calls + evaluations * passes) + evaluations * 10 * self.dimension

    def program(self, layers: Collection[str], with_gradient: bool) -> float:
        """Of tracing and compiling a kernel's loop."""
        base, each = (1.8e9, 5e8) if with_gradient else (1.4e9, 3e8)
        return base + each * len(layers) + 5e6 * self.density.num_equations
