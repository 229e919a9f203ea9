"""The paper's experiments with the bouncy particle samplers."""

from functools import partial
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks import style
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.paper.common import acf, student_t_draws

_FUNCTIONS = ("first coordinate", "negative log density", "squared first coordinate")
_SAMPLES_PER_UNIT = 5
_BLOCK = 4096


def _target(name: str) -> tuple[Any, float, float]:
    """A 100-dimensional target's log density, its degrees of freedom and its variance."""
    if name == "t":
        return sj.targets.student_t(100, 100).logdensity, 100, 1
    variance = float(name.removeprefix("Gaussian") or 1)
    return sj.targets.gaussian(100, cov=variance).logdensity, np.inf, variance


@jax.jit
def _functions_at(path: sj.Skeleton, logdensity: Any, times: Any) -> Any:
    x = path.at(times)
    return jax.numpy.stack([x[:, 0], -jax.vmap(logdensity)(x), x[:, 0] ** 2])


def _simulate(setup: Setup, sampler: Any, name: str, rate: float, events: int, repeat: int) -> Any:
    """A path's kinds of event, and the three functions on the paper's grid of times."""
    logdensity, df, variance = _target(name)
    kernel = sampler(logdensity, rate)
    x = np.sqrt(variance) * student_t_draws(setup.seed + repeat, (1, 100), df)[0]
    path = sj.skeleton(
        setup.key(2 * repeat), kernel, kernel.init(setup.key(2 * repeat + 1), x), events
    )
    times = np.arange(0, float(path.times[-1]), 1 / _SAMPLES_PER_UNIT)
    # Blocks of one size compile once, whatever the path's length.
    blocks = np.resize(times, (-(-len(times) // _BLOCK), _BLOCK))
    values = np.concatenate([_functions_at(path, logdensity, block) for block in blocks], axis=1)
    return np.asarray(path.kinds[1:]), values[:, : len(times)]


def _ess_per_switch(values: np.ndarray, events: int) -> np.ndarray:
    """The supplement's batch means, on its grid of times, with sqrt(N) batches."""
    batches = max(2, int(np.sqrt(events)))
    means = values[:, : values.shape[1] // batches * batches].reshape(3, batches, -1).mean(axis=2)
    return batches * values.var(axis=1) / means.var(axis=1, ddof=1) / events


def _paths_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def path(rate: float) -> dict[str, Any]:
        kernel = sj.sbps(sj.targets.gaussian(2).logdensity, rate)
        state = kernel.init(setup.key(), np.array([1.0, 0.5]))
        found = sj.skeleton(setup.key(1), kernel, state, settings["events"])
        return {"x": found.at(np.linspace(0, found.times[-1], 25 * settings["events"]))}

    yield "without refreshment", partial(path, 0.0)
    yield "refresh rate 0.5", partial(path, 0.5)


def _paths_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    figure, (axes,) = style.grid(
        1, 2, "SBPS on N(0, I), d = 2", (3.4, 3.2), sharex=True, sharey=True
    )
    for ax, (name, path) in zip(axes, results.items(), strict=True):
        ax.plot(
            *np.transpose(path["x"]), linewidth=0.6, label=f"path of {settings['events']} events"
        )
        ax.set(title=name, xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    style.shared_legend(figure, axes[0])
    return figure


def _switch_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def curve(name: str, sampler: Any) -> dict[str, Any]:
        shares, efficiencies = [], []
        for rate in settings["rates"]:
            runs = [
                _simulate(setup, sampler, name, rate, settings["events"], n)
                for n in range(settings["repeats"])
            ]
            shares.append(np.mean([kinds == sj.Skeleton.REFRESH for kinds, _ in runs]))
            efficiencies.append(
                np.median([_ess_per_switch(v, settings["events"]) for _, v in runs], axis=0)
            )
        return {"refresh_share": shares, "ess_per_switch": np.transpose(efficiencies)}

    for name in ("Gaussian", "t"):
        yield f"{name}/SBPS", partial(curve, name, sj.sbps)
        yield f"{name}/BPS", partial(curve, name, sj.bps)


def _switch_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    figure, axes = style.grid(2, 4, "ESS per switch, d = 100", (2.6, 2.1), sharex=True)
    for row, name in zip(axes, ("Gaussian", "t"), strict=True):
        for sampler, marker in zip(("SBPS", "BPS"), style.MARKERS, strict=False):
            found = results[f"{name}/{sampler}"]
            for ax, series in zip(
                row, [found["refresh_share"], *found["ess_per_switch"]], strict=True
            ):
                ax.plot(settings["rates"], series, marker=marker, label=sampler)
        row[0].set(title=name, ylabel="share of refreshes", xscale="log")
        for ax, function in zip(row[1:], _FUNCTIONS, strict=True):
            ax.axhline(1, color="k", linestyle=":")
            ax.set(title=function, ylabel="ESS per switch", yscale="log")
    for ax in axes[1]:
        ax.set_xlabel("refresh rate")
    style.shared_legend(figure, axes[0, 0])
    return figure


def _switch_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    at = settings["rates"].index(0.2)
    rows = [
        [name, *(series[at] for series in found["ess_per_switch"])]
        for name, found in results.items()
    ]
    return markdown(["at refresh rate 0.2", *_FUNCTIONS], rows)


_TRACED = ("t", "Gaussian 1", "Gaussian 1.5", "Gaussian 0.7")


def _traces_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def traces(name: str, rate: float) -> dict[str, Any]:
        kinds, values = _simulate(setup, sj.sbps, name, rate, settings["events"], 0)
        return {
            "traces": values[:, :150],
            "acfs": [acf(series, min(75, len(series) - 1)) for series in values],
            "ess_per_switch": _ess_per_switch(values, settings["events"]),
            "bounce_share": np.mean(kinds == sj.Skeleton.BOUNCE),
        }

    for name in _TRACED:
        for rate in (0.2, 2.0):
            yield f"{name}/{rate}", partial(traces, name, rate)


def _traces_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    title = "SBPS with d = 100 and R = √d: a t, and Gaussians of three variances"
    figure, axes = style.grid(4, 6, title, (2.0, 1.4), sharex="col")
    for row, name in zip(axes, _TRACED, strict=True):
        for rate in (0.2, 2.0):
            found = results[f"{name}/{rate}"]
            for ax, series in zip(row, found["traces"] + found["acfs"], strict=True):
                times = np.arange(len(series)) / _SAMPLES_PER_UNIT
                ax.plot(times, series, linewidth=0.9, label=f"refresh rate {rate}")
        row[0].set_ylabel(name)
    for column, function in enumerate(2 * ("$x_1$", "-log density", "$x_1^2$")):
        axes[0, column].set_title(f"ACF of {function}" if column > 2 else function)
        axes[-1, column].set_xlabel("lag in time" if column > 2 else "time")
    style.shared_legend(figure, axes[0, 0])
    return figure


def _traces_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [
        [name, found["bounce_share"], *found["ess_per_switch"]] for name, found in results.items()
    ]
    return markdown(["target/refresh rate", "share of bounces", *_FUNCTIONS], rows)


EXPERIMENTS = [
    Experiment(
        "sbps_paths",
        "paths in two dimensions, with and without refreshment",
        lambda setup: {"events": setup.pick(5, 100, 100)},
        _paths_parts,
        _paths_draw,
    ),
    Experiment(
        "ess_per_switch",
        "SBPS against BPS over the refresh rate",
        lambda setup: {
            "rates": setup.pick([0.2, 2.0], *2 * [[0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0]]),
            "events": setup.pick(30, 1000, 1000),
            "repeats": setup.pick(1, 2, 7),
        },
        _switch_parts,
        _switch_draw,
        _switch_table,
    ),
    Experiment(
        "sbps_traces",
        "traces and ACFs at two refresh rates and three variances",
        lambda setup: {"events": setup.pick(30, 1000, 1000)},
        _traces_parts,
        _traces_draw,
        _traces_table,
    ),
]
