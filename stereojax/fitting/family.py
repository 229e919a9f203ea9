"""The projections that warm-up may choose from."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from stereojax.core import validate
from stereojax.core.staging import namespace
from stereojax.density.cloud import Cloud, Evaluate
from stereojax.fitting import conditional, flow, marginal, radial
from stereojax.geometry.layer import Layer
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DiagonalScale


class Learner(NamedTuple):
    """How one layer is fitted."""

    blank: Callable[[Array], Any]  # a vector -> the identity layer, with the shapes of every fit
    fit: Callable[[Cloud, Evaluate, Any], tuple[Any, Any]]  # from the last fit; also its cost
    is_idle: Callable[[Any], Any] = lambda layer: False  # whether a fit found nothing to do


LEARNERS = {  # from the sphere outward
    "flow": Learner(flow.blank, flow.fit_flow),
    "marginal": Learner(marginal.identity, marginal.fit_marginal),
    "conditional": Learner(conditional.blank, conditional.fit_conditional, lambda c: c.depth == 0),
    "field": Learner(lambda like: None, lambda cloud, _, last: (last, 0)),
}
LAYERS = ("affine", "radial", *LEARNERS)
SCALES = ("auto", "scalar", "diagonal", "low_rank", "dense")


class Family(NamedTuple):
    """What may be learned, and the user's own layers, which lie outside all of that."""

    scale: str  # one of `SCALES`; "none" learns nothing
    radial: bool
    learned: tuple[str, ...]  # of `LEARNERS`, in their order
    own: tuple[Layer, ...]

    def without(self, layer: str) -> "Family":
        return self._replace(learned=tuple(name for name in self.learned if name != layer))

    def plain(self, like: Array) -> Projection:
        """The paper's projection, without the user's layers."""
        xp, layer = namespace(like), radial.identity(like) if self.radial else None
        zeros, radius = xp.zeros_like(like), xp.asarray(len(like) ** 0.5, like.dtype)
        return Projection._unchecked(zeros, DiagonalScale(zeros + 1), radius, layer, None, ())


def make_family(scale: str, layers: Any, default: tuple[str, ...], dimension: int) -> Family:
    """The family for the arguments ``scale`` and ``layers``; ``default`` names the usual layers."""
    validate.one_of("scale", scale, SCALES)
    layers = default if layers is None else layers
    if not isinstance(layers, tuple | list | set):
        raise TypeError(f"layers must be a tuple such as {LAYERS}, got {layers!r}")
    own = tuple(layer for layer in layers if isinstance(layer, Layer))
    names = [layer for layer in layers if not isinstance(layer, Layer)]
    for name in names:
        validate.one_of("each of layers that is not a sj.Layer", name, LAYERS)
    if own and not names:
        names = list(default)
    if names and "affine" not in names:
        raise ValueError("layers must include 'affine', which the other layers build on")
    suits_flow = 2 <= dimension <= flow.MAX_DIMENSION
    learned = tuple(name for name in LEARNERS if name in names and (name != "flow" or suits_flow))
    return Family(scale if names else "none", "radial" in names, learned, own)
