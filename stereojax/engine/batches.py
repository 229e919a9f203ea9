"""Evaluate the density at any number of points, in blocks of one shape so that it compiles once."""

import dataclasses
import functools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stereojax.core.blas import users_code
from stereojax.core.staging import is_traced, namespace, to_host
from stereojax.density.flat import FlatDensity
from stereojax.engine import devices
from stereojax.engine.cpu_options import cpu_options

_POINTS_BUFFER = 2**17  # numbers in a block of points, whose unused rows are copied for nothing


class OutOfTimeError(Exception):
    """The deadline had passed when a program was called for."""


@dataclasses.dataclass(frozen=True)
class Batches:
    """A density, bound to devices."""

    density: FlatDensity
    has_gradient: bool = False
    num_chains: int = 16  # of warm-up, and so the number of points that are evaluated at once
    is_small: bool = False  # so many evaluations are too little work to share among threads
    mesh: Mesh | None = None
    is_traced: bool = False  # the whole call is, whether or not these points are
    deadline: float = math.inf  # by `time.monotonic`

    @users_code()
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The log densities and scores at points (n, d); the scores are zero with no gradient."""
        xp, (count, dimension), width = namespace(x), x.shape, self.num_chains
        rows = _block_rows(width, dimension) if xp is np else -(-count // width)
        parts, sizes, points = [], [], xp.asarray(x, self.density.dtype)
        for first in range(0, count, rows * width):
            some = points[first : first + rows * width]
            used = -(-len(some) // width)
            block = _padded(_padded(some, used * width, 0).reshape(width, used, -1), rows, 1)
            program, arguments = self._evaluation(block, used)
            parts.append(program(*arguments))
            sizes.append(used)

        def joined(*blocks: Array) -> Array:
            flat = [b[:, :n].reshape(-1, *b.shape[2:]) for b, n in zip(blocks, sizes, strict=True)]
            return namespace(blocks).concatenate(flat, dtype=x.dtype)[:count]

        return jax.tree.map(joined, *to_host(parts))

    @users_code()
    def evaluation_bytes(self, dimension: int) -> float:
        """What `evaluate` needs on each device. It compiles that program, and runs nothing."""
        shape = self.num_chains, _block_rows(self.num_chains, dimension), dimension
        program, arguments = self._evaluation(np.zeros(shape, self.density.dtype), 0)
        try:
            use = program.lower(*arguments).compile().memory_analysis()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):  # a GPU's compiler tries its products out
                raise
            return math.inf
        return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes

    def _evaluation(self, block: Any, num_rows: int) -> tuple[Any, tuple[Any, ...]]:
        arguments = self.density, block, np.int32(num_rows)
        program = self._compiled(_evaluate, ("mesh", "with_score"), arguments)
        return program, (*arguments, self.mesh, self.has_gradient)

    def _compiled(self, function: Any, static: tuple[str, ...], arguments: Any) -> Any:
        if time.monotonic() > self.deadline:
            raise OutOfTimeError
        on_cpu = not (self.is_traced or is_traced(arguments)) and devices.is_cpu(self.mesh)
        is_small = self.is_small or self.density.is_serial
        return _jitted(function, static, on_cpu, self.density.dtype == np.float64, is_small)


def _padded(array: Array, size: int, axis: int) -> Array:
    """``array``, with its last entry along the axis repeated up to this size."""
    length = array.shape[axis]
    return array if length == size else array.take(np.arange(size).clip(max=length - 1), axis)


def _block_rows(num_chains: int, dimension: int) -> int:
    return max(1, min(256, _POINTS_BUFFER // (num_chains * dimension)))


def _evaluate(
    density: FlatDensity, x: Array, count: Array, mesh: Mesh | None, with_score: bool
) -> tuple[Array, Array]:
    """The first ``count`` rows of points (chain, row, d), one row at a time to bound the memory."""

    def local(shared: tuple[FlatDensity, Array], x: Array) -> tuple[None, tuple[Array, Array]]:
        density, count = shared
        one = density.with_score if with_score else lambda x: (density(x), jnp.zeros_like(x))

        def fill(row: Array, outputs: Any) -> Any:
            write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=1)
            points = jax.lax.dynamic_index_in_dim(x, row, 1, keepdims=False)
            return jax.tree.map(write, outputs, jax.vmap(one)(points))

        return None, jax.lax.fori_loop(0, count, fill, (x[..., 0], x))

    return devices.over_chains(local, mesh, (density, count), x)[1]


@functools.cache
def _jitted(function: Any, static: Any, on_cpu: bool, is_double: bool, is_small: bool) -> Any:
    options = cpu_options(is_double, is_small) if on_cpu else None
    return jax.jit(function, static_argnames=static, compiler_options=options)
