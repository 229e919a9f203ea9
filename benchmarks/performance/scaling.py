"""How time and memory grow with the request, and what starting costs."""

import multiprocessing
import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks.experiment import Experiment, Parts, Setup, markdown


def _in_new_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    # On Linux the peak that getrusage reports is at least that of the parent process.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def _time_and_memory(setup: Setup, dimension: int, options: dict[str, Any]) -> dict[str, float]:
    jax.config.update("jax_enable_x64", setup.precision == "float64")
    logdensity, before = sj.targets.student_t(dimension, dimension).logdensity, peak_megabytes()
    call = partial(sj.sample, setup.key(), logdensity, np.zeros(dimension), progress=False)
    with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
        call(**options | {"num_warmup": 20, "num_draws": 4})  # compiles, and imports
        started = time.perf_counter()
        call(**options)
    return {"seconds": time.perf_counter() - started, "megabytes": peak_megabytes() - before}


_SHORT = {"method": "sps", "num_warmup": 60, "num_draws": 100}
_REQUESTS: dict[str, list[tuple[int, dict[str, Any]]]] = {
    "draws: 10000, 100000": [(100, {"num_draws": n}) for n in (10_000, 100_000)],
    "chains: 16, 160": [(100, {"num_chains": n}) for n in (16, 160)],
    "d, default call: 500, 5000": [(d, {}) for d in (500, 5000)],
    "d, sps: 10000, 100000": [(d, _SHORT) for d in (10_000, 100_000)],
    "d, sps: 2, 20": [(d, _SHORT) for d in (2, 20)],
}


def _scaling_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for name in settings["requests"]:
        yield (
            name,
            lambda n=name: [_in_new_process(_time_and_memory, setup, *r) for r in _REQUESTS[n]],
        )


def _scaling_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [
        [
            name,
            *(
                x
                for m in ("seconds", "megabytes")
                for x in (large[m], large[m] / (small[m] or np.nan))
            ),
        ]
        for name, (small, large) in results.items()
    ]
    return markdown(
        ["ten times the", "seconds, larger", "ratio", "peak MiB, larger", "ratio"], rows
    )


def _import_seconds() -> float:
    code = "import time, jax; t = time.time(); import stereojax; print(time.time() - t)"
    runs = (
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
        for _ in range(5)
    )
    return float(np.median([float(run.stdout) for run in runs]))


def _count_work(setup: Setup) -> list[list[int]]:
    """Traces of the density and compiled programs, for a first call and one with new data."""
    counts: list[list[int]] = []

    def logdensity(centre: Any, x: Any) -> Any:
        counts[-1][0] += 1
        return -((x - centre) ** 2).sum()

    def listen(event: str, *_: Any, **__: Any) -> None:
        counts[-1][1] += event.endswith("backend_compile_duration")

    key = setup.key()
    jax.monitoring.register_event_duration_secs_listener(listen)
    for centre in (np.zeros(3), np.ones(3)):
        counts.append([0, 0])
        sj.sample(key, jax.tree_util.Partial(logdensity, centre), np.zeros(3), progress=False)
    return counts


def _startup_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    yield "import", _import_seconds
    yield "calls", partial(_in_new_process, _count_work, setup)


def _startup_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    first, second = results["calls"]
    rows = [
        ["seconds that `import stereojax` adds to `import jax`", results["import"], ""],
        ["traces of the density", first[0], second[0]],
        ["programs compiled", first[1], second[1]],
    ]
    return markdown(["", "first call", "second, with new data"], rows)


EXPERIMENTS = [
    Experiment(
        "scaling",
        "time and memory for ten times the draws, chains or dimension",
        lambda setup: {
            "requests": setup.pick(list(_REQUESTS)[-1:], list(_REQUESTS)[:2], list(_REQUESTS)[:4])
        },
        _scaling_parts,
        table=_scaling_table,
    ),
    Experiment(
        "startup",
        "import time, traces and compilations",
        lambda setup: {},
        _startup_parts,
        table=_startup_table,
    ),
]
