"""One job at a time in a checkpoint folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the system's lock on a file in ``folder``, which ends with the process that holds it."""
    import filelock  # slow to import, and only checkpoints need it

    lock, is_busy = filelock.FileLock(folder / ".lock", blocking=False), False
    if jax.process_index() == 0:
        try:
            lock.acquire()
        except filelock.Timeout:
            is_busy = True
    try:
        if jax.process_count() > 1:
            from jax.experimental import multihost_utils

            is_busy = bool(multihost_utils.broadcast_one_to_all(np.int32(is_busy)))
        if is_busy:
            raise RuntimeError(
                f"checkpoint {folder} is in use by another job. Wait for it to end, or give "
                "another folder; nothing was changed."
            )
        yield
    finally:
        lock.release()
