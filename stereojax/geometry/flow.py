"""The flow layer: a few couplings, for dependence that no coordinate-wise layer can remove."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from stereojax.core import validate
from stereojax.core.staging import namespace, scan
from stereojax.geometry.layer import ArrayLayer
from stereojax.geometry.scale import matmul


def activation(z: Array) -> tuple[Array, Array, Array]:
    """A smooth ramp through zero, and its first two derivatives."""
    root = namespace(z).sqrt(1 + z * z)
    flatness = 1 / root
    return z + root - 1, 1 + z * flatness, flatness * flatness * flatness


def stretch(s: Array) -> tuple[Array, Array]:
    """``exp(asinh(s))``, which grows only linearly, and the slope of its log."""
    xp = namespace(s)
    root = xp.sqrt(1 + s * s)
    large = root + xp.abs(s)
    return xp.where(s > 0, large, 1 / large), 1 / root


class Flow(ArrayLayer):
    """Blocks that each move half of a vector by a small network of the rest, and then mix them.

    Warm-up learns it. A block splits its input into (a, b), and gives
    ``(a, m + stretch(s) b) @ matrix + offset``, where m and s are the two halves of
    ``activation(a @ hidden_weights + hidden_biases) @ output_weights``. Every field but the last
    has a leading axis of blocks, the innermost first.
    """

    hidden_weights: Array
    hidden_biases: Array
    output_weights: Array
    matrices: Array
    offsets: Array
    inverses: Array
    log_determinant: Array  # of all the matrices

    @property
    def _blocks(self) -> tuple[Array, ...]:
        network = self.hidden_weights, self.hidden_biases, self.output_weights
        return *network, self.matrices, self.offsets, self.inverses

    def _network(self, block: Any, v: Array) -> tuple[Array, ...]:
        """a and b; b's shift, stretch and the slope of its log; and the activations' slopes."""
        weights, biases, outputs = block[:3]
        a, b = v[..., : len(weights)], v[..., len(weights) :]
        hidden, slopes, _ = activation(matmul(a, weights) + biases)
        both, size = matmul(hidden, outputs), b.shape[-1]
        return a, b, both[..., :size], *stretch(both[..., size:]), slopes

    def _expand(self, w: Array) -> tuple[Array, Array, Any]:
        xp = namespace(self, w)

        def outward(carry: tuple[Array, Array], block: Any) -> tuple[tuple[Array, Array], Any]:
            a, b, shift, factor, growth, slopes = self._network(block, carry[0])
            v = matmul(xp.concatenate([a, shift + factor * b], axis=-1), block[3]) + block[4]
            return (v, carry[1] * factor), (factor * b, factor, growth, slopes)

        start = w, xp.ones_like(w[..., self.hidden_weights.shape[1] :])
        (x, factors), saved = scan(outward, start, self._blocks)
        return x, self.log_determinant + xp.log(factors).sum(axis=-1), saved

    def _pull_back(self, saved: Any, score: Array) -> Array:
        xp = namespace(self, score)

        def inward(score: Array, step: Any) -> tuple[Array, None]:
            (weights, _, outputs, matrix, *_), (moved, factor, growth, slopes) = step
            score = matmul(score, matrix.T)
            of_a, of_b = score[..., : len(weights)], score[..., len(weights) :]
            of_outputs = xp.concatenate([of_b, (of_b * moved + 1) * growth], axis=-1)
            of_a = of_a + matmul(matmul(of_outputs, outputs.T) * slopes, weights.T)
            return xp.concatenate([of_a, of_b * factor], axis=-1), None

        return scan(inward, score, (self._blocks, saved), reverse=True)[0]

    def _preimage(self, x: Array) -> Array:
        def inward(v: Array, block: Any) -> tuple[Array, None]:
            a, b, shift, factor, *_ = self._network(block, matmul(v - block[4], block[5]))
            return namespace(a).concatenate([a, (b - shift) / factor], axis=-1), None

        return scan(inward, x, self._blocks, reverse=True)[0]

    def _check(self, dimension: int) -> None:
        validate.fits_dimension("the flow layer", self.offsets[0], dimension)

    def _describe(self, names: Sequence[str]) -> str:
        return "A flow layer straightens their curved dependence."
