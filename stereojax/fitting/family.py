"""The projections that warm-up may choose from."""

from typing import Any, NamedTuple

from jax import Array

from stereojax import _checks
from stereojax._pytree import cast
from stereojax._staging import namespace, to_host
from stereojax.fitting import affine, conditional, flow, marginal, radial
from stereojax.fitting.cloud import Learner
from stereojax.geometry.layer import Layer
from stereojax.geometry.projection import Projection
from stereojax.geometry.switch import Switched

LEARNERS = (flow.LEARNER, marginal.LEARNER, conditional.LEARNER)  # from the sphere outward
LAYERS = ("affine", "radial", *(learner.name for learner in LEARNERS))
SCALES = ("auto", "scalar", "diagonal", "low_rank", "dense")


class Family(NamedTuple):
    """What may be learned, and the user's own layers, which lie outside all of that."""

    scale: str  # one of `SCALES`; "none" learns nothing
    radial: bool
    learners: tuple[Learner, ...]
    own: tuple[Layer, ...]

    @property
    def last_resort(self) -> str | None:
        """The name of the learner that waits for the others to stall, if there is one."""
        return next((each.name for each in self.learners if each.is_last_resort), None)

    def plain(self, like: Array) -> Projection:
        """The paper's projection, in the pytree structure that every later fit has."""
        xp = namespace(like)
        zeros, off = xp.zeros_like(like), xp.asarray(False)
        learned = [Switched(learner.blank(like), off) for learner in self.learners]
        return Projection._unchecked(
            zeros,
            affine.switched(self.scale, zeros + 1, None, off),
            xp.asarray(len(like) ** 0.5, like.dtype),
            radial.identity(like) if self.radial else None,
            None,
            (*learned, *cast(to_host(self.own), like.dtype)),
        )


def make_family(scale: str, layers: Any, default: tuple[str, ...], dimension: int) -> Family:
    """The family for the arguments ``scale`` and ``layers``; ``default`` names the usual layers."""
    _checks.one_of("scale", scale, SCALES)
    layers = default if layers is None else layers
    if not isinstance(layers, tuple | list | set):
        raise TypeError(f"layers must be a tuple such as {LAYERS}, got {layers!r}")
    own = tuple(layer for layer in layers if isinstance(layer, Layer))
    names = [layer for layer in layers if not isinstance(layer, Layer)]
    for name in names:
        _checks.one_of("each of layers that is not a sj.Layer", name, LAYERS)
    if own and not names:
        names = list(default)
    if names and "affine" not in names:
        raise ValueError("layers must include 'affine', which the other layers build on")
    learners = tuple(
        learner
        for learner in LEARNERS
        if learner.name in names and learner.dimensions[0] <= dimension <= learner.dimensions[1]
    )
    return Family(scale if names else "none", "radial" in names, learners, own)
