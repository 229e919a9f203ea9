"""Read the fits of an earlier call, for a call that starts from them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from stereojax.core.pytree import cast
from stereojax.fitting.family import Family, learner_of
from stereojax.fitting.fit import Fit
from stereojax.geometry.bounds import Bounds
from stereojax.geometry.layer import Layer
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DiagonalScale
from stereojax.numerics import affine


class Earlier(NamedTuple):
    """What a result says of its warm-up."""

    projections: Sequence[Projection]  # one for each mode
    roughness: Sequence[float]  # of each; 0 unless its learning was known to be over
    compiled: dict[str, list[str]]  # as in `Budget`, like the next
    hosted: dict[str, Any]


def usable_fits(earlier: Earlier, family: Family, like: Any) -> list[Fit]:
    """Each that this call could itself have learned."""
    pairs = zip(cast(earlier.projections, like.dtype), earlier.roughness, strict=True)
    return [fit for pair in pairs if (fit := _as_fit(*pair, family, like))]


def _as_fit(projection: Any, roughness: float, family: Family, like: Any) -> Fit | None:
    plain, layers = family.plain(like), projection._sequence[1:]
    first = len(layers) - len(family.own)
    learned, own = layers[: max(first, 0)], layers[first:]
    learners = list(map(learner_of, learned))
    sphere = projection.replace(radial=projection.radial or plain.radial, marginal=None, layers=())
    is_allowed = (
        first >= 0
        and family.scale != "none"
        and learners == [learner for learner in family.learners if learner in learners]
        and _are_alike(sphere.radial, plain.radial)
        and _has_form(sphere.scale, family.scale, plain.scale)
        and all(map(_is_the_same_layer, own, family.own))
        and all(
            learner.has_start or _are_alike(layer, learner.blank(like))
            for learner, layer in zip(learners, learned, strict=True)
        )
    )
    is_finite = not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(projection))
    return Fit(sphere, learned, own, True, np.inf, roughness) if is_allowed and is_finite else None


def _are_alike(first: Any, second: Any) -> bool:
    """In structure and shapes."""
    leaves, structure = zip(*map(jax.tree.flatten, (first, second)), strict=True)
    return structure[0] == structure[1] and [*map(np.shape, leaves[0])] == [
        *map(np.shape, leaves[1])
    ]


def _has_form(scale: Any, form: str, plain: Any) -> bool:
    if isinstance(scale, DiagonalScale):
        return _are_alike(scale, plain) and (form != "scalar" or not np.ptp(scale.diagonal))
    return _are_alike(affine.switched(form, scale), affine.switched(form, plain))


def _is_the_same_layer(earlier: Layer, given: Layer) -> bool:
    """A layer of the user's may have been trained since, and bounds anchored."""
    if not isinstance(given, Bounds) or not isinstance(earlier, Bounds):
        return _are_alike(earlier, given)
    limits = (cast(jax.tree.leaves(each)[:4], earlier.low.dtype) for each in (earlier, given))
    return all(map(np.array_equal, *limits))
