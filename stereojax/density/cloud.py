"""Draws with their log densities and scores, in any layer's coordinates."""

from typing import Any, NamedTuple

from jax import Array

from stereojax.core.staging import namespace
from stereojax.geometry.layer import Layer, image_of, preimage_of


class Cloud(NamedTuple):
    """Pooled draws, chain after chain. Where ``has_scores`` is false the scores mean nothing."""

    draws: Array  # (n, d)
    logdensity: Array
    scores: Array
    has_scores: Any

    def inside(self, *layers: Layer) -> "Cloud":
        """The same cloud, before the layers are applied."""
        image = image_of(layers, w := preimage_of(layers, self.draws))
        logdensity, scores = self.logdensity + image.log_jacobian, image.pull_back(self.scores)
        return Cloud(w, logdensity, scores, self.has_scores)

    def pooled(self, chains: Array) -> "Cloud":
        """Some chains' draws, of a cloud whose arrays have leading axes (chain, draw)."""
        draws, logdensity, scores = (a[chains].reshape(-1, *a.shape[2:]) for a in self[:3])
        return Cloud(draws, logdensity, scores, self.has_scores)

    def joined(self, other: "Cloud") -> "Cloud":
        """These draws and then the other's."""
        pairs = zip(self[:3], other[:3], strict=True)
        draws, logdensity, scores = map(namespace(self, other).concatenate, pairs)
        return Cloud(draws, logdensity, scores, self.has_scores)

    def rows(self, index: Any) -> "Cloud":
        return Cloud(self.draws[index], self.logdensity[index], self.scores[index], self.has_scores)

    def part(self, start: int, stop: int | None) -> "Cloud":
        return self.rows(slice(start, stop))

    def outermost(self, count: int) -> Array:
        """The draws of least density, which lie along whatever ridges lead out."""
        return self.draws[namespace(self).argsort(self.logdensity)[:count]]

    def thinned(self, most: int) -> "Cloud":
        """At most ``most`` of the draws, evenly spaced."""
        count = len(self.draws)
        return self.rows(namespace(self).arange(min(most, count)) * count // min(most, count))
