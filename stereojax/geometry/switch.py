"""Layers that a flag turns on, so that one compiled program serves whatever warm-up chooses."""

from typing import Any

import jax
from jax import Array

from stereojax.core.pytree import zeros_like
from stereojax.core.staging import cond, is_traced, namespace
from stereojax.geometry.layer import ArrayLayer, Layer
from stereojax.geometry.marginal import Marginal
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import SMALL_MATRIX, DiagonalScale, Scale


class SwitchedScale(Scale):
    """A scale with correlations when ``on``, and otherwise a cheap diagonal one.

    When it is off, ``correlated`` must be the same map as ``diagonal``.
    """

    diagonal: DiagonalScale
    correlated: Scale
    on: Any

    def _call(self, method: str, argument: Any) -> Array:
        if argument.shape[-1] ** 2 <= SMALL_MATRIX:
            return getattr(self.correlated, method)(argument)
        return cond(
            self.on,
            lambda: getattr(self.correlated, method)(argument),
            lambda: getattr(self.diagonal, method)(argument),
        )

    def apply(self, y: Array) -> Array:
        return self._call("apply", y)

    def transpose(self, gradient: Array) -> Array:
        return self._call("transpose", gradient)

    def solve(self, w: Array) -> Array:
        return self._call("solve", w)

    def log_det(self, dimension: int) -> Array:
        both = self.correlated.log_det(dimension), self.diagonal.log_det(dimension)
        return namespace(self).where(self.on, *both)


class Switched(ArrayLayer):
    """``layer`` when ``on``, and otherwise the identity."""

    layer: Layer
    on: Any

    def _expand(self, w: Array) -> tuple[Array, Array, Any]:
        def idle() -> tuple[Array, Array, Any]:
            shapes = jax.eval_shape(self.layer._expand, w)[2] if is_traced(self.on) else None
            return w, namespace(w).zeros_like(w[..., 0]), zeros_like(shapes)

        return cond(self.on, lambda: self.layer._expand(w), idle)

    def _pull_back(self, saved: Any, score: Array) -> Array:
        return cond(self.on, lambda: self.layer._pull_back(saved, score), lambda: score)

    def _preimage(self, x: Array) -> Array:
        return cond(self.on, lambda: self.layer._preimage(x), lambda: x)

    def _check(self, dimension: int) -> None:
        self.layer._check(dimension)


def has_switches(projection: Projection | None) -> bool:
    return projection is not None and any(isinstance(x, Switched) for x in projection.layers)


def settle(projection: Projection) -> Projection:
    """The same map with no switches and no idle layer, if the flags are known."""
    if is_traced(projection):
        return projection
    scale, radial, marginal = projection.scale, projection.radial, projection.marginal
    if isinstance(scale, SwitchedScale):
        scale = scale.correlated if scale.on else scale.diagonal
    if radial is not None and (radial.slopes == 1).all():
        radial = None
    active = [each for each in projection.layers if not isinstance(each, Switched) or each.on]
    layers = [each.layer if isinstance(each, Switched) else each for each in active]
    if marginal is None and layers and isinstance(layers[0], Marginal):
        marginal = layers.pop(0)  # type: ignore[assignment]
    return projection.replace(scale=scale, radial=radial, marginal=marginal, layers=tuple(layers))
