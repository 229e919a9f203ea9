"""The affine layer: a location and a scale."""

from typing import Any

import jax
from jax import Array

from stereojax.core import validate
from stereojax.core.staging import namespace
from stereojax.geometry.layer import ArrayLayer
from stereojax.geometry.scale import Scale


class Affine(ArrayLayer):
    """``x = loc + L w``. Either part may be ``None``."""

    loc: Array | None
    scale: Scale | None

    def _expand(self, w: Array) -> tuple[Array, Array, None]:
        x, log_jacobian = w, namespace(self, w).zeros_like(w[..., 0])
        if self.scale is not None:
            x, log_jacobian = self.scale.apply(w), log_jacobian + self.scale.log_det(w.shape[-1])
        return x if self.loc is None else x + self.loc, log_jacobian, None

    def _pull_back(self, saved: Any, score: Array) -> Array:
        return score if self.scale is None else self.scale.transpose(score)

    def _preimage(self, x: Array) -> Array:
        w = x if self.loc is None else x - self.loc
        return w if self.scale is None else self.scale.solve(w)

    def _check(self, dimension: int) -> None:
        validate.fits_dimension("loc", self.loc, dimension)
        if self.scale is not None:
            validate.fits_dimension("scale (or cov)", jax.tree.leaves(self.scale)[0], dimension)
