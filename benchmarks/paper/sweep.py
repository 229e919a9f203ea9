"""The dimension sweep: how each sampler's burn-in and efficiency depend on d."""

from typing import Any

import numpy as np

from benchmarks.experiment import Experiment, Setup, markdown
from benchmarks.paper import sweep_runs
from benchmarks.paper.sweep_chains import SAMPLERS, TARGETS

_MEASURES = {
    "burn_in": "evaluations to reach the bulk",
    "ess_per_evaluation": "ESS per evaluation",
    "esjd": "ESJD per dimension and step",
    "ess_per_second": "ESS per second",
}


def _settings(setup: Setup) -> dict[str, Any]:
    return sweep_runs.settings(
        setup.pick([2], [10, 100], [2, 10, 100, 1000, 10_000]),
        setup.pick(TARGETS[:1], TARGETS, TARGETS),
        SAMPLERS,
        seeds=setup.pick(1, 2, 3),
        num_warmup=setup.pick(30, 300, 300),
        seconds=setup.pick(0.05, 0.3, 4.0),
    )


def _measured(results: dict[str, Any]) -> dict[int, str]:
    """The samplers that have a result, by the numbers that give them their colours."""
    names = {part.split("/")[1] for part in results}
    return {index: name for index, name in enumerate(SAMPLERS) if name in names}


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


def draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    from benchmarks import style

    title = "Bands span the seeds. Numbers are slopes from d = 10.\nLines end where time ran out."
    figure, axes = style.grid(
        4, len(settings["targets"]), title, (3.1, 2.4), sharex=True, sharey="row"
    )
    for row, (measure, label) in zip(axes, _MEASURES.items(), strict=True):
        for ax, target in zip(row, settings["targets"], strict=True):
            for index, sampler in _measured(results).items():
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


def _signed(slope: float | None) -> str | None:
    return None if slope is None else f"{round(slope, 2) + 0:+.2f}"


def table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    """The slopes, and then the values at the largest dimension."""
    slopes, values, largest = [], [], settings["dimensions"][-1]
    samplers = list(_measured(results).values())
    for target in settings["targets"]:
        for measure in ("burn_in", "ess_per_evaluation", "ess_per_second"):
            curves = [_curve(results, settings, name, target, measure) for name in samplers]
            labels = target, _MEASURES[measure]
            values.append([*labels, *(c[2][-1] if largest in c[0] else None for c in curves)])
            if measure != "ess_per_second":
                slopes.append([*labels, *(_signed(c[-1]) for c in curves)])
    return "\n\n".join(
        markdown(["target", label, *samplers], rows)
        for label, rows in (("slope against d of", slopes), (f"at d = {largest:,}", values))
    )


EXPERIMENTS = [
    Experiment(
        "sweep",
        "burn-in and efficiency against the dimension",
        _settings,
        sweep_runs.parts,
        draw,
        table,
        minutes=(10, 15, 60),
    )
]
