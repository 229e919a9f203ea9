"""All that there is to measure on a GPU, within a budget of wall time: checks, sweep and contest.

Every part runs in processes that are ended when its time is up, and keeps what it had finished.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax

from benchmarks.accelerator import checks, contest
from benchmarks.accelerator.targets import TARGETS
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.paper import sweep, sweep_chains, sweep_runs
from benchmarks.process import within

_PRECISIONS = "float32", "float64"
_WEIGHTS = {"checks": 3, "sweep": 4, "contest": 3}  # a part's claim on the time that is left
_LONGEST = 0.375  # of the budget, for one part


def _settings(setup: Setup) -> dict[str, Any]:
    # The likeliest best count goes first, since time may run out. Many rows fill a card sooner.
    chains = dict.fromkeys(TARGETS, setup.pick([16], [128], [4096, 1024, 128]))
    chains["regression"] = setup.pick([16], [16], [128, 1024, 16])
    return {
        "checked_chains": setup.pick(512, 4096, 4096),
        # Each sampler compiles for each dimension, which takes longer than its measurements.
        "sweep": sweep_runs.settings(
            setup.pick([2], [10, 100, 1000], [100, 1000, 10_000]),
            sweep_chains.TARGETS[1 : setup.pick(2, 3, 3)],
            ("default", "SPS", "NUTS", "RWM")[: setup.pick(1, 4, 4)],
            seeds=1,
            num_warmup=setup.pick(30, 300, 300),
            seconds=setup.pick(0.05, 0.5, 0.7),
        ),
        "contest": {
            "chains": setup.pick({"heavy_tail": chains["heavy_tail"]}, chains, chains),
            "draws": setup.pick(2**9, 2**14, 2**17),  # of all chains together
            "num_warmup": setup.pick(30, 300, 500),
        },
    }


def _sweep(setup: Setup, settings: dict[str, Any]) -> Iterator[dict[str, Any]]:
    jax.config.update("jax_enable_x64", setup.precision == "float64")
    return ({name: measure()} for name, measure in sweep_runs.parts(setup, settings))


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    """Each part is a function of the seconds that it may take."""
    parts: dict[str, Any] = {
        f"checks/{precision}": lambda seconds, precision=precision: within(
            seconds, checks.run_all, setup, precision, settings["checked_chains"]
        )
        for precision in _PRECISIONS
    }
    parts["sweep"] = lambda seconds: within(seconds, _sweep, setup, settings["sweep"])
    for target in settings["contest"]["chains"]:
        parts[f"contest/{target}"] = partial(contest.run, setup, settings["contest"], target)
    budget, weights = 60 * setup.minutes, [_WEIGHTS[name.partition("/")[0]] for name in parts]
    deadline = time.monotonic() + budget

    def in_its_share(part: Any, share: float) -> Any:
        return part(min(share * (deadline - time.monotonic()), _LONGEST * budget))

    for number, (name, part) in enumerate(parts.items()):
        yield name, partial(in_its_share, part, weights[number] / sum(weights[number:]))


def _contests(results: dict[str, Any]) -> dict[str, Any]:
    return {name: results[f"contest/{name}"] for name in TARGETS if f"contest/{name}" in results}


def _checks_table(found: dict[str, Any]) -> str:
    def cell(row: dict[str, Any] | None) -> str:
        if row is None:
            return "NOT RUN"
        verdict = row["verdict"] if row["verdict"] == "right" else f"FAILED: {row['verdict']}"
        error = row.get("error")
        return verdict if error is None else f"{verdict} ({error:.2g}, limit {row['limit']:g})"

    rows = [[n, *(cell(part["rows"].get(n)) for part in found.values())] for n in checks.NAMES]
    raised = [
        f"{name} in {precision}: {row['traceback']}"
        for precision, part in found.items()
        for name, row in part["rows"].items()
        if "traceback" in row
    ]
    return "\n\n".join([markdown(["check", *found], rows), *raised])


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    blocks, contests = [], _contests(results)
    processes = {name: part for name, part in results.items() if "failure" in part}
    if found := {p: results[f"checks/{p}"] for p in _PRECISIONS if f"checks/{p}" in results}:
        blocks.append(_checks_table(found))
    if "sweep" in results:
        blocks.append(sweep.table(results["sweep"]["rows"], settings["sweep"]))
    if contests:
        blocks.append(contest.table(contests))
    for target, entries in contests.items():
        processes |= {f"contest/{target}, {name}": entry for name, entry in entries.items()}
    failures = [f"{name}: {each['failure']}" for name, each in processes.items() if each["failure"]]
    if failures:
        blocks += ["\n".join(failures), "To give a part longer: --only PART --redo --minutes N"]
    return "\n\n".join(blocks)


def _draw(results: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    figures = {"": contest.draw(contests)} if (contests := _contests(results)) else {}
    if results.get("sweep", {}).get("rows"):
        figures["_sweep"] = sweep.draw(results["sweep"]["rows"], settings["sweep"])
    return figures


EXPERIMENTS = [
    Experiment(
        "gpu",
        "checks, the sweep and a contest, in 20 minutes on any device",
        _settings,
        _parts,
        _draw,
        _table,
        preset="full",
        precision="float32",
        minutes=(20, 15, 20),
    )
]
