"""Skews of a field's coordinates, for effects whose likelihood is flat on one side."""

from typing import Any, NamedTuple

from jax import Array

from stereojax.core.pytree import Pytree
from stereojax.core.staging import namespace, put
from stereojax.geometry.scale import matmul

LARGEST_LOG = 4.0  # of a slope


class Shape(NamedTuple):
    """``shift + left (w - b) / 2 + right (w + b) / 2``, with ``b = sqrt(w² + 1) - 1``."""

    shift: Any
    left: Any
    right: Any

    def at(self, w: Any) -> tuple[Any, Any, Any]:
        """The map's value, its slope, and ``b + 1``."""
        root = namespace(w).sqrt(w * w + 1)
        mean, skew = (self.right + self.left) / 2, (self.right - self.left) / 2
        return self.shift + mean * w + skew * (root - 1), mean + skew * w / root, root

    def preimage(self, u: Any) -> Any:
        mean, skew = (self.right + self.left) / 2, (self.right - self.left) / 2
        v, product = u - self.shift + skew, self.left * self.right
        return (mean * v - skew * namespace(v).sqrt(v * v + product)) / product


class Skews(Pytree):
    """A `Shape` for some coordinates. Its shift and log slopes are linear in the hubs' features."""

    columns: Array  # (n,)
    weights: Array  # (features, 3 n)

    def shape(self, features: Array) -> Shape:
        xp = namespace(self, features)
        shift, *logs = xp.split(matmul(features, self.weights), 3, axis=-1)
        return Shape(shift, *(xp.exp(xp.clip(x, -LARGEST_LOG, LARGEST_LOG)) for x in logs))

    def _with(self, whole: Array, part: Array) -> Array:
        return put(whole.T, self.columns, part.T).T

    def expand(self, features: Array, w: Array) -> tuple[Array, Array, Any]:
        """The new w, the log Jacobian, and what `pull_back` needs."""
        u, slope, root = (shape := self.shape(features)).at(own := w[..., self.columns])
        return self._with(w, u), namespace(slope).log(slope).sum(axis=-1), (shape, own, slope, root)

    def preimage(self, features: Array, u: Array) -> Array:
        return self._with(u, self.shape(features).preimage(u[..., self.columns]))

    def pull_back(self, saved: Any, score: Array) -> tuple[Array, Array]:
        """The scores of the old w and of the features."""
        xp, (shape, w, slope, root), own = namespace(saved, score), saved, score[..., self.columns]
        to_logs = []
        for sign, side in (-1, shape.left), (1, shape.right):
            to_side = (own * (w + sign * (root - 1)) + (1 + sign * w / root) / slope) / 2
            is_clipped = xp.abs(xp.log(side)) > 0.999 * LARGEST_LOG
            to_logs.append(xp.where(is_clipped, 0, side * to_side))
        to_w = own * slope + (shape.right - shape.left) / (2 * root**3 * slope)
        to_features = matmul(xp.concatenate([own, *to_logs], axis=-1), self.weights.T)
        return self._with(score, to_w), to_features
