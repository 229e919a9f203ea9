"""What a fit is given: draws, and the density itself, both in the fit's own coordinates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from stereojax._staging import namespace
from stereojax.geometry.layer import Layer, image_of

Evaluate = Callable[[Array], tuple[Array, Array]]
"""Points (n, d) -> their log densities and scores."""


class Cloud(NamedTuple):
    """Pooled draws, chain after chain. Where ``has_scores`` is false the scores mean nothing."""

    draws: Array  # (n, d)
    logdensity: Array
    scores: Array
    has_scores: Any

    def inside(self, layer: Layer) -> "Cloud":
        """The same cloud, before ``layer`` is applied."""
        w = layer._preimage(self.draws)
        image = image_of([layer], w)
        logdensity, scores = self.logdensity + image.log_jacobian, image.pull_back(self.scores)
        return Cloud(w, logdensity, scores, self.has_scores)

    def pooled(self, chains: Array) -> "Cloud":
        """Some chains' draws, of a cloud whose arrays have leading axes (chain, draw)."""
        draws, logdensity, scores = (a[chains].reshape(-1, *a.shape[2:]) for a in self[:3])
        return Cloud(draws, logdensity, scores, self.has_scores)

    def joined(self, other: "Cloud") -> "Cloud":
        """These draws and then the other's. Both clouds must have scores."""
        pairs = zip(self[:3], other[:3], strict=True)
        draws, logdensity, scores = map(namespace(self, other).concatenate, pairs)
        return Cloud(draws, logdensity, scores, True)

    def outermost(self, count: int) -> Array:
        """The draws of least density, which lie along whatever ridges lead out."""
        return self.draws[namespace(self).argsort(self.logdensity)[:count]]

    def thinned(self, most: int) -> "Cloud":
        """At most ``most`` of the draws, evenly spaced."""
        count = len(self.draws)
        rows = namespace(self).arange(min(most, count)) * count // min(most, count)
        return Cloud(self.draws[rows], self.logdensity[rows], self.scores[rows], self.has_scores)


def evaluate_inside(layer: Layer, evaluate: Evaluate) -> Evaluate:
    """``evaluate``, for points before ``layer`` is applied."""

    def inside(w: Array) -> tuple[Array, Array]:
        image = image_of([layer], w)
        logdensity, scores = evaluate(image.x)
        return logdensity + image.log_jacobian, image.pull_back(scores)

    return inside


class Learner(NamedTuple):
    """How warm-up learns one layer.

    Attributes:
        name: its name in ``layers=``.
        blank: a vector -> the identity layer, with the shapes that every fit has.
        fit: (cloud, its density, the last fit) -> a layer, and the evaluations that it made. A fit
            that finds nothing to do returns a layer that `is_idle`.
        is_idle: whether a layer is the identity.
        is_wanted: for a layer that is slow to compile, and so is left out of the programs until it
            is needed: (the chains' starts, their density) -> a guess that it will be, and its cost.
        is_last_resort: whether it waits until the other layers have stalled, and then freezes them.
        dimensions: the least and the most in which it is of use.
    """

    name: str
    blank: Callable[[Array], Any]
    fit: Callable[[Cloud, Evaluate, Any], tuple[Any, Any]]
    is_idle: Callable[[Any], Any] = lambda layer: False
    is_wanted: Callable[[Cloud, Evaluate], tuple[Any, Any]] | None = None
    is_last_resort: bool = False
    dimensions: tuple[int, float] = 1, math.inf
