"""A projection, in the parts that warm-up chooses."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from stereojax.core.pytree import cast
from stereojax.density.target import Target
from stereojax.fitting import radial
from stereojax.fitting.family import Family, learner_of
from stereojax.geometry.layer import Layer
from stereojax.geometry.projection import Projection
from stereojax.geometry.switch import Switched
from stereojax.numerics import affine
from stereojax.probe.safe_radius import Tails, probe_tails


class Fit(NamedTuple):
    sphere: Projection  # the affine and radial layers
    learned: tuple[Layer, ...]  # those in use, from the sphere outward
    own: tuple[Layer, ...]  # the user's, and the bounds
    uses_scores: bool = True
    num_draws: float = 0  # behind it; inf if it comes from the curvature, which has no noise
    roughness: float = math.nan  # the variance of held-out draws' log density on its sphere

    @property
    def projection(self) -> Projection:
        return self.sphere.replace(layers=(*self.learned, *self.own))

    @property
    def by_name(self) -> dict[str, Layer]:
        return {learner_of(layer).name: layer for layer in self.learned}

    @property
    def incremental_learner(self) -> Any:
        """The learner of a layer in use whose fit is `Incremental`, or ``None``."""
        return next((each for each in map(learner_of, self.learned) if each.incremental), None)

    def as_dtype(self, dtype: Any) -> "Fit":
        return Fit(*cast(self[:3], dtype), *self[3:])

    def switched(self, family: Family, names: Collection[str]) -> Projection:
        """The projection in the structure of a program that has room for these layers."""
        like, in_use = np.asarray(self.sphere.loc), self.by_name
        layers = [
            Switched(layer, np.asarray(each.name in in_use))
            for each in family.learners
            if each.name in names and (layer := in_use.get(each.name) or each.blank(like))  # type: ignore[arg-type]
        ]
        scale = affine.switched(family.scale, self.sphere.scale)
        return self.sphere.replace(scale=scale, layers=(*layers, *self.own))


def with_probed_tail(target: Target, fit: Fit, known: Tails, draws: Any) -> tuple[Fit, Tails]:
    """With the radial layer's far slopes set by rays toward the draws."""
    if fit.sphere.radial is None:
        return fit, known
    tails = probe_tails(fit.projection, len(fit.learned), target, draws)
    fit = fit._replace(sphere=radial.with_tail(fit.sphere, tails.inner, fit.roughness))
    return fit, tails._replace(is_heavy=known.is_heavy or tails.is_heavy)
