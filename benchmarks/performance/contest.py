"""The default call against NUTS and ChEES-HMC, by the yardstick."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import cases, style
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.posteriors import POSTERIORS
from benchmarks.runner import PEERS, capped_runs

_NUTS = PEERS[:4]


def _settings(setup: Setup) -> dict[str, Any]:
    available = [name for name in cases.CONTEST if setup.posteriordb or name not in POSTERIORS]
    few = [name for name in ("t3_100", "product_cauchy_20", "kidiq", "ark") if name in available]
    return {
        "cases": setup.pick(["funnel_10"], few, available),
        "peers": setup.pick(("blackjax_diagonal", "numpyro_dense", "chees"), PEERS, PEERS),
        "seeds": setup.pick(1, 1, 5),
        "peer_seeds": setup.pick(1, 1, 3),
        "steps": setup.pick(30, 1000, 1000),
        "cap_seconds": setup.pick(600, 60, 60),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    best: dict[tuple[str, str], float] = {}  # so far, for each case and library

    def measure(case: str, name: str) -> dict[str, Any]:
        seeds, cap = settings["peer_seeds" if name in PEERS else "seeds"], settings["cap_seconds"]
        library = case, name.partition("_")[0]
        found = capped_runs(setup, case, name, seeds, settings["steps"], cap, best.get(library, 0))
        best[library] = median_rate(found["runs"], "seconds")
        return found

    for case in settings["cases"]:
        # The likelier winner of each library's two settings goes first.
        peers = settings["peers"][::-1] if case in POSTERIORS else settings["peers"]
        for name in ("stereojax", *peers):
            yield f"{case}/{name}", partial(measure, case, name)


def median_rate(runs: list[dict[str, Any]], per: str) -> float:
    """The median ESS per unit over seeds. A wrong run has no speed."""
    return float(np.median([run["right"] * run["ess"] / run[per] for run in runs])) if runs else 0.0


def _best(results: dict[str, Any], case: str, names: tuple[str, ...], per: str) -> float:
    entries = (results.get(f"{case}/{name}", {"runs": []}) for name in names)
    return max(median_rate(entry["runs"], per) for entry in entries)


def _speed(
    results: dict[str, Any], case: str, names: tuple[str, ...], per: str, unit: float
) -> Any:
    ran = any(results.get(f"{case}/{name}", {}).get("runs") for name in names)
    return unit * _best(results, case, names, per) or ("wrong" if ran else "over the cap")


def _geometric_mean(values: list[Any]) -> float:
    numbers = [value for value in values if isinstance(value, float)]
    return float(np.exp(np.mean(np.log(numbers)))) if numbers else np.nan


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    speed, cost = [], []
    for case in settings["cases"]:
        runs, us = results[f"{case}/stereojax"]["runs"], ("stereojax",)
        nuts = _best(results, case, _NUTS, "seconds")
        ratio = _best(results, case, us, "seconds") / nuts if nuts else None
        tally = [f"{sum(run[flag] for run in runs)}/{len(runs)}" for flag in ("right", "warned")]
        per_evaluation = [_speed(results, case, who, "evaluations", 1000) for who in (us, _NUTS)]
        contestants = us, _NUTS[:2], _NUTS[2:], ("chees",)
        per_second = [_speed(results, case, who, "seconds", 1) for who in contestants]
        speed.append([case, *tally, *per_evaluation, *per_second, ratio or None])

        # NUTS is charged the cheaper of its two mass matrices, or the cap if neither finished.
        theirs = [results.get(f"{case}/{name}", {}).get("runs") for name in _NUTS[:2]]
        theirs = [each for each in theirs if each]
        cold = float(min([each[0]["whole_seconds"] for each in theirs] + [settings["cap_seconds"]]))
        warmups = [
            float(np.median([run["warmup_evaluations"] for run in each]))
            for each in (runs, *theirs)
        ]
        ours_cold, least = (
            runs[0]["whole_seconds"] if runs else np.nan,
            min(warmups[1:], default=None),
        )
        cost.append(
            [
                case,
                ours_cold,
                cold,
                ours_cold / cold,
                warmups[0],
                least,
                least and warmups[0] / least,
            ]
        )

    real = _geometric_mean([row[-1] for row in speed if row[0] in POSTERIORS])
    speed.append(["geometric mean, real posteriors", *[""] * 8, real])
    means = [_geometric_mean([row[column] for row in cost]) for column in (3, 6)]
    cost.append(["geometric mean", "", "", means[0], "", "", means[1]])
    first = ["target", "right", "warned", "ESS / 1000 evaluations", "best NUTS", "ESS / s"]
    first += ["BlackJAX NUTS", "NumPyro NUTS", "ChEES", "times the best NUTS"]
    second = [
        "target",
        "cold seconds",
        "BlackJAX NUTS",
        "ratio",
        "warm-up evaluations",
        "NUTS",
        "ratio",
    ]
    return f"{markdown(first, speed)}\n\n{markdown(second, cost)}"


def _draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    names = settings["cases"]
    figure, ((ax,),) = style.grid(1, 1, "Effective samples per second", (7, 1 + 0.26 * len(names)))
    contestants = {"stereojax": ("stereojax",), "best NUTS": _NUTS, "ChEES-HMC": ("chees",)}
    for (label, who), marker in zip(contestants.items(), style.MARKERS, strict=False):
        rates = [_best(results, case, who, "seconds") or np.nan for case in names]
        ax.plot(rates, names, marker, label=label, markersize=6)
    ax.set_xlim(left=1, right=max(ax.get_xlim()[1] * 1.5, 10))
    ax.set(xscale="log", xlabel="ESS per second (no mark: wrong draws, or over the time cap)")
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", alpha=0.3)
    style.shared_legend(figure, ax)
    return figure


EXPERIMENTS = [
    Experiment(
        "contest", "the default call against NUTS and ChEES-HMC", _settings, _parts, _draw, _table
    )
]
