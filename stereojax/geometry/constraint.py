"""A soft linear constraint on a field, such as a sum near zero, which no sparse factor can hold."""

from typing import Any

from jax import Array

from stereojax.core.pytree import Pytree
from stereojax.core.staging import namespace
from stereojax.geometry.scale import matmul


class Constraint(Pytree):
    """Shrinks ``normal · v`` toward its mean by a factor, and moves v along one direction to do so.

    The direction, the mean and the log of the factor are linear in some features of the hubs.
    """

    normal: Array  # (d,)
    weights: Array  # (features, d + 2)

    def _parts(self, features: Array, v: Array) -> tuple[Array, Array, Array, Array]:
        """The direction, scaled to add 1 to the sum; that scale; v's excess; and the log factor."""
        found = matmul(features, self.weights)
        size, excess = (matmul(each, self.normal)[..., None] for each in (found[..., :-2], v))
        return found[..., :-2] / size, size, excess - found[..., -2:-1], found[..., -1:]

    def shrink(self, features: Array, v: Array) -> tuple[Array, Array, Any]:
        """The new v, the log Jacobian, and what `pull_back` needs."""
        direction, _, excess, log_factor = parts = self._parts(features, v)
        return (
            v + namespace(log_factor).expm1(log_factor) * excess * direction,
            log_factor[..., 0],
            parts,
        )

    def expand(self, features: Array, v: Array) -> Array:
        direction, _, excess, log_factor = self._parts(features, v)
        return v + namespace(log_factor).expm1(-log_factor) * excess * direction

    def pull_back(self, parts: Any, score: Array) -> tuple[Array, Array]:
        """The scores of the old v and of the features."""
        xp, (direction, size, excess, log_factor) = namespace(parts, score), parts
        change, along = xp.expm1(log_factor), xp.sum(score * direction, axis=-1, keepdims=True)
        to_direction = change * excess * (score - along * self.normal) / size
        to_outputs = [to_direction, -change * along, (1 + change) * excess * along + 1]
        to_features = matmul(xp.concatenate(to_outputs, axis=-1), self.weights.T)
        return score + change * along * self.normal, to_features
