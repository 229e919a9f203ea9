"""Stan programs: the default call beside Stan's NUTS, both on the stanli runtime and all cores."""

import dataclasses
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks import hierarchical, posteriors, yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.isolation import Cap, isolated_row
from benchmarks.model import as_case
from stereojax.core.threads import usable_cores

PROGRAMS = Path(__file__).parent.parent / "stan"
# The variables in the order of each reference's columns. It has the log of those with a star.
_COLUMNS = {
    "schools_centered": "mu *tau theta",
    "kidiq": "beta sigma",
    "diamonds": "b intercept sigma",
    "garch": "mu alpha0 alpha1 beta1",
    "seeds": "alpha b *tau",
    "radon_slopes": "alpha beta mu *sigma",
    "irt_2pl": "a b mu *sigma theta",
    "lotka_volterra": "*rates *sigma *start",
}
_METRICS = ("diag_e", "dense_e")
_STAN_DRAWS = 4000


def _case(name: str, clone: Path) -> tuple[yardstick.Case, dict[str, Any]]:
    if name in posteriors.POSTERIORS:
        file = posteriors.POSTERIORS[name][1]
        case = dataclasses.replace(posteriors.load(name, clone), report=lambda x: x)
    else:
        make, file = hierarchical.MODELS[name]
        case = as_case(name, make(posteriors.read_data(file, clone)))
    return case, posteriors.read_json(clone / f"posterior_database/data/data/{file}.json.zip")


def _work(name: str, clone: Path, who: str, seed: int, steps: int | None) -> Iterator[Any]:
    import stanli

    (case, data), path, sample = (
        _case(name, clone),
        PROGRAMS / f"{name}.stan",
        sj.interop.stan.sample,
    )
    warnings.simplefilter("ignore")
    yield None
    started, before = time.perf_counter(), time.process_time()
    if who in _METRICS:
        sizes = {"warmup": steps, "samples": steps} if steps else {}
        model = stanli.Model(str(path), data)
        fit = model.sample(
            seed=seed + 1, metric=who, parallel_chains=min(usable_cores(), 4), refresh=0, **sizes
        )
        draws, has_warned = fit.draws, bool(np.sum(fit.divergences))
    else:
        sizes = {"num_warmup": steps, "num_draws": steps} if steps else {}
        result = sample(jax.random.key(seed), path, data, progress=False, **sizes)
        draws, has_warned = result.draws.get, bool(result.warnings)
    times = {"seconds": time.perf_counter() - started, "cpu_seconds": time.process_time() - before}
    yield times | {"warned": has_warned}
    columns = [np.log(draws(n[1:])) if n[0] == "*" else draws(n) for n in _COLUMNS[name].split()]
    yield yardstick.score(case, np.dstack(columns))._asdict()


def _compared(setup: Setup, settings: dict[str, Any], name: str, seed: int) -> dict[str, Any]:
    cap, steps = Cap(settings["cap_seconds"]), settings["steps"]
    runs = {
        who: isolated_row(cap, _work, name, setup.posteriordb, who, seed, steps)
        for who in ("stereojax", *_METRICS)
    }
    for run in runs.values():  # the cap is on CPU time, of which each core may have had a share
        run["seconds"] /= min(usable_cores(), 4) if run["failure"] else 1
    return runs


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "models": list(_COLUMNS)[: setup.pick(1, 5, None)],
        "steps": setup.pick(30, None, None),
        "cap_seconds": 100,
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    if setup.posteriordb is None:
        print("stan is skipped: it needs --posteriordb")
        return
    for seed in range(setup.seed, setup.seed + (setup.keys or setup.pick(1, 1, 3))):
        for name in settings["models"]:
            yield f"{name}/{seed}", partial(_compared, setup, settings, name, seed)


def _rate(run: dict[str, Any], is_peer: bool) -> float:
    """ESS a second. Every doubt goes to Stan: its wrong runs count, and its capped ones in full."""
    if is_peer:
        return (_STAN_DRAWS if run["failure"] == "capped on time" else run.get("ess", 0)) / run[
            "seconds"
        ]
    return run["ess"] / run["seconds"] if _is_right(run) else 0.0


def _is_right(run: dict[str, Any]) -> bool:
    return run.get("error", np.inf) < yardstick.MAX_ERROR


def _summary(runs: list[dict[str, Any]], is_peer: bool) -> tuple[float, float, str]:
    """The median seconds and ESS a second, and how many runs were right and how many warned."""
    rate = np.median([_rate(run, is_peer) for run in runs])
    state = f"{sum(map(_is_right, runs))}, {sum(run.get('warned', False) for run in runs)}"
    state = "capped" if all(run["failure"] for run in runs) else state
    return float(np.median([run["seconds"] for run in runs])), float(rate), state


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows, ratios = [], []
    for name in settings["models"]:
        if keys := [runs for part, runs in results.items() if part.startswith(f"{name}/")]:
            ours = _summary([runs["stereojax"] for runs in keys], False)
            default, dense = (_summary([runs[who] for runs in keys], True) for who in _METRICS)
            peers = default[1], max(default[1], dense[1])
            ratios.append([ours[1] / peer if default[1] else np.nan for peer in peers])
            rows.append([name, *ours, *default, *ratios[-1]])
    with np.errstate(divide="ignore"):  # a model on which Stan's default has no ESS is left out
        means = np.exp(np.ma.masked_where(np.isnan(ratios), np.log(ratios)).mean(axis=0))
    rows.append(["geometric mean", *[""] * 6, *means.filled(np.nan).tolist()])
    header = ["seconds", "ESS / s", "right, warned", "Stan's seconds", "ESS / s", "right, diverged"]
    return markdown(["model", *header, "ratio", "ratio to the better metric"], rows)


EXPERIMENTS = [
    Experiment("stan", "Stan programs, beside its NUTS", _settings, _parts, table=_table)
]
