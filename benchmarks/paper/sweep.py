"""The dimension sweep: how each sampler's burn-in and efficiency depend on d."""

import functools
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks import style, yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown, timed
from benchmarks.paper import sweep_chains
from benchmarks.paper.sweep_chains import SAMPLERS, TARGETS, Chains, exact_draws, kept

_FAR = 10.0  # in every coordinate
_MAX_CHUNKS = 4096
_MEASURES = {
    "burn_in": "evaluations to reach the bulk",
    "ess_per_evaluation": "ESS per evaluation",
    "esjd": "ESJD per dimension and step",
    "ess_per_second": "ESS per second",
}


def _settings(setup: Setup) -> dict[str, Any]:
    dimensions = setup.pick([2], [10, 100], [2, 10, 100, 1000, 10_000])
    return {
        "dimensions": dimensions,
        "chains": [sweep_chains.num_chains(d) for d in dimensions],
        "targets": setup.pick(TARGETS[:1], TARGETS, TARGETS),
        "seeds": setup.pick(1, 2, 3),
        "num_warmup": setup.pick(30, 300, 300),
        "seconds": setup.pick(0.05, 0.3, 4.0),  # for each measurement; slower ones are left out
    }


@functools.cache
def _truth(target: str, d: int) -> tuple[yardstick.Case, float]:
    """The yardstick for three coordinates and the radius, and the bulk's outer squared radius."""
    exact = kept(exact_draws(target, 1, (int(np.clip(2e7 // d, 2000, 100_000)), d)))
    case = yardstick.from_reference(
        None, d, lambda x: x[..., [0, 1, -2, -1]], exact[:, [0, 1, -2, -1]]
    )
    return case, float(np.quantile(exact[:, -1], 0.99))


def _burn_in(chains: Chains, key: Any, x: np.ndarray, edge: float, budget: float) -> float | None:
    """The median over chains of the evaluations until the radius is first inside the bulk."""
    states, spent, arrival, seconds = (
        chains.start(key, x),
        np.zeros(len(x)),
        np.full(len(x), np.inf),
        0.0,
    )
    for chunk in range(_MAX_CHUNKS):
        (states, draws, costs), elapsed = timed(
            chains.advance, jax.random.fold_in(key, chunk), states
        )
        totals = spent[:, None] + np.cumsum(np.asarray(costs), axis=1)
        inside = np.asarray(draws)[..., -1] < edge
        spent, seconds = totals[:, -1], seconds + elapsed * (chunk > 0)
        arrival = np.minimum(arrival, np.where(inside, totals, np.inf).min(axis=1))
        if np.isfinite(np.median(arrival)) or seconds > budget:
            break
    return float(np.median(arrival))


def _mixing(chains: Chains, key: Any, x: np.ndarray, case: yardstick.Case, budget: float) -> Any:
    """From exact draws, run until the ESS is ample or the time is up."""
    states, chunks, seconds, evaluations = chains.start(key, x), [], 0.0, 0
    for chunk in range(1, _MAX_CHUNKS + 1):
        (states, draws, costs), elapsed = timed(
            chains.advance, jax.random.fold_in(key, chunk), states
        )
        chunks.append(np.asarray(draws))
        seconds, evaluations = seconds + elapsed, evaluations + int(np.sum(np.asarray(costs)))
        if seconds > budget or chunk & (chunk - 1) == 0:
            draws = np.concatenate(chunks, axis=1)
            score = yardstick.score(case, draws[:, :: max(1, draws.shape[1] // 2000)])
            if seconds > budget or score.ess > 100 * len(x):
                break
    # With a few effective draws a chain, the estimate would mostly count the exact starts.
    ess = score.ess if score.ess > 4 * len(x) else np.nan
    return {
        "ess_per_evaluation": ess / evaluations,
        "ess_per_second": ess / seconds,
        "esjd": sj.diagnostics.esjd(draws[..., :-1]) / (draws.shape[2] - 1),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def measure(sampler: str, target: str, d: int, count: int) -> list[dict[str, Any]]:
        chains = sweep_chains.tuned_chains(sampler, target, d, setup.key(), settings["num_warmup"])
        (case, edge), runs = _truth(target, d), []
        for seed in range(1, settings["seeds"] + 1):
            key, seconds, far = setup.key(seed), settings["seconds"], np.full((count, d), _FAR)
            exact = exact_draws(target, setup.seed + seed + 1, (count, d))
            # What the first seed could not measure in its time, the others do not wait for.
            arrived = not runs or np.isfinite(runs[0]["burn_in"])
            mixed = not runs or np.isfinite(runs[0]["ess_per_second"])
            burn_in = _burn_in(chains, key, far, edge, 3 * seconds) if arrived else np.inf
            mixing = _mixing(chains, key, exact, case, seconds if mixed else seconds / 10)
            runs.append({"burn_in": burn_in} | mixing)
        return runs

    for d, count in zip(settings["dimensions"], settings["chains"], strict=True):
        for sampler in SAMPLERS:
            for target in settings["targets"]:
                yield (
                    f"{d}/{sampler}/{target}",
                    functools.partial(measure, sampler, target, d, count),
                )


def _curve(results: Any, settings: Any, sampler: str, target: str, measure: str) -> Any:
    """The dimensions where most seeds gave a value, its least, median and most, and a slope."""
    rows = []
    for d in settings["dimensions"]:
        runs = results.get(f"{d}/{sampler}/{target}", [])
        values = [run[measure] for run in runs if run[measure]]
        if len(values) > settings["seeds"] / 2:
            rows.append((d, min(values), np.median(values), max(values)))
    table = np.reshape(rows, (-1, 4))
    fitted = table[table[:, 0] >= 10]  # two dimensions is not yet a trend
    slope = (
        np.polyfit(np.log(fitted[:, 0]), np.log(fitted[:, 2]), 1)[0] if len(fitted) > 1 else None
    )
    return *table.T, slope


def _draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    title = (
        "Bands span the seeds; numbers are slopes from d = 10 on; a line ends where time ran out"
    )
    figure, axes = style.grid(
        4, len(settings["targets"]), title, (3.1, 2.4), sharex=True, sharey="row"
    )
    for row, (measure, label) in zip(axes, _MEASURES.items(), strict=True):
        for ax, target in zip(row, settings["targets"], strict=True):
            for index, sampler in enumerate(SAMPLERS):
                d, low, middle, high, slope = _curve(results, settings, sampler, target, measure)
                colour, line = style.COLOURS[index], "-" if index < 4 else "--"
                ax.plot(d, middle, line, marker=style.MARKERS[index], color=colour, label=sampler)
                ax.fill_between(d, low, high, color=colour, alpha=0.2, linewidth=0)
                if slope is not None:
                    place = {"transform": ax.transAxes, "color": colour, "fontsize": 8}
                    ax.text(1.01, 0.92 - 0.1 * index, f"{round(slope, 1) + 0:+.1f}", **place)
            ax.set(xscale="log", yscale="log")
            axes[0, list(row).index(ax)].set_title(target)
        row[0].set_ylabel(label)
    for ax in axes[-1]:
        ax.set_xlabel("dimension d")
    style.shared_legend(figure, axes[0, 0])
    return figure


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = []
    for target in settings["targets"]:
        for measure in ("burn_in", "ess_per_evaluation"):
            slopes = (
                _curve(results, settings, sampler, target, measure)[-1] for sampler in SAMPLERS
            )
            rows.append(
                [target, _MEASURES[measure], *(s if s is None else f"{s:+.2f}" for s in slopes)]
            )
    return markdown(["target", "slope against d of", *SAMPLERS], rows)


EXPERIMENTS = [
    Experiment(
        "sweep", "burn-in and efficiency against the dimension", _settings, _parts, _draw, _table
    )
]
