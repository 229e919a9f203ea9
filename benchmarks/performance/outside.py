"""Other people's PyMC models: the default call, with nutpie's beside it, on all cores."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import outside_models
from benchmarks.compare import Outcome
from benchmarks.experiment import Experiment, Parts, Setup, markdown, source_digest
from benchmarks.isolation import Cap, isolated_row
from benchmarks.outside_models import CONVERGED, GROUPS
from benchmarks.stages import stage_table
from benchmarks.yardstick import MAX_ERROR

_QUICK = (
    "kidiq-kidscore_interaction",
    "garch-garch11",
    "dogs-dogs_hierarchical",
    "eight_schools-eight_schools_centered",
    "seeds_data-seeds_model",
    "radon_mn-radon_variable_intercept_slope_centered",
    "irt_2pl-irt_2pl",
    "gp_pois_regr-gp_pois_regr",
)
_SUMMARIES = {name: GROUPS[name] for name in GROUPS} | {
    "ordinary and hierarchical": GROUPS["ordinary"] + GROUPS["hierarchical"]
}
_RATIOS: dict[str, Callable[[dict[str, Any]], float]] = {
    "seconds": lambda run: run["seconds"],
    "CPU seconds": lambda run: run.get("cpu_seconds", run["seconds"]),
    "ESS / s, whole call": lambda run: run["ess"] / run["seconds"],
    "ESS / s, sampling": lambda run: run["ess"] / run["sampling_seconds"],
}


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "cap_seconds": setup.pick(600, 120, 400),
        "sizes": setup.pick({"num_warmup": 30, "num_draws": 30}, {}, {}),
        "source": source_digest(),
    }


def _both(setup: Setup, settings: dict[str, Any], name: str, key: int) -> dict[str, Any]:
    def row(seconds: float, work: Any, *more: Any) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as cache:
            arguments = name, setup.posteriordb, cache, key, settings["sizes"], *more
            return isolated_row(Cap(seconds), work, *arguments)

    cap = settings["cap_seconds"]
    peer = row(cap, outside_models.with_nutpie)
    if "r_hat" in peer:  # its default finished, whatever became of the low-rank run
        peer["failure"] = None
    # Ours ends itself at the cap, with its stages, unless compiled code hangs.
    ours = row(1.5 * cap, outside_models.with_stereojax, cap, peer.get("marginals"))
    return {
        who: {name: value for name, value in run.items() if name not in ("marginals", "names")}
        for who, run in (("stereojax", ours), ("nutpie", peer))
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    if not outside_models.has_models(setup.posteriordb):
        print("outside is skipped: it needs --posteriordb, with a clone of twiecki/posteriordb")
        return
    for name in setup.pick(_QUICK[:1], _QUICK, sum(GROUPS.values(), ())):
        for key in range(setup.seed, setup.seed + (setup.keys or setup.pick(1, 2, 3))):
            yield f"{name}/{key}", partial(_both, setup, settings, name, key)


def _state(run: dict[str, Any]) -> str:
    if run["failure"]:
        return run["failure"]
    if "r_hat" not in run:
        return "warned" if run["warnings"] else "quiet"
    state = "converged" if run["r_hat"] and run["r_hat"] < CONVERGED else "not converged"
    return state + f", {run['divergences']} diverged" * bool(run["divergences"])


def _has_converged(pair: dict[str, Any]) -> bool:
    return _state(pair["nutpie"]).startswith("converged")


def _verdict(pair: dict[str, Any]) -> str:
    state = _state(pair["stereojax"])
    if state == "quiet" and _has_converged(pair) and pair["stereojax"]["gap"] > MAX_ERROR:
        return "quiet, but differs" + " from a divergent run" * bool(pair["nutpie"]["divergences"])
    return state


def _measure(name: str, run: dict[str, Any]) -> float | None:
    """A capped call has a time, which is a lower bound, and no ESS."""
    is_known = not run["failure"] or (
        name.endswith("seconds") and run["failure"] == "capped on time"
    )
    return _RATIOS[name](run) if is_known else None


def _efficiency(run: dict[str, Any]) -> float | None:
    return None if run["failure"] else 1000 * run["ess"] / run["evaluations"]


def _rows(results: dict[str, Any]) -> str:
    rows = []
    for part, pair in results.items():
        ours, peer = pair["stereojax"], pair["nutpie"]
        numbers = [_measure(name, run) for name in _RATIOS for run in (ours, peer)]
        states = _verdict(pair), _state(peer), peer.get("adaptation")
        rows.append(
            [part, ours.get("dimension"), _efficiency(ours), *numbers, *states, ours.get("gap")]
        )
    header = [title for name in _RATIOS for title in (name, "nutpie's")]
    return markdown(
        ["posterior / key", "d", "ESS / 1000", *header, "stereojax", "nutpie", "adaptation", "gap"],
        rows,
    )


def _summary(label: str, measure: str, pairs: dict[str, list[dict[str, Any]]]) -> list[Any]:
    """Over posteriors, each with its median over the keys on which nutpie converged."""
    ratios, notes = {}, []
    for name, keys in pairs.items():
        if not (usable := [pair for pair in keys if _has_converged(pair)]):
            continue
        each = [
            (_measure(measure, pair["stereojax"]) or 0) / _RATIOS[measure](pair["nutpie"])
            for pair in usable
        ]
        failures = {pair["stereojax"]["failure"] for pair in usable} - {None}
        if median := float(np.median(each)):
            ratios[name] = median
        if failures or not median:
            fate = "counted as far as it got" if median else "left out"
            notes.append(f"{name} {fate}: {', '.join(sorted(failures)) or 'no ESS'}")
    if lacking := sum(not any(map(_has_converged, keys)) for keys in pairs.values()):
        notes.append(f"{lacking} left out, on which nutpie did not converge or finish")
    values = list(ratios.values()) or [np.nan]
    worst = max(values) if measure.endswith("seconds") else min(values)
    mean = float(np.exp(np.mean(np.log(values))))
    return [label, measure, f"{len(ratios)}/{len(pairs)}", mean, worst, "; ".join(notes)]


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    pairs: dict[str, list[dict[str, Any]]] = {}
    for part, pair in results.items():
        pairs.setdefault(part.split("/")[0], []).append(pair)
    means = [
        _summary(label, measure, {name: pairs[name] for name in names if name in pairs})
        for label, names in _SUMMARIES.items()
        if pairs.keys() & set(names)
        for measure in _RATIOS
    ]
    header = ["group", "ratio to nutpie", "posteriors", "geometric mean", "worst", "exceptions"]
    ours = {name: [pair["stereojax"] for pair in keys] for name, keys in pairs.items()}
    return "\n\n".join([_rows(results), markdown(header, means), stage_table("CPU seconds", ours)])


def _outcomes(results: dict[str, Any]) -> list[Outcome]:
    outcomes = []
    for part, pair in results.items():
        ours, peer = pair["stereojax"], pair["nutpie"]
        measures = {name: _measure(name, ours) for name in _RATIOS}
        measures["ESS / 1000 evaluations"] = _efficiency(ours)
        # The peer did not change, so this one shows how much the machine did.
        measures["nutpie's seconds"] = _measure("seconds", peer)
        outcomes.append(Outcome(*part.split("/"), _verdict(pair), measures))
    return outcomes


EXPERIMENTS = [
    Experiment(
        "outside",
        "other people's PyMC models, beside nutpie",
        _settings,
        _parts,
        table=_table,
        outcomes=_outcomes,
    )
]
