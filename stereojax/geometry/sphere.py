"""Operations on the unit sphere S^d. Points and tangents are vectors of length d + 1."""

import math

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from stereojax.core.staging import namespace


def dot(a: Array, b: Array) -> Array:
    """Inner product over the last axis; as a sum it fuses, and keeps full precision on a GPU."""
    return np.vecdot(a, b) if namespace(a, b) is np else (a * b).sum(axis=-1)


def normalise(vector: Array) -> Array:
    """The unit vector along ``vector``."""
    return vector * (1 / namespace(vector).sqrt(dot(vector, vector)))[..., None]


def direction_and_length(vector: Array) -> tuple[Array, Array]:
    """Split a vector of any size without overflow. Zero has direction zero."""
    xp = namespace(vector)
    if xp is np and vector.dtype == np.float64:  # the usual case, in half the passes
        with np.errstate(over="ignore"):
            length = xp.sqrt(dot(vector, vector))
        if np.all((length > 1e-150) & (length < 1e150)):
            return vector / length[..., None], length
    largest = xp.max(xp.abs(vector), axis=-1, keepdims=True)
    scaled = vector / xp.where(largest > 0, largest, 1)
    length = xp.sqrt(xp.maximum(dot(scaled, scaled), 1))
    return scaled / length[..., None], largest[..., 0] * length


def tangent(point: Array, vector: Array) -> Array:
    """The part of ``vector`` that is tangent to the sphere at ``point``."""
    return vector - dot(point, vector)[..., None] * point


def great_circle(point: Array, velocity: Array, time: Array | float) -> tuple[Array, Array]:
    """Point and velocity after ``time`` along the great circle, with rounding drift removed."""
    xp = namespace(point, velocity, time)
    speed = xp.sqrt(dot(velocity, velocity))
    angle, speed = (speed * time)[..., None], speed[..., None]
    cos, sin = xp.cos(angle), xp.sin(angle)
    moved = normalise(cos * point + xp.where(speed > 0, sin / speed, 0) * velocity)
    return moved, tangent(moved, cos * velocity - (sin * speed) * point)


def reflect(velocity: Array, normal: Array) -> Array:
    """Mirror ``velocity`` in the plane orthogonal to ``normal``. A zero normal does nothing."""
    unit, _ = direction_and_length(normal)
    return velocity - 2 * dot(velocity, unit) * unit


def uniform(key: Array, dimension: int, dtype: DTypeLike = float) -> Array:
    """A point drawn uniformly on S^dimension."""
    return normalise(jax.random.normal(key, (dimension + 1,), dtype))


def depth(point: Array) -> Array:
    """``1 - z[d]``, how far below the North Pole a point lies, without cancellation."""
    head, height = point[..., :-1], point[..., -1]
    return namespace(point).where(height > 0, dot(head, head) / (1 + abs(height)), 1 - height)


def log_area(dimension: int) -> float:
    """Of the unit sphere S^d."""
    half = (dimension + 1) / 2
    return math.log(2) + half * math.log(math.pi) - math.lgamma(half)
