"""The bijection from the unit sphere S^d, less its North Pole, onto R^d."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.position import Layout, Position, as_position
from stereojax.core.pytree import Pytree, cast
from stereojax.core.staging import namespace
from stereojax.core.threads import by_rows
from stereojax.geometry import sphere, stereographic
from stereojax.geometry.affine import Affine
from stereojax.geometry.layer import Image, Layer, preimage_of, through
from stereojax.geometry.marginal import Marginal
from stereojax.geometry.radial import Radial
from stereojax.geometry.scale import Scale, as_scale


class Projection(Pytree):
    """A stereographic projection followed by a sequence of layers.

    From the sphere outward: the radial layer, the affine map ``loc + radius * L y``, the marginal
    layer, and then ``layers``. With no argument this is the paper's SP with R = sqrt(d). A layer
    that is absent costs nothing. The methods take flat vectors, with any leading axes.

    Args:
        loc: the centre; a scalar or shape (d,).
        scale: L; a scalar, a diagonal (d,), a matrix (d, d) or a `LowRankScale`.
        radius: the paper's R; ``None`` is sqrt(d).
        radial: a `Radial`, or ``None``.
        marginal: a `Marginal`, or ``None``.
        layers: any further `Layer` objects, the innermost first.

    >>> projection = sj.Projection(loc=1.0, radius=2.0)
    >>> projection.inverse(jnp.array([3.0, 1.0])).tolist()  # one radius out: the equator
    [1.0, 0.0, 0.0]
    """

    loc: Array | None
    scale: Scale | None
    radius: Array | None
    radial: Radial | None
    marginal: Marginal | None
    layers: tuple[Layer, ...] = ()

    def __init__(
        self,
        loc: ArrayLike | None = None,
        scale: Scale | ArrayLike | None = None,
        radius: ArrayLike | None = None,
        radial: Radial | None = None,
        marginal: Marginal | None = None,
        layers: Sequence[Layer] = (),
    ) -> None:
        if not isinstance(layers, Sequence) or not all(isinstance(x, Layer) for x in layers):
            raise TypeError(f"layers must be a list of Layer objects, got {layers!r}")
        for name, layer, kind in (("radial", radial, Radial), ("marginal", marginal, Marginal)):
            if layer is not None and not isinstance(layer, kind):
                raise TypeError(f"{name} must be a {kind.__name__} or None, got {layer!r}")
        self._set(
            loc=None if loc is None else validate.real_array("loc", loc, 0, 1),
            scale=None if scale is None else as_scale(scale),
            radius=None if radius is None else validate.positive("radius", radius),
            radial=radial,
            marginal=marginal,
            layers=tuple(layers),
        )

    def forward(self, z: ArrayLike) -> Array:
        """The point of R^d for a unit vector ``z`` of length d + 1."""
        return self._image(_vectors("z", z)).x

    def log_jacobian(self, z: ArrayLike) -> Array:
        """The log of the volume in R^d per unit of the sphere's surface at ``z``."""
        return self._image(_vectors("z", z)).log_jacobian

    def inverse(self, x: ArrayLike) -> Array:
        """The unit vector that lands on ``x``."""
        return self._preimage(_vectors("x", x))

    @property
    def _sequence(self) -> tuple[Layer, ...]:
        """Every layer after the radial one, the innermost first."""
        marginal = () if self.marginal is None else (self.marginal,)
        return Affine(self.loc, self.scale), *marginal, *self.layers

    def _ready(self, dimension: int, dtype: Any) -> Any:
        """This projection, checked against the dimension and in the dtype of the work."""
        for layer in self._sequence:
            layer._check(dimension)
        radius = math.sqrt(dimension) if self.radius is None else self.radius
        return cast(self.replace(radius=radius), dtype)

    def _preimage(self, x: Array) -> Array:
        ready = self._ready(x.shape[-1], x.dtype)
        return stereographic.preimage(preimage_of(ready._sequence, x), ready.radius, ready.radial)

    def _centre(self, like: Array) -> Array:
        """The image of the South Pole."""
        pole: Any = np.append(np.zeros_like(like), -1).astype(like.dtype)
        return self._image(pole).x

    def _log_volume(self, x: Array) -> Array:
        """The log Jacobian at the point of the sphere that lands on ``x``."""

        def log_volume(x: Array) -> Array:
            return self._image(self._preimage(x)).log_jacobian

        return by_rows(log_volume, x) if namespace(self) is np else log_volume(x)

    def _image(self, z: Array) -> Image:
        return self._ready(z.shape[-1] - 1, z.dtype)._ready_image(z)

    def _ready_image(self, z: Array) -> Image:
        """The same, for a projection from `_ready`."""
        radius: Any = self.radius
        return through(self._sequence, stereographic.image(z, radius, self.radial))


def _vectors(name: str, value: ArrayLike) -> Array:
    vectors = jnp.asarray(value)
    if vectors.ndim == 0:
        raise ValueError(f"{name} must be a vector, or a stack of vectors; got a scalar")
    return vectors if jnp.issubdtype(vectors.dtype, jnp.floating) else vectors.astype(float)


def resolve(projection: Projection | None, **parts: ArrayLike | Scale | None) -> Projection:
    """The projection that a kernel's arguments describe: given whole, or by its parts."""
    if projection is None:
        return Projection(**parts)  # type: ignore[arg-type]
    if not isinstance(projection, Projection):
        raise TypeError(f"projection must be a Projection, got {projection!r}")
    if given := [name for name, part in parts.items() if part is not None]:
        name = "cov or eigvals" if given[0] == "scale" else given[0]
        raise ValueError(f"give projection or {name}, not both")
    return projection


def uniform_start(key: Array, like: Position, projection: Projection | None = None) -> Position:
    """A position whose point on the sphere is uniform: the start that the paper advises.

    Args:
        key: a random key.
        like: any position; it gives the structure and the dtype.
        projection: the kernel's projection; ``None`` is the plain one.

    >>> sj.uniform_start(jax.random.key(0), {"beta": jnp.zeros(3)})["beta"].shape
    (3,)
    """
    like = as_position(like, "like")
    layout = Layout.of(like)
    x = layout.flatten(like)
    point = sphere.uniform(validate.typed_key(key), len(x), x.dtype)
    return layout.unflatten(resolve(projection).forward(point))
