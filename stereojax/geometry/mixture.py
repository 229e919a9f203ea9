"""One sphere for each mode.

Projection k carries the uniform law on its sphere to a law q_k, and q = Σ w_k q_k. A point of
R^d belongs to sphere k with probability w_k q_k / q, which is that sphere's *share* of it.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax.core.pytree import Pytree, select, static
from stereojax.core.staging import namespace
from stereojax.geometry import sphere
from stereojax.geometry.projection import Projection


class Mixture(Pytree):
    """Projections of the same structure are stacked, so that each structure compiles once."""

    stacks: tuple[Projection, ...]
    log_weights: Array  # normalised
    members: tuple[tuple[int, ...], ...] = static()  # the modes in each stack

    @classmethod
    def of(cls, projections: Sequence[Projection], log_weights: Any) -> "Mixture":
        alike: dict[Any, list[int]] = {}
        for mode, projection in enumerate(projections):
            leaves, structure = jax.tree.flatten(projection)
            alike.setdefault((structure, tuple(map(np.shape, leaves))), []).append(mode)
        stacks = (
            jax.tree.map(
                lambda *leaves: namespace(leaves).stack(leaves), *(projections[k] for k in modes)
            )
            for modes in alike.values()
        )
        members = tuple(map(tuple, alike.values()))
        return cls(tuple(stacks), log_weights - log_sum(log_weights), members)

    @classmethod
    def around(cls, spheres: "Projection | Mixture") -> "Mixture":
        """On the host, one sphere or several alike."""
        return spheres if isinstance(spheres, Mixture) else cls.of([spheres], np.zeros(1))

    def __len__(self) -> int:
        return len(self.log_weights)

    def __getitem__(self, mode: int) -> Projection:
        for stack, modes in zip(self.stacks, self.members, strict=True):
            if mode in modes:
                return _row(stack, modes.index(mode))
        raise IndexError(mode)

    def through(self, mode: Array, function: Any) -> Any:
        """``function`` of one sphere's projection, where the choice may be traced."""
        rows, owners = np.zeros((2, len(self)), int)
        for number, modes in enumerate(self.members):
            rows[list(modes)], owners[list(modes)] = range(len(modes)), number
        row, owner = (jax.numpy.asarray(table)[mode] for table in (rows, owners))
        found, *others = (
            function(_row(jax.tree.map(jax.numpy.asarray, stack), row)) for stack in self.stacks
        )
        for number, other in enumerate(others, 1):
            found = select(owner == number, other, found)
        return found

    def log_terms(self, x: Array) -> Array:
        """log w_k q_k, times the sphere's area, along a new last axis."""
        xp = namespace(self, x)
        if xp is np:
            volumes = np.stack([self[mode]._log_volume(x) for mode in range(len(self))], axis=-1)
        else:
            order = np.argsort(np.concatenate(self.members))
            volumes = xp.concatenate([_log_volumes(each, x) for each in self.stacks], -1)[
                ..., order
            ]
        # A layer overflows only far beyond its own mode.
        terms = xp.where(xp.isfinite(volumes), self.log_weights - volumes, -xp.inf)
        return terms.astype(x.dtype)

    def draw(self, generator: np.random.Generator, count: int, like: Any) -> tuple[Any, Any]:
        """On the host, points from q, and `_log_volume` at them."""
        weights = np.exp(self.log_weights.astype(float))
        x, log_volumes = [], []
        for mode, size in enumerate(generator.multinomial(count, weights / weights.sum())):
            normals: Any = generator.standard_normal((size, len(like) + 1))
            image = self[mode]._image(sphere.direction_and_length(normals)[0].astype(like.dtype))
            x.append(image.x)
            own = image.log_jacobian
            log_volumes.append(
                self.log_volume_from(mode, image.x, own[:, None]) if len(self) > 1 else own
            )
        return np.concatenate(x), np.concatenate(log_volumes)

    def _log_volume(self, x: Array) -> Array:
        """As `Projection._log_volume`."""
        return -log_sum(self.log_terms(x))

    def log_volume_from(self, mode: Any, x: Array, log_jacobian: Array) -> Array:
        """The same at a point that came from a sphere, whose own term then needs no inverse."""
        xp = namespace(self, x)
        own = (xp.asarray(self.log_weights)[mode] - log_jacobian).astype(x.dtype)
        return -log_sum(xp.where(xp.arange(len(self)) == mode, own, self.log_terms(x)))


@jax.jit  # so that a loop traces it once
def _log_volumes(stack: Projection, x: Array) -> Array:
    return jax.vmap(lambda projection: projection._log_volume(x), out_axes=-1)(stack)


def _row(stack: Projection, row: Any) -> Projection:
    return jax.tree.map(lambda leaf: leaf[row], stack)


def log_sum(logs: Any) -> Any:
    """The log of the sum of exponentials along the last axis."""
    return (
        np.logaddexp.reduce(logs, axis=-1) if namespace(logs) is np else jax.nn.logsumexp(logs, -1)
    )
