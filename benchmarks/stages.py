"""Split a call's CPU time by stage, from samples of its stack. The library holds no timer."""

import collections
import contextlib
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.experiment import markdown

# A sample belongs to the first stage that has one of its files anywhere on the stack.
FILES = {
    "checks": "checks/(probes|diagnosis)",
    "sampling": "inference/recorder",
    "search": "modes/(decisions|membership)",
    "field start": "fitting/field/learner",
    "arriving": "adaptation/starts/(dispersal|cold)",
    "conditional fit": "fitting/conditional",
    "flow fit": "fitting/flow",
    "marginal fit": "fitting/marginal",
    "affine fit": "numerics/affine",
    "radial fit": "(fitting/radial|probe/tails|probe/safe_radius)",
    "judging fits": "adaptation/(selection|refit|comparison)",
    "exploring": "adaptation/exploring",
    "tuning": "adaptation/tuning/trials",
    "other": "inference/sample",
    "the interface": "interop/(pymc|numpyro)/__init__",
}
STAGES = ("tracing", "compiling", *reversed([name for name in FILES if name != "other"]), "other")
_EVENTS = {"jaxpr_trace": "tracing", "jaxpr_to_mlir": "tracing", "backend_compile": "compiling"}
_INTERVAL = 0.004  # CPU seconds between samples


class _OutOfTime(BaseException):
    """It is no Exception, so that the code under test does not catch it."""


class _Sample(NamedTuple):
    stage: str
    moment: float
    seconds: float  # of the process, since the last sample
    own_seconds: float  # of the main thread


def cpu_seconds() -> float:
    """Of this process, and of the compilers that it has run."""
    return time.process_time() + sum(os.times()[2:4])


def _stage_of(frame: FrameType | None) -> str:
    files = []
    while frame is not None:
        files.append(frame.f_code.co_filename)
        frame = frame.f_back
    stack = " ".join(files)
    found = (name for name, path in FILES.items() if re.search(rf"stereojax/{path}\.py", stack))
    return next(found, "other")


@contextlib.contextmanager
def profiled(limit: float) -> Iterator[dict[str, Any]]:
    """A dict that gets the block's CPU ``seconds`` and ``stages``. Use it on the main thread.

    After ``limit`` seconds the block is ended, and the dict gets a ``failure`` too.
    """
    found: dict[str, Any] = {}
    samples, spans = list[_Sample](), list[tuple[float, float, str, bool]]()
    first = last = (time.time(), cpu_seconds(), time.thread_time())

    def take_sample(_: int, frame: FrameType | None) -> None:
        # A signal waits for compiled code to return, so that time goes to the caller.
        nonlocal last
        before, last = last, (time.time(), cpu_seconds(), time.thread_time())
        stage, (wall, seconds, own) = _stage_of(frame), np.subtract(last, before).tolist()
        count = max(round(seconds / _INTERVAL), 1)  # a long wait may span a compilation and more
        moments = (before[0] + wall * (n + 0.5) / count for n in range(count))
        samples.extend(_Sample(stage, each, seconds / count, own / count) for each in moments)
        if last[1] - first[1] > limit:
            # Python drops an exception raised inside a finaliser, so this one comes again.
            signal.setitimer(signal.ITIMER_PROF, 1)
            raise _OutOfTime

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        spans.extend((start, end, stage, is_main) for key, stage in _EVENTS.items() if key in event)

    handler = signal.signal(signal.SIGPROF, take_sample)
    signal.siginterrupt(signal.SIGPROF, False)
    jax.monitoring.register_event_time_span_listener(listen)
    signal.setitimer(signal.ITIMER_PROF, _INTERVAL, _INTERVAL)
    try:
        yield found
    except _OutOfTime:
        found["failure"] = "capped on time"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        jax.monitoring.unregister_event_time_span_listener(listen)
        found |= {"seconds": cpu_seconds() - first[1], "stages": _totals(samples, spans)}


def _totals(samples: list[_Sample], spans: list[tuple[float, float, str, bool]]) -> dict[str, Any]:
    totals: dict[str, float] = collections.defaultdict(float)
    waiting, active = sorted(spans, reverse=True), []
    # A signal can interrupt the handler of the last one, whose samples then come later.
    for sample in sorted(samples, key=lambda sample: sample.moment):
        while waiting and waiting[-1][0] <= sample.moment:
            active.append(waiting.pop())
        active = [span for span in active if span[1] > sample.moment]
        stage = next((stage for *_, stage, is_main in reversed(active) if is_main), sample.stage)
        # Warm-up compiles on another thread while this one fits.
        others = stage if all(is_main for *_, is_main in active) else "compiling"
        totals[stage] += sample.own_seconds
        totals[others] += sample.seconds - sample.own_seconds
    return {stage: totals[stage] for stage in STAGES if totals[stage] > 0}


def stage_table(label: str, groups: dict[str, list[dict[str, Any]]]) -> str:
    """For each group of runs, the mean seconds of each stage."""
    rows = []
    for name, runs in groups.items():
        known = [run["stages"] for run in runs if "stages" in run]
        means = [
            round(sum(each.get(stage, 0) for each in known) / len(known), 1) if known else None
            for stage in STAGES
        ]
        rows.append([name, f"{len(known)}/{len(runs)}", *means])
    return markdown([label, "calls profiled", *STAGES], rows)
