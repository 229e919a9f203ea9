"""An experiment is a set of parts whose numbers go to one JSON file, and a view of that file."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import importlib.util
import json
import math
import os
import platform
import queue
import re
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm.auto import tqdm

import stereojax

T = TypeVar("T")
PRESETS = ("tiny", "quick", "full")
_TOO_LATE = object()
Parts = Iterator[tuple[str, Callable[[], Any]]]


@dataclasses.dataclass(frozen=True)
class Setup:
    preset: str = "quick"
    precision: str = "float64"
    seed: int = 0
    posteriordb: Path | None = None
    keys: int | None = None  # for each outside model or generated target
    targets: range | None = None  # the seeds of the generated ones
    jobs: int | None = None  # calls on generated targets at once; by default one on each core
    minutes: float = math.inf  # of wall time, after which no part is begun

    def pick(self, tiny: T, quick: T, full: T) -> T:
        return (tiny, quick, full)[PRESETS.index(self.preset)]

    def key(self, number: int = 0) -> jax.Array:
        return jax.random.fold_in(jax.random.key(self.seed), number)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """``settings(setup)`` is stored and handed to ``parts``; the views see only the file.

    One with ``outcomes`` can be compared with another run. The parts of one that is
    ``side_by_side`` run on one core each, so each must work in a process of its own.

    ``draw`` gives a figure, or a dict of them by the suffix of their files.
    """

    name: str
    about: str
    settings: Callable[[Setup], dict[str, Any]]
    parts: Callable[[Setup, dict[str, Any]], Parts]
    draw: Callable[[dict[str, Any], dict[str, Any]], Any] | None = None  # (results, settings)
    table: Callable[[dict[str, Any], dict[str, Any]], str] | None = None
    outcomes: Callable[[dict[str, Any]], list[Any]] | None = None  # of the results
    side_by_side: bool = False
    preset: str = "quick"  # this and the next two hold unless the command line says otherwise
    precision: str = "float64"
    minutes: tuple[float, float, float] = (math.inf,) * 3  # for each preset


def source_digest() -> str:
    """Of the library, so that rows from before and after a change are never mixed."""
    files = sorted(Path(stereojax.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def _cores() -> list[int]:
    has_affinity = hasattr(os, "sched_getaffinity")
    return sorted(os.sched_getaffinity(0) if has_affinity else range(os.cpu_count() or 1))


def _side_by_side(parts: dict[str, Callable[[], Any]], jobs: int | None) -> Iterator[Any]:
    """Names and numbers as they finish. A process inherits the one core of its thread."""
    cores, free = _cores()[:jobs], queue.SimpleQueue[int]()
    for core in cores:
        free.put(core)

    def pin() -> None:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {free.get()})

    pool = ThreadPoolExecutor(len(cores), initializer=pin)
    try:
        names = {pool.submit(work): name for name, work in parts.items()}
        yield from ((names[future], future.result()) for future in as_completed(names))
    finally:
        pool.shutdown(cancel_futures=True)


def _machine() -> dict[str, Any]:
    cpuinfo, processor = Path("/proc/cpuinfo"), platform.processor()
    if cpuinfo.exists() and (model := re.search(r"model name\s*: (.*)", cpuinfo.read_text())):
        processor = model[1]
    cores = len(_cores())
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    wanted = (
        "stereojax",
        "jax",
        "jaxlib",
        "numpy",
        "blackjax",
        "numpyro",
        "pymc",
        "nutpie",
        "stanli",
    )
    return {
        "device": {"kind": jax.devices()[0].device_kind, "processor": processor, "cores": cores},
        "versions": {"python": platform.python_version()}
        | {name: installed[name] for name in wanted if name in installed},
    }


def _plain(value: Any) -> Any:
    """``value`` in JSON's types, to five digits; a number that is not finite becomes null."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.5g}") if np.isfinite(value) else None
    return value


def _before(deadline: float, work: Callable[[], Any]) -> Any:
    return work() if time.monotonic() < deadline else _TOO_LATE


def run(
    experiment: Experiment, setup: Setup, folder: Path, only: str = "", redo: bool = False
) -> None:
    """Compute the missing parts whose names match ``only``, saving after each."""
    deadline = time.monotonic() + 60 * setup.minutes
    path, settings = folder / f"{experiment.name}.json", experiment.settings(setup)
    header = {"experiment": experiment.name, "preset": setup.preset, "precision": setup.precision}
    header |= {"seed": setup.seed, "settings": _plain(settings)} | _machine()

    def finished() -> dict[str, Any]:
        stored = json.loads(path.read_text()) if path.exists() else header | {"results": {}}
        if changed := [name for name, value in header.items() if stored[name] != value]:
            old, new = stored["settings"].get("source"), settings.get("source")
            what = "source code" if old != new else changed[0]
            raise ValueError(f"{path} has another {what}; delete it, or give another --out")
        return stored["results"]

    parts = dict(experiment.parts(setup, settings))
    done = finished()
    todo = {
        name: functools.partial(_before, deadline, work)
        for name, work in parts.items()
        if re.search(only, name) and (redo or name not in done)
    }
    in_turn = ((name, work()) for name, work in todo.items())
    computed = _side_by_side(todo, setup.jobs) if experiment.side_by_side else in_turn
    folder.mkdir(parents=True, exist_ok=True)
    for name, numbers in tqdm(computed, experiment.name, len(todo), unit="part", disable=None):
        if numbers is _TOO_LATE:
            continue
        results = finished() | {name: _plain(numbers)}
        ordered = {part: results[part] for part in (*parts, *results) if part in results}
        partial = path.with_suffix(f".{os.getpid()}.partial")
        partial.write_text(json.dumps(header | {"results": ordered}, allow_nan=False) + "\n")
        partial.replace(path)
    if missing := parts.keys() - finished().keys():
        why = "its time is up, and " * (time.monotonic() >= deadline)
        print(f"{experiment.name}: {why}{len(missing)} parts are still to run")
    # An experiment that may be cut short can show whatever it has.
    if finished() and (not missing or experiment.outcomes or experiment.minutes[-1] < math.inf):
        show(experiment, folder)


def show(experiment: Experiment, folder: Path) -> None:
    """Print the table and draw the figures, from the file alone."""
    stored = json.loads((folder / f"{experiment.name}.json").read_text())
    if experiment.table is not None:
        print(
            f"\n## {experiment.name}\n\n{experiment.table(stored['results'], stored['settings'])}\n"
        )
    if experiment.draw is None:
        return
    if not importlib.util.find_spec("matplotlib"):
        print(f"Where Matplotlib is installed, `show {experiment.name}` draws the figures.")
        return
    from benchmarks import style

    drawn = experiment.draw(stored["results"], stored["settings"])
    for suffix, figure in (drawn if isinstance(drawn, dict) else {"": drawn}).items():
        style.save(figure, folder / f"{experiment.name}{suffix}.png")


def markdown(header: list[str], rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        if value is None or (isinstance(value, float) and np.isnan(value)):
            return "-"
        if not isinstance(value, float):
            return str(value)
        return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    started = time.perf_counter()
    value = jax.block_until_ready(function(*arguments))
    return value, time.perf_counter() - started
