"""Share work among the cores. It is cut by its size alone, so their number changes no result."""

import collections
import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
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
    waiting, found = collections.deque(enumerate(parts)), dict[int, T]()

    def work() -> None:
        _IS_WORKER.set(True)
        with (
            jax.enable_x64(is_double),
            jax.default_device(device),
            jax.default_matmul_precision(precision),
        ):
            for index, part in _taken(waiting):
                found[index] = function(part)

    # The caller works too, so it never waits for a thread that another call is using.
    count, pool = min(cores, len(parts)) - 1, _pool(os.getpid(), cores - 1)
    helpers = [pool.submit(context.copy().run, work) for _ in range(count)]
    try:
        context.run(work)
    finally:
        waiting.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        futures.wait(started)
    for helper in started:
        helper.result()
    return [found[index] for index in range(len(parts))]


def _taken(waiting: collections.deque[T]) -> Iterator[T]:
    with contextlib.suppress(IndexError):
        while True:
            yield waiting.popleft()


@functools.cache
def _pool(process: int, size: int) -> futures.ThreadPoolExecutor:
    """Starting a thread takes as long as a part's work. A fork has none of its parent's."""
    return futures.ThreadPoolExecutor(size, "stereojax")


def blocks_of(array: Any, row_size: int | None = None) -> list[slice]:
    """Rows that suit a thread; all at once for a JAX array or a lone vector.

    ``row_size`` is how many numbers the work holds for a row; by default, those of the array.
    """
    if not isinstance(array, np.ndarray) or (row_size is None and array.ndim < 2):
        return [slice(None)]
    size = array.size if row_size is None else len(array) * row_size
    count = max(min(len(array), -(-size // BLOCK)), 1)
    return [slice(len(array) * n // count, len(array) * (n + 1) // count) for n in range(count)]


def by_rows(function: Callable[..., T], *arrays: Any, row_size: int | None = None) -> T:
    """A function that treats each row of its arrays alone; on the host, a block at a time."""
    if len(blocks := blocks_of(arrays[0], row_size)) == 1 or namespace(arrays) is not np:
        return function(*arrays)
    return joined(in_parallel(lambda rows: function(*(array[rows] for array in arrays)), blocks))


def joined(trees: Sequence[T], axis: int = 0) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)
