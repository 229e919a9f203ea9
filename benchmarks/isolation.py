"""Run work in a process of its own: it starts cold, and a cap can stop even compiled code."""

import contextlib
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import psutil

from benchmarks.process import CrashedError, received, started

_START_SECONDS = 120  # for imports and for loading a target, which no sampler is charged for
_POLL_SECONDS = 0.2
_PATIENCE = 4  # seconds of the clock for each CPU second, after which idle work counts as hung


class Cap(NamedTuple):
    seconds: float  # of CPU time for each item
    gibibytes: float = 8.0


class CappedError(Exception):
    """The work ran out of what the message names: time or memory."""


def _usage(process: psutil.Process) -> tuple[float, float]:
    """CPU seconds and GiB, with those of any compiler that it has started."""
    seconds = memory = 0.0
    with contextlib.suppress(psutil.NoSuchProcess):
        for each in (process, *process.children(recursive=True)):
            seconds += sum(each.cpu_times()[:4])
            memory += each.memory_info().rss / 2**30
    return seconds, memory


def isolated(
    cap: Cap, work: Callable[..., Iterator[Any]], *arguments: Any
) -> Generator[Any, None, None]:
    """The items that ``work(*arguments)`` yields. It yields ``None`` once it has loaded.

    Closing the generator ends the process.
    """
    with started(work, *arguments) as (pid, pipe):
        watched, allowed = psutil.Process(pid), _START_SECONDS + cap.seconds
        try:
            while True:
                since, used = time.monotonic(), _usage(watched)[0]
                while not pipe.poll(_POLL_SECONDS):
                    seconds, gibibytes = _usage(watched)
                    if gibibytes > cap.gibibytes:
                        raise CappedError("memory")
                    if max(seconds - used, (time.monotonic() - since) / _PATIENCE) > allowed:
                        raise CappedError("time")
                item, allowed = received(pipe), cap.seconds
                if item is not None:
                    yield item
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                for child in watched.children(recursive=True):
                    child.kill()


def isolated_row(
    cap: Cap, work: Callable[..., Iterator[dict[str, Any] | None]], *arguments: Any
) -> dict[str, Any]:
    """The dicts that the work yields, merged. ``failure`` says why it ended early, if it did."""
    row: dict[str, Any] = {"failure": None, "seconds": cap.seconds}
    try:
        for item in isolated(cap, work, *arguments):
            row |= item
    except CappedError as error:
        row["failure"] = f"capped on {error}"
    except CrashedError as error:
        row |= {"failure": "crashed", "traceback": str(error)}
    return row
