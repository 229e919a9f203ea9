"""The stereographic map and the radial layer. They are fused, for their care at the poles."""

from jax import Array

from stereojax.core.staging import namespace
from stereojax.geometry import sphere
from stereojax.geometry.layer import Image
from stereojax.geometry.radial import Radial


def image(z: Array, radius: Array, radial: Radial | None) -> Image:
    """Where unit vectors land. The gradient that is pulled back is tangent to the sphere."""
    xp, dimension = namespace(z, radius, radial), z.shape[-1] - 1
    head, depth = z[..., :-1], sphere.depth(z)
    factor = radius / depth
    log_jacobian = dimension * xp.log(factor)
    # The plain map's squared radius. The floor acts only at the South Pole.
    plain_square = xp.maximum(sphere.dot(head, head) / depth / depth, 1e-36)
    if radial is not None:
        shift, extra_slope, curvature = radial._correction(xp.log(plain_square) / 2)
        factor = factor * xp.exp(shift)
        log_jacobian = log_jacobian + dimension * shift + xp.log1p(extra_slope)

    def pull_back(score: Array) -> Array:
        # The chain rule by hand: it is tangent by construction, so nothing cancels near the
        # North Pole, and it compiles to fewer passes than autodiff does.
        along_head = dimension * depth
        outward = factor * sphere.dot(score, head)
        if radial is not None:
            stretch = extra_slope * (outward + dimension) + curvature / (1 + extra_slope)
            along_head = along_head + stretch / plain_square
        upward = outward + along_head * plain_square
        coefficient = (along_head / depth - upward) / depth
        sideways = factor[..., None] * score + coefficient[..., None] * head
        return namespace(score).concatenate([sideways, upward[..., None]], axis=-1)

    return Image(factor[..., None] * head, log_jacobian, pull_back)


def preimage(y: Array, radius: Array, radial: Radial | None) -> Array:
    """The unit vectors that land on ``y``."""
    xp = namespace(y, radius, radial)
    direction, length = sphere.direction_and_length(y / radius)
    length = xp.maximum(length, xp.finfo(y.dtype).tiny)
    if radial is not None:
        length = xp.exp(radial.inverse(xp.log(length)))
    # The hemispheres mirror each other under length -> 1 / length, which avoids overflow.
    near = xp.where(length > 1, 1 / xp.maximum(length, 1), length)[..., None]
    height = (1 - near**2) / (1 + near**2)
    head = direction * (2 * near / (1 + near**2))
    return xp.concatenate([head, xp.where(length[..., None] >= 1, height, -height)], axis=-1)
