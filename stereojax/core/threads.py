"""Share work among the cores. The caller cuts it into fixed parts, so their number changes no result."""

import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from stereojax.core.staging import namespace

T = TypeVar("T")
# Numbers in a block. Its arrays stay in the cache, and each pass outlasts a change of threads.
BLOCK = 2**16
_IS_WORKER = contextvars.ContextVar("is_worker", default=False)


def usable_cores() -> int:
    """The cores that this process may run on, which a cluster's scheduler often restricts."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_worker() -> bool:
    return _IS_WORKER.get()


def in_parallel(function: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
    """``function`` of each part, under the calling thread's settings of NumPy and JAX."""
    if len(parts) < 2 or is_worker() or (cores := usable_cores()) < 2:
        return list(map(function, parts))
    config: Any = jax.config
    context, is_double = contextvars.copy_context(), config.jax_enable_x64
    device, precision = config.jax_default_device, config.jax_default_matmul_precision

    def work(part: Any) -> T:
        _IS_WORKER.set(True)
        with (
            jax.enable_x64(is_double),
            jax.default_device(device),
            jax.default_matmul_precision(precision),
        ):
            return function(part)

    with ThreadPoolExecutor(min(cores, len(parts))) as pool:
        return list(pool.map(lambda part: context.copy().run(work, part), parts))


def by_rows(function: Callable[..., T], *arrays: Any, row_size: int | None = None) -> T:
    """A function that treats each row of its arrays alone; on the host, a block at a time.

    ``row_size`` is how many numbers it holds for a row; by default, those of the first array.
    """
    first = arrays[0]
    if namespace(arrays) is not np or (row_size is None and first.ndim < 2):
        return function(*arrays)
    count = min(len(first), -(-(len(first) * row_size if row_size else first.size) // BLOCK))
    if count < 2:
        return function(*arrays)
    blocks = list(zip(*(np.array_split(array, count) for array in arrays), strict=True))
    return joined(in_parallel(lambda block: function(*block), blocks))


def joined(trees: Sequence[T], axis: int = 0) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)
