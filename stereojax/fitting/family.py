"""The projections that warm-up may choose from."""

from typing import Any, NamedTuple

from jax import Array

from stereojax.core import validate
from stereojax.core.staging import namespace
from stereojax.fitting import radial
from stereojax.fitting.conditional import ConditionalLearner
from stereojax.fitting.field.learner import FieldLearner
from stereojax.fitting.flow import FlowLearner
from stereojax.fitting.learner import Call, Learner
from stereojax.fitting.marginal import MarginalLearner
from stereojax.geometry.layer import Layer
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DiagonalScale

# From the sphere outward.
LEARNERS: list[Learner] = [FlowLearner(), MarginalLearner(), ConditionalLearner(), FieldLearner()]
SCALES = ("auto", "scalar", "diagonal", "low_rank", "dense")


def layer_names() -> tuple[str, ...]:
    """All that ``layers=`` takes."""
    return "affine", "radial", *(learner.name for learner in LEARNERS)


def learner_of(layer: Any) -> Any:
    """The `Learner` of a layer; ``None`` if warm-up learns none of its kind."""
    return next((learner for learner in LEARNERS if type(layer) is learner.layer), None)


class Family(NamedTuple):
    """What may be learned, and the user's own layers, which lie outside all of that."""

    scale: str  # one of `SCALES`; "none" learns nothing
    radial: bool
    learners: tuple[Learner, ...]  # in the order of `LEARNERS`
    own: tuple[Layer, ...]

    @property
    def names(self) -> list[str]:
        return [learner.name for learner in self.learners]

    def available_in(self, call: Call) -> "Family":
        return self._replace(learners=tuple(x for x in self.learners if x.is_available(call)))

    def plain(self, like: Array) -> Projection:
        """The paper's projection, without the user's layers."""
        xp, layer = namespace(like), radial.identity(like) if self.radial else None
        zeros, radius = xp.zeros_like(like), xp.asarray(len(like) ** 0.5, like.dtype)
        return Projection._unchecked(zeros, DiagonalScale(zeros + 1), radius, layer, None, ())


def make_family(scale: str, layers: Any, default: tuple[str, ...]) -> Family:
    """The family for the arguments ``scale`` and ``layers``; ``default`` names the usual layers."""
    validate.one_of("scale", scale, SCALES)
    layers = default if layers is None else layers
    if not isinstance(layers, tuple | list | set):
        raise TypeError(f"layers must be a tuple such as {layer_names()}, got {layers!r}")
    own = tuple(layer for layer in layers if isinstance(layer, Layer))
    names = [layer for layer in layers if not isinstance(layer, Layer)]
    for name in names:
        validate.one_of("each of layers that is not a sj.Layer", name, layer_names())
    if own and not names:
        names = list(default)
    if names and "affine" not in names:
        raise ValueError("layers must include 'affine', which the other layers build on")
    learners = tuple(learner for learner in LEARNERS if learner.name in names)
    return Family(scale if names else "none", "radial" in names, learners, own)
