"""The default call against NUTS and its strongest rivals, by the yardstick."""

from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks import cases, pymc_models, style
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.runner import capped_runs

_US = ("stereojax",)
_BLACKJAX = ("blackjax_diagonal", "blackjax_dense", "blackjax_low_rank")
_NUTS = (*_BLACKJAX, "numpyro_diagonal", "numpyro_dense", "nutpie")
_RIVALS = (*_NUTS, "chees", "mclmc")
_EXPERT = ("expert",)
_LARGE = ("lsat", "bym2")
_LONGER_CAPS = {"accel_gp": 150, "lsat": 150, "bym2": 360}
_CENTRED = ("schools_centered", "seeds", "radon_slopes", "irt_2pl")
_CORRELATED = (
    "t3_50_correlated",
    "ark",
    "kidiq",
    "diamonds",
    "garch",
    "gp_poisson",
    "lotka_volterra",
)


def _peers(case: str) -> list[str]:
    """Each library's likelier setting goes first, and a hopeless one is left out."""
    masses = ("dense", "diagonal") if case in _CORRELATED else ("diagonal", "dense")
    peers = [f"blackjax_{masses[0]}", "blackjax_low_rank", "chees", "mclmc"]
    if case in cases.REAL and case != "bym2":  # whose runs take minutes
        peers += [f"numpyro_{masses[0]}", *[f"blackjax_{masses[1]}"] * (case not in _LARGE)]
    return (
        peers
        + ["nutpie"] * (case in pymc_models.MODELS and bool(find_spec("nutpie")))
        + ["expert"] * (case in _CENTRED)
    )


def _settings(setup: Setup) -> dict[str, Any]:
    available = [*cases.REAL * bool(setup.posteriordb), *cases.EXACT]
    few = [name for name in ("t3_100", "funnel_10", "kidiq", "seeds") if name in available]
    names = setup.pick(["funnel_10"], few, available)
    return {
        "peers": {
            name: setup.pick(["blackjax_low_rank", "mclmc"], _peers(name), _peers(name))
            for name in names
        },
        "seeds": {name: setup.pick(1, 1, 3 if name in _LARGE else 5) for name in names},
        "peer_seeds": setup.pick(1, 1, 3),
        "steps": setup.pick(30, 1000, 1000),
        "cap_seconds": {name: setup.pick(600, 60, _LONGER_CAPS.get(name, 45)) for name in names},
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    best: dict[str, float] = {}  # of any NUTS so far, for each case

    def measure(case: str, name: str) -> dict[str, Any]:
        seeds = settings["seeds"][case] if name in _US else settings["peer_seeds"]
        cap, to_beat = settings["cap_seconds"][case], best.get(case, 0) * (name in _RIVALS)
        if name in _EXPERT:
            case, name = case + cases.EXPERT, "blackjax_diagonal"
        found = capped_runs(setup, case, name, seeds, settings["steps"], cap, to_beat)
        if name in _NUTS:
            best[case] = max(best.get(case, 0), median_rate(found["runs"], "seconds"))
        return found

    for case, peers in settings["peers"].items():
        for name in (*_US, *peers):
            yield f"{case}/{name}", partial(measure, case, name)


def median_rate(runs: list[dict[str, Any]], per: str) -> float:
    """The median ESS per unit over seeds. A wrong run has no speed."""
    return float(np.median([run["right"] * run["ess"] / run[per] for run in runs])) if runs else 0.0


def _runs(results: dict[str, Any], case: str, names: tuple[str, ...]) -> dict[str, list[Any]]:
    return {n: runs for n in names if (runs := results.get(f"{case}/{n}", {}).get("runs"))}


def _best(
    results: dict[str, Any], case: str, names: tuple[str, ...], per: str = "seconds"
) -> float:
    """The best of these samplers' rates. Per ``cold_seconds``, it is of the whole first call."""
    rates = [0.0]
    for runs in _runs(results, case, names).values():
        timed = [run | {"cold_seconds": runs[0]["whole_seconds"]} for run in runs]
        rates.append(median_rate(timed, per))
    return max(rates)


def _geometric_mean(values: list[Any]) -> float:
    numbers = [value for value in values if isinstance(value, float)]
    return float(np.exp(np.mean(np.log(numbers)))) if numbers else np.nan


def _rows(results: dict[str, Any], case: str, cap: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """A case's row in the table of sampling, and in that of the whole call."""

    def rate(names: tuple[str, ...], per: str = "seconds", unit: float = 1) -> Any:
        if not any(f"{case}/{name}" in results for name in names):
            return None
        missing = "wrong" if _runs(results, case, names) else "over the cap"
        return unit * _best(results, case, names, per) or missing

    def times(names: tuple[str, ...], per: str = "seconds") -> Any:
        ours, theirs = (_best(results, case, who, per) for who in (_US, names))
        return ours / theirs if ours and theirs else None

    runs, strongest = (
        results[f"{case}/stereojax"]["runs"],
        max(_RIVALS, key=lambda n: _best(results, case, (n,))),
    )
    speeds = [run["right"] * run["ess"] / run["seconds"] for run in runs]
    sampling = {
        "target": case,
        **{flag: f"{sum(run[flag] for run in runs)}/{len(runs)}" for flag in ("right", "warned")},
        "ESS / 1000 evaluations": rate(_US, "evaluations", 1000),
        "best NUTS": rate(_NUTS, "evaluations", 1000),
        "ESS / s": rate(_US),
        "worst key, over the median": float(min(speeds) / np.median(speeds))
        if any(speeds) and np.median(speeds)
        else None,
        "best NUTS / s": rate(_NUTS),
        "times the best NUTS": times(_NUTS),
        "best peer": strongest.replace("_", " ") if _best(results, case, _RIVALS) else None,
        "times the best peer": times(_RIVALS),
        "times the expert's NUTS": times(_EXPERT),
    }
    # NUTS is charged the cheapest of its mass matrices, or the cap if none finished.
    theirs = min(
        [each[0]["whole_seconds"] for each in _runs(results, case, _BLACKJAX).values()]
        + [float(cap)]
    )
    cold = runs[0]["whole_seconds"] if runs else np.nan
    whole = {
        "target": case,
        "seconds": cold,
        "BlackJAX NUTS": theirs,
        "ratio": cold / theirs,
        "ESS / s": rate(_US, "cold_seconds"),
        "times the best NUTS": times(_NUTS, "cold_seconds"),
        "times the best peer": times(_RIVALS, "cold_seconds"),
    }
    return sampling, whole


def _cases(results: dict[str, Any]) -> list[str]:
    return [part.partition("/")[0] for part in results if part.endswith("/stereojax")]


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    tables, caps = [], settings["cap_seconds"]
    for rows in zip(*(_rows(results, case, caps[case]) for case in _cases(results)), strict=True):
        real = [row for row in rows if row["target"] in cases.REAL]
        means = {
            name: _geometric_mean([row[name] for row in real])
            if name.startswith(("times", "ratio"))
            else ""
            for name in rows[0]
        }
        mean = [means | {"target": "geometric mean of the above"}] * bool(real)
        ordered = [*real, *mean, *(row for row in rows if row not in real)]
        tables.append(markdown(list(rows[0]), [list(row.values()) for row in ordered]))
    return "\n\n".join(tables)


def _draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    names = _cases(results)
    title = "Effective samples per second of sampling"
    figure, ((ax,),) = style.grid(1, 1, title, (7, 1 + 0.24 * len(names)))
    contestants = {
        "stereojax": _US,
        "best NUTS": _NUTS,
        "best of ChEES and MCLMC": ("chees", "mclmc"),
    }
    for (label, who), marker in zip(contestants.items(), style.MARKERS, strict=False):
        rates = [_best(results, case, who) or np.nan for case in names]
        ax.plot(rates, names, marker, label=label, markersize=6)
    ax.set_xlim(left=1, right=max(ax.get_xlim()[1] * 1.5, 10))
    ax.set(xscale="log", xlabel="ESS per second (no mark: wrong draws, or over the time cap)")
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", alpha=0.3)
    style.shared_legend(figure, ax)
    return figure


EXPERIMENTS = [
    Experiment(
        "contest", "the default call against NUTS and its rivals", _settings, _parts, _draw, _table
    )
]
