"""Refuse to run in a fork of a process that had started JAX, where it would wait for ever."""

import os
import time
from pathlib import Path
from typing import Any

import jax

_THREAD = "tf_XLAEigen"  # which JAX starts with its devices, and which a fork does not copy
_IS_FORK = 0x40  # Linux's flag for a process that has not started a program of its own
_TRIES, _PAUSE = 100, 0.01  # a new thread takes a moment to name itself


def check_fork() -> None:
    stat = system_text(Path("/proc/self/stat")).rpartition(")")[2].split()
    if not (stat and int(stat[6]) & _IS_FORK and _has_thread(os.getppid())):
        return
    jax.devices()
    for _ in range(_TRIES):
        if _has_thread(os.getpid()):
            return
        time.sleep(_PAUSE)
    raise RuntimeError(
        "This process is a fork of one that had used JAX, whose threads do not survive a fork. "
        "Start workers by spawn, as in multiprocessing.get_context('spawn').Pool(), or use joblib."
    )


def _has_thread(process: int) -> bool:
    return any(
        system_text(path) == _THREAD for path in Path(f"/proc/{process}/task").glob("*/comm")
    )


def system_text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:  # another system, or a thread that has ended
        return ""


def _before_compiling(event: str, *_: Any, **__: Any) -> None:
    """A worker would hang in making its arguments, before any call of ours."""
    if "backend_compile" in event:
        check_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        after_in_child=lambda: jax.monitoring.register_scalar_listener(_before_compiling)
    )
