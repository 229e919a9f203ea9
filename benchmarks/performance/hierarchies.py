"""Hierarchical models: how often a run is right and says so, and what the conditional fit costs."""

import time
from functools import partial
from typing import Any

import numpy as np

from benchmarks import cases, simulated
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.ours import ours
from benchmarks.performance.contest import median_rate
from benchmarks.yardstick import VERDICTS, verdict
from stereojax.adaptation.problem import Request, make_problem
from stereojax.core.blas import host_numerics
from stereojax.density.cloud import Cloud
from stereojax.fitting import conditional

_OPEN = ("funnel_10", "schools_centered", "seeds", "radon_noncentered", "radon_slopes", "irt_2pl")
_CONDITIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "float32": {"dtype": "float32"},
    "no conditional layer": {"layers": ("affine", "radial", "marginal")},
    "the flow in its place": {"layers": ("affine", "radial", "marginal", "flow")},
}


def _settings(setup: Setup) -> dict[str, Any]:
    names = [name for name in _OPEN if setup.posteriordb or name not in cases.REAL]
    keys = {f"{name}/default": 10 for name in names}
    keys |= {f"{name}/default": 5 for name in simulated.MODELS}
    keys |= {f"{name}/float32": 2 for name in names}
    keys |= {f"{name}/no conditional layer": 20 for name in names}
    keys |= {f"{name}/the flow in its place": 10 for name in names[:3]}
    return {
        "keys": setup.pick({"funnel_10/default": 1}, dict.fromkeys(keys, 1), keys),
        "sizes": setup.pick({"num_warmup": 30, "num_draws": 30}, {}, {}),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for row, count in settings["keys"].items():
        name, condition = row.split("/")
        case, options = cases.load(name, setup.posteriordb), _CONDITIONS[condition]
        for number in range(count):
            yield (
                f"{row}/{number}",
                partial(ours, case, setup.seed + number, **options | settings["sizes"]),
            )


def tally(runs: list[dict[str, Any]]) -> dict[str, Any]:
    verdicts = [verdict(run["right"], run["warned"]) for run in runs]
    return {
        "keys": len(runs),
        **{kind: verdicts.count(kind) for kind in VERDICTS},
        "ESS / 1000 evaluations": 1000 * median_rate(runs, "evaluations"),
    }


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    groups: dict[str, list[Any]] = {}
    for part, run in results.items():
        groups.setdefault(part.rpartition("/")[0], []).append(run)
    rows = [[*row.split("/"), *tally(runs).values()] for row, runs in groups.items()]
    return markdown(["target", "condition", *tally([])], rows)


def _fit_seconds(setup: Setup, num_groups: int) -> dict[str, Any]:
    """One fit from nothing, to draws whose effects are exact given their hyperparameters."""
    model, generator = simulated.radon_like(num_groups), np.random.default_rng(setup.seed)
    request = Request(
        key=setup.key(), logdensity=model.flat_logdensity, position=np.zeros(2 * num_groups + 5)
    )
    target = make_problem(request).target
    spread = np.array([0.5, 1, 1.2, 3, 0.3]) / num_groups**0.5
    hubs = generator.normal([1.5, -0.65, *np.log([0.33, 0.25, 0.72])], spread, (200, 5))
    # Given the hubs each county's pair is Gaussian, so three scores give its mean and precision.
    zeros, units = np.zeros((len(hubs), 2 * num_groups)), np.repeat(np.eye(2), num_groups, axis=1)
    at_zero, *moved = (
        target(np.hstack([zeros + unit, hubs]))[1][:, :-5].reshape(-1, 2, num_groups).swapaxes(1, 2)
        for unit in (0, *units)
    )
    covariance = np.linalg.inv(np.stack([at_zero - each for each in moved], axis=-1))
    noise = np.linalg.cholesky(covariance) @ generator.normal(size=(*at_zero.shape, 1))
    x = np.hstack(
        [
            (covariance @ at_zero[..., None] + noise)[..., 0].swapaxes(1, 2).reshape(zeros.shape),
            hubs,
        ]
    )
    cloud, started = Cloud(x, *target(x), np.True_), time.perf_counter()
    before = target.ledger.count
    with host_numerics():
        layer = conditional.fit_conditional(cloud, target, conditional.blank(x[0]))
    return {
        "seconds": time.perf_counter() - started,
        "evaluations": target.ledger.count - before,
        "children": int(layer.is_child.sum()),
        "hyperparameters found": int(layer.parents[-5:].sum()),
    }


def _groups_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [
        [f"{int(n):,}", *row.values(), 1000 * row["seconds"] / int(n)] for n, row in results.items()
    ]
    return markdown(["groups", *next(iter(results.values())), "ms a group"], rows)


EXPERIMENTS = [
    Experiment(
        "hierarchies", "right, wrong and warned, over many keys", _settings, _parts, table=_table
    ),
    Experiment(
        "groups",
        "the conditional layer's fit, as groups are added",
        lambda setup: {"groups": setup.pick([10], [100, 1000], [100, 1000, 10_000])},
        lambda setup, settings: (
            (str(n), partial(_fit_seconds, setup, n)) for n in settings["groups"]
        ),
        table=_groups_table,
    ),
]
