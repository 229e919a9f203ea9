"""Stream a generator's items from a process of its own, which can be ended at any moment."""

import contextlib
import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

Work = Callable[..., Iterator[Any]]
_EXIT_SECONDS = 120


class CrashedError(Exception):
    """The work raised, or its process died. The message has the traceback."""


def _send_all(pipe: Any, work: Work, arguments: tuple[Any, ...]) -> None:
    try:
        for item in work(*arguments):
            pipe.send(item)
    except Exception:
        pipe.send(CrashedError(traceback.format_exc(limit=-8)))


@contextlib.contextmanager
def started(work: Work, *arguments: Any) -> Iterator[tuple[int, Any]]:
    """The process's id, and the pipe for `received`. The block ends when the work does."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_all, args=(sender, work, arguments))
    process.start()
    sender.close()
    try:
        yield process.pid, receiver
    except EOFError:
        process.join(_EXIT_SECONDS)
        if process.exitcode:
            raise CrashedError(f"The process ended with code {process.exitcode}.") from None
    finally:
        process.kill()
        process.join()


def received(pipe: Any) -> Any:
    if isinstance(item := pipe.recv(), CrashedError):
        raise item
    return item


def within(seconds: float, work: Work, *arguments: Any) -> dict[str, Any]:
    """``rows``: the dicts that the work yields in this wall time, merged. ``failure``: its end."""
    deadline, rows, failure = time.monotonic() + seconds, dict[str, Any](), None
    try:
        with started(work, *arguments) as (_, pipe):
            while (left := deadline - time.monotonic()) > 0 and pipe.poll(left):
                rows |= received(pipe)
            failure = f"stopped after {seconds:.0f} s"
    except CrashedError as error:
        failure = f"crashed: {error}"
    return {"rows": rows, "failure": failure}
