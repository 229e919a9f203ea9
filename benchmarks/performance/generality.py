"""Harder targets and other methods, and what each layer of the projection buys."""

from functools import partial
from typing import Any

from benchmarks import cases
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.ours import ours
from benchmarks.performance.contest import median_rate
from benchmarks.performance.hierarchies import tally
from benchmarks.posteriors import POSTERIORS

_CONDITIONS: dict[str, tuple[list[str], dict[str, Any]]] = {
    "default": (list(cases.EXTRA), {}),
    "no gradient": (["t3_50_correlated", "kidiq"], {"use_gradient": False}),
    "gsps": (["kidiq", "ark"], {"method": "gsps"}),
    "sbps": (["kidiq", "eight_schools"], {"method": "sbps"}),
}
_LAYERS = {
    "plain": (),
    "affine": ("affine",),
    "with radial": ("affine", "radial"),
    "with marginal": ("affine", "radial", "marginal"),
    "with conditional": ("affine", "radial", "marginal", "conditional"),
    "with flow": ("affine", "radial", "marginal", "conditional", "flow"),
}


def _runs(setup: Setup, settings: dict[str, Any], name: str, options: dict[str, Any]) -> list[Any]:
    case = cases.load(name, setup.posteriordb)
    return [
        ours(case, setup.seed + n, **settings["sizes"] | options) for n in range(settings["seeds"])
    ]


def _common(setup: Setup) -> dict[str, Any]:
    return {
        "seeds": setup.pick(1, 1, 3),
        "sizes": setup.pick({"num_warmup": 30, "num_draws": 30}, {}, {}),
    }


def _available(setup: Setup, name: str) -> bool:
    return name not in POSTERIORS or setup.posteriordb is not None


def _conditions_settings(setup: Setup) -> dict[str, Any]:
    rows = [
        f"{name}/{condition}"
        for condition, (names, _) in _CONDITIONS.items()
        for name in names
        if _available(setup, name)
    ]
    return _common(setup) | {"rows": setup.pick(["t3_2/default"], rows, rows)}


def _conditions_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for row in settings["rows"]:
        name, condition = row.split("/")
        yield row, partial(_runs, setup, settings, name, _CONDITIONS[condition][1])


def _conditions_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [[*row.split("/"), *tally(runs).values()] for row, runs in results.items()]
    return markdown(["target", "condition", *tally([])], rows)


def _ablation_settings(setup: Setup) -> dict[str, Any]:
    names = ["t3_100", "t3_50_correlated", "product_cauchy_20", "funnel_10", "swirl_6"]
    return _common(setup) | {"cases": setup.pick(["t3_2"], names, names)}


def _ablation_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for name in settings["cases"]:
        for label, layers in _LAYERS.items():
            yield f"{name}/{label}", partial(_runs, setup, settings, name, {"layers": layers})


def _ablation_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [
        [
            name,
            *(
                1000 * median_rate(results[f"{name}/{x}"], "evaluations") or "wrong"
                for x in _LAYERS
            ),
        ]
        for name in settings["cases"]
    ]
    return markdown(["ESS / 1000 evaluations", *_LAYERS], rows)


EXPERIMENTS = [
    Experiment(
        "conditions",
        "harder targets, named methods and no gradient",
        _conditions_settings,
        _conditions_parts,
        table=_conditions_table,
    ),
    Experiment(
        "ablation",
        "what each layer buys",
        _ablation_settings,
        _ablation_parts,
        table=_ablation_table,
    ),
]
