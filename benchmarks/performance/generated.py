"""Generated targets: how often a call is right and says so, and what it costs."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.compare import Outcome
from benchmarks.experiment import Experiment, Parts, Setup, markdown, source_digest
from benchmarks.generated.calls import judged_call
from benchmarks.generated.targets import (
    FAMILIES,
    FIRST_FIELD,
    FIRST_MIXTURE,
    FIRST_NON_GAUSSIAN,
    FIRST_UNLIKE,
    RANKED,
)
from benchmarks.isolation import Cap, isolated_row
from benchmarks.stages import stage_table
from benchmarks.yardstick import LEAST_ESS, VERDICTS, verdict

_PRECISIONS = ("float32", "float64")
_FAILURES = ("capped on time", "capped on memory", "crashed")
_NEEDLE = "missed a needle"  # every mode that it lacks has less than the basin that it states
_NUM_WORST = 5


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "cap_seconds": setup.pick(600, 60, 120),
        "sizes": setup.pick({"num_warmup": 30, "num_draws": 30}, {}, {}),
        "source": source_digest(),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    cap, sizes = settings["cap_seconds"], settings["sizes"]
    quick = *range(30), *range(FIRST_FIELD, FIRST_FIELD + 4)
    quick += (*range(FIRST_MIXTURE, FIRST_MIXTURE + 2), *range(FIRST_UNLIKE, FIRST_UNLIKE + 4))
    quick += (*range(FIRST_NON_GAUSSIAN, FIRST_NON_GAUSSIAN + 6),)
    firsts = FIRST_FIELD, FIRST_UNLIKE, FIRST_NON_GAUSSIAN
    full = *range(2460, 2700), *(first + n for first in firsts for n in range(1040, 1060))
    for seed in setup.targets or setup.pick((0,), quick, full):
        for precision in setup.pick(_PRECISIONS[:1], _PRECISIONS, _PRECISIONS):
            for key in range(setup.seed, setup.seed + (setup.keys or 1)):
                arguments = seed, precision, key, cap, sizes
                # The call ends itself at its cap, with its stages, unless compiled code hangs.
                work = partial(isolated_row, Cap(1.5 * cap), judged_call, *arguments)
                yield f"{seed}/{precision}/{key}", work


def _verdict(run: dict[str, Any]) -> str:
    if run.get("failure"):
        return run["failure"]
    if "right" not in run:
        return "ranked and warned" if run["warnings"] else "ranked and quiet"
    if run.get("is_needle") and not run["warnings"]:
        return _NEEDLE
    return verdict(run["right"], bool(run["warnings"]))


def _efficiency(run: dict[str, Any]) -> float:
    """ESS per 1000 evaluations. A wrong, capped or crashed call has none."""
    return (
        0.0 if run["failure"] else 1000 * run.get("right", True) * run["ess"] / run["evaluations"]
    )


def _groups(results: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    groups = {
        name: [
            run for part, run in results.items() if name in (run.get("family"), part.split("/")[1])
        ]
        for name in (*FAMILIES, "field", "mixture", "unlike", "non-Gaussian", *_PRECISIONS)
    }
    return {name: runs for name, runs in groups.items() if runs} | {"all": list(results.values())}


def _verdict_table(groups: dict[str, list[dict[str, Any]]]) -> str:
    kinds = [*VERDICTS, _NEEDLE, "ranked and quiet", "ranked and warned", *_FAILURES]
    evidence = [run["evidence"] for run in groups["all"] if "evidence" in run]
    counts = {
        name: Counter(map(_verdict, runs))
        for name, runs in (groups | {"their evidence": evidence}).items()
    }
    rows = [[name, each.total(), *(each[kind] for kind in kinds)] for name, each in counts.items()]
    return markdown(["targets", "calls", *kinds], rows)


def _cost_table(groups: dict[str, list[dict[str, Any]]]) -> str:
    rows = [
        [
            name,
            *np.quantile([_efficiency(run) for run in runs], [0, 0.25, 0.5, 0.75]).tolist(),
            *np.quantile([run["seconds"] for run in runs], [0.25, 0.5, 0.75, 1]).tolist(),
        ]
        for name, runs in groups.items()
    ]
    header = ["targets", "ESS / 1000 evaluations, worst", "25 %", "median", "75 %"]
    return markdown([*header, "CPU seconds, 25 %", "median", "75 %", "worst"], rows)


def _rank_table(results: dict[str, Any]) -> str:
    """One key of each seed, since calls on the same data have much the same ranks."""
    rows = []
    for precision in _PRECISIONS:
        quiet = {
            part.split("/")[0]: run["ranks"]
            for part, run in results.items()
            if precision in part and _verdict(run) == "ranked and quiet"
        }
        columns = np.transpose(list(quiet.values()))
        p_values = [float(stats.kstest(column, "uniform").pvalue) for column in columns]
        rows.append([precision, len(quiet), *(p_values or [None] * len(RANKED))])
    return markdown(["quiet ranks", "seeds", *(f"p, {name}" for name in RANKED)], rows)


def _worst_cases(results: dict[str, Any]) -> str:
    def having(kind: str) -> list[str]:
        return [part for part, run in results.items() if _verdict(run) == kind]

    finished = {part: run for part, run in results.items() if not run["failure"]}
    right = [part for part, run in finished.items() if run.get("right", True)]
    lists = {kind: having(kind) for kind in (*_FAILURES, "wrong in silence")}
    # With a lower ESS the warning is due, however right the quantiles are.
    lists[f"right but warned, with an ESS over {LEAST_ESS}"] = [
        part for part in having("right but warned") if results[part]["ess"] > LEAST_ESS
    ]
    lists["evidence wrong in silence"] = [
        part
        for part, run in finished.items()
        if "evidence" in run and _verdict(run["evidence"]) == "wrong in silence"
    ]
    lists["least efficient"] = sorted(right, key=lambda p: _efficiency(results[p]))[:_NUM_WORST]
    lists["slowest"] = sorted(finished, key=lambda p: -results[p]["seconds"])[:_NUM_WORST]
    rows = [[name, ", ".join(parts)] for name, parts in lists.items() if parts]
    return markdown(["worst cases", "for python -m benchmarks.generated"], rows)


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    seeds, groups = {int(part.split("/")[0]) for part in results}, _groups(results)
    title = (
        f"{len(seeds)} seeds from {min(seeds)} to {max(seeds)}. A capped or crashed call counts "
        f"with no ESS, and with the time that it took or was allowed: {settings['cap_seconds']} s, "
        "and half as much again inside compiled code."
    )
    tables = _verdict_table(groups), _cost_table(groups), _rank_table(results)
    return "\n\n".join([title, *tables, stage_table("mean seconds", groups), _worst_cases(results)])


def _outcomes(results: dict[str, Any]) -> list[Outcome]:
    return [
        Outcome(
            *part.split("/", 1),
            _verdict(run),
            {"ESS / 1000 evaluations": _efficiency(run), "CPU seconds": run["seconds"]},
        )
        for part, run in results.items()
    ]


EXPERIMENTS = [
    Experiment(
        "generated",
        "random targets with exact answers, called in random ways",
        _settings,
        _parts,
        table=_table,
        outcomes=_outcomes,
        side_by_side=True,
    )
]
