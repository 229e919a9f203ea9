"""The bijection from the unit sphere S^d, less its North Pole, onto R^d."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stereojax import _checks
from stereojax._position import Layout, Position, as_position
from stereojax._pytree import Pytree, cast
from stereojax._staging import namespace
from stereojax.geometry import sphere
from stereojax.geometry.marginal import Marginal
from stereojax.geometry.radial import Radial
from stereojax.geometry.scale import Scale, as_scale


class Image(NamedTuple):
    """Where a point of the sphere lands."""

    x: Array
    log_jacobian: Array
    pull_back: Callable[[Array], Array]
    """From the score at x to the tangential gradient of the log density on the sphere."""


class Projection(Pytree):
    """A stereographic projection followed by up to three layers.

    From the sphere outward: the radial layer, the affine map ``loc + radius * L y``, and the
    marginal layer. With no argument this is the paper's SP with R = sqrt(d). A layer that is
    absent costs nothing. The methods take flat vectors, with any leading axes.

    Args:
        loc: the centre; a scalar or shape (d,).
        scale: L; a scalar, a diagonal (d,), a matrix (d, d) or a `LowRankScale`.
        radius: the paper's R; ``None`` is sqrt(d).
        radial: a `Radial`, or ``None``.
        marginal: a `Marginal`, or ``None``.

    >>> projection = sj.Projection(loc=1.0, radius=2.0)
    >>> projection.inverse(jnp.array([3.0, 1.0])).tolist()  # one radius out: the equator
    [1.0, 0.0, 0.0]
    """

    loc: Array | None
    scale: Scale | None
    radius: Array | None
    radial: Radial | None
    marginal: Marginal | None

    def __init__(
        self,
        loc: ArrayLike | None = None,
        scale: Scale | ArrayLike | None = None,
        radius: ArrayLike | None = None,
        radial: Radial | None = None,
        marginal: Marginal | None = None,
    ) -> None:
        for name, layer, kind in (("radial", radial, Radial), ("marginal", marginal, Marginal)):
            if layer is not None and not isinstance(layer, kind):
                raise TypeError(f"{name} must be a {kind.__name__} or None, got {layer!r}")
        self._set(
            loc=None if loc is None else _checks.real_array("loc", loc, 0, 1),
            scale=None if scale is None else as_scale(scale),
            radius=None if radius is None else _checks.positive("radius", radius),
            radial=radial,
            marginal=marginal,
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

    def _ready(self, dimension: int, dtype: Any) -> Any:
        """This projection, checked against the dimension and in the dtype of the work."""
        _checks.fits_dimension("loc", self.loc, dimension)
        if self.scale is not None:
            _checks.fits_dimension("scale (or cov)", jax.tree.leaves(self.scale)[0], dimension)
        for leaf in jax.tree.leaves(self.marginal):
            _checks.fits_dimension("marginal", leaf, dimension)
        radius = math.sqrt(dimension) if self.radius is None else self.radius
        return cast(self.replace(radius=radius), dtype)

    def _preimage(self, x: Array) -> Array:
        xp, layers = namespace(self, x), self._ready(x.shape[-1], x.dtype)
        w = x if layers.marginal is None else layers.marginal.inverse(x)
        w = w if layers.loc is None else w - layers.loc
        y = (w if layers.scale is None else layers.scale.solve(w)) / layers.radius
        direction, length = sphere.direction_and_length(y)
        length = xp.maximum(length, xp.finfo(x.dtype).tiny)
        if layers.radial is not None:
            length = xp.exp(layers.radial.inverse(xp.log(length)))
        # The hemispheres mirror each other under length -> 1 / length, which avoids overflow.
        near = xp.where(length > 1, 1 / xp.maximum(length, 1), length)[..., None]
        height = (1 - near**2) / (1 + near**2)
        head = direction * (2 * near / (1 + near**2))
        return xp.concatenate([head, xp.where(length[..., None] >= 1, height, -height)], axis=-1)

    def _image(self, z: Array) -> Image:
        dimension = z.shape[-1] - 1
        xp, layers = namespace(self, z), self._ready(dimension, z.dtype)
        head, depth = z[..., :-1], sphere.depth(z)
        factor = layers.radius / depth
        log_jacobian = dimension * xp.log(factor)
        # The plain map's squared radius. The floor acts only at the South Pole.
        plain_square = xp.maximum(sphere.dot(head, head) / depth / depth, 1e-36)
        if layers.radial is not None:
            shift, extra_slope, curvature = layers.radial._correction(xp.log(plain_square) / 2)
            factor = factor * xp.exp(shift)
            log_jacobian = log_jacobian + dimension * shift + xp.log1p(extra_slope)
        x = factor[..., None] * head
        if layers.scale is not None:
            x = layers.scale.apply(x)
            log_jacobian = log_jacobian + layers.scale.log_det(dimension)
        if layers.loc is not None:
            x = x + layers.loc
        if layers.marginal is not None:
            x, log_slopes, slopes, bends = layers.marginal._expand(x)
            log_jacobian = log_jacobian + log_slopes

        def pull_back(score: Array) -> Array:
            # The chain rule by hand: it is tangent by construction, so nothing cancels near
            # the North Pole, and it compiles to fewer passes than autodiff does.
            if layers.marginal is not None:
                score = score * slopes + bends
            if layers.scale is not None:
                score = layers.scale.transpose(score)
            along_head = dimension * depth
            outward = factor * sphere.dot(score, head)
            if layers.radial is not None:
                radial = extra_slope * (outward + dimension) + curvature / (1 + extra_slope)
                along_head = along_head + radial / plain_square
            upward = outward + along_head * plain_square
            coefficient = (along_head / depth - upward) / depth
            sideways = factor[..., None] * score + coefficient[..., None] * head
            return namespace(score).concatenate([sideways, upward[..., None]], axis=-1)

        return Image(x, log_jacobian, pull_back)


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
    point = sphere.uniform(_checks.typed_key(key), len(x), x.dtype)
    return layout.unflatten(resolve(projection).forward(point))
