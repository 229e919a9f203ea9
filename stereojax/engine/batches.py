"""Evaluate the density at any number of points, in blocks of one shape so that it compiles once."""

import dataclasses
import functools
import math
import time
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stereojax.core.blas import users_code
from stereojax.core.staging import is_traced, namespace, repeat, to_host
from stereojax.core.threads import in_parallel
from stereojax.density.flat import FlatDensity, finite_or_impossible
from stereojax.density.host_code import HostDensity, at_finite_rows, unwrapped
from stereojax.density.workload import Workload, workload
from stereojax.engine import devices
from stereojax.engine.cpu_options import cpu_options

_WORTH_A_THREAD = 3e5  # work, in the units of `Workload`
_BLOCK_WORK = 2e6  # in a block, which is then ten times as long as its call
_BLOCK_NUMBERS = 2**14  # in a block on a CPU, whose unused rows are copied for nothing
_LARGE_ARRAY = 2**23  # numbers
_DEVICE_WIDTH = 4096  # points, which fill an accelerator even if the density is a few numbers


class OutOfTimeError(Exception):
    """The deadline had passed when the density was called for."""


@dataclasses.dataclass(frozen=True)
class Batches:
    """A density, bound to devices."""

    density: FlatDensity
    workload: Workload
    has_gradient: bool = False
    num_chains: int = 16  # of warm-up
    mesh: Mesh | None = None
    is_traced: bool = False  # the whole call is, whether or not these points are
    deadline: float = math.inf  # by `time.monotonic`

    @classmethod
    def of(cls, density: FlatDensity) -> Self:
        """For values alone, on the default device."""
        cost = workload(density, jax.ShapeDtypeStruct((density.layout.size,), density.dtype))
        return cls(density.replace(is_serial=cost.suits_a_loop and devices.is_cpu(None)), cost)

    @property
    def is_small(self) -> bool:
        """Whether an evaluation of every chain is too little work to share among threads."""
        return self.num_chains * self._point_work < _WORTH_A_THREAD

    @property
    def _point_work(self) -> float:
        return self.workload.of_a_point(self.density.layout.size)

    @functools.cached_property
    def uses_threads(self) -> bool:
        """Several devices, or an accelerator, share out their work themselves."""
        is_free = not (self.is_traced or self.workload.calls_host)
        return is_free and self.mesh is None and devices.is_cpu(None)

    @functools.cached_property
    def block_shape(self) -> tuple[int, int]:
        """The points that are evaluated at once, and how many such rows make a block."""
        dimension, width = self.density.layout.size, self.num_chains
        if not devices.is_cpu(self.mesh) and not self.workload.calls_host:
            wide = min(_LARGE_ARRAY // max(self.workload.largest, dimension), _DEVICE_WIDTH)
            width *= max(wide // width, 1)
            return width, max(min(_LARGE_ARRAY // (width * dimension), 8), 1)
        if self.uses_threads and self.density.is_serial:
            width = 1
        count = min(_BLOCK_WORK / self._point_work, _BLOCK_NUMBERS / dimension)
        return width, math.ceil(count / width)

    @users_code()
    def evaluate(self, x: Array, with_score: bool = True) -> tuple[Array, Array]:
        """The log densities and scores at points (n, d); the scores are zero with no gradient."""
        self._check_deadline()
        xp, with_score = namespace(x), with_score and self.has_gradient
        points = xp.asarray(x, self.density.dtype)
        if xp is not np or self._is_hidden:
            parts = [self._traced_block(points, with_score)]
        elif isinstance(outside := unwrapped(self.density.logdensity), HostDensity):
            function = outside.on_rows(self.density.layout, with_score)
            both: Any = at_finite_rows(function, points, 1 + with_score * x.shape[1])
            scores: Any = both[:, 1:] if with_score else np.zeros_like(points)
            parts = [(finite_or_impossible(both[:, 0]), scores)]
        else:
            parts = self._in_blocks(points, with_score)
        return jax.tree.map(lambda *p: namespace(p).concatenate(p, dtype=x.dtype), *parts)

    def _traced_block(self, points: Any, with_score: bool) -> tuple[Array, Array]:
        (count, dimension), width = points.shape, self.num_chains
        rows = -(-count // width)
        block = points.take(np.arange(width * rows).clip(max=count - 1), 0)
        program, arguments = self._evaluation(block.reshape(width, rows, -1), rows, with_score)
        values, scores = to_host(program(*arguments))
        return values.ravel()[:count], scores.reshape(-1, dimension)[:count]

    def _in_blocks(self, points: Any, with_score: bool) -> list[tuple[Any, Any]]:
        (width, rows), dimension = self.block_shape, points.shape[1]

        def started(some: Any) -> Any:
            block, used = np.zeros((width, rows, dimension), some.dtype), -(-len(some) // width)
            padded = some.take(np.arange(width * used), axis=0, mode="clip")
            block[:, :used] = padded.reshape(width, used, dimension)
            program, arguments = self._evaluation(block, used, with_score)
            return program(*arguments)

        def finished(some: Any, outputs: Any) -> tuple[Any, Any]:
            values, scores = (np.asarray(each)[:, : -(-len(some) // width)] for each in outputs)
            return values.ravel()[: len(some)], scores.reshape(-1, dimension)[: len(some)]

        blocks = np.split(points, range(width * rows, len(points), width * rows))
        # XLA shares out large arrays itself, and a copy for each core might not fit in memory.
        if self.uses_threads and (width == 1 or width * self.workload.largest <= _LARGE_ARRAY):
            return in_parallel(lambda some: finished(some, started(some)), blocks)
        return list(map(finished, blocks, to_host(list(map(started, blocks)))))  # with one wait

    @users_code()
    def evaluation_bytes(self) -> float:
        """What an evaluation of every chain needs on each device. It compiles, and runs nothing."""
        width, rows = self.block_shape
        shape = max(width, self.num_chains), rows, self.density.layout.size
        block = np.zeros(shape, self.density.dtype)
        program, arguments = self._evaluation(block, 0, self.has_gradient)
        try:
            use = program.lower(*arguments).compile().memory_analysis()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):  # a GPU's compiler tries its products out
                raise
            return math.inf
        return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes

    def _evaluation(self, block: Any, rows: int, with_score: bool) -> tuple[Any, tuple[Any, ...]]:
        arguments = self.density, block, np.int32(rows)
        program = self._compiled(_evaluate, ("mesh", "with_score"), block)
        return program, (*arguments, self.mesh, with_score)

    def _check_deadline(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTimeError

    def _compiled(self, function: Any, static: tuple[str, ...], arguments: Any) -> Any:
        on_cpu = not (self._is_hidden or is_traced(arguments)) and devices.is_cpu(self.mesh)
        is_small = self.is_small or self.density.is_serial
        return _jitted(function, static, on_cpu, self.density.dtype == np.float64, is_small)

    @functools.cached_property
    def _is_hidden(self) -> bool:
        return self.is_traced or is_traced(self.density)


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

        return None, repeat(count, fill, (x[..., 0], x))

    return devices.over_chains(local, mesh, (density, count), x)[1]


@functools.cache
def _jitted(function: Any, static: Any, on_cpu: bool, is_double: bool, is_small: bool) -> Any:
    options = cpu_options(is_double, is_small) if on_cpu else None
    return jax.jit(function, static_argnames=static, compiler_options=options)
