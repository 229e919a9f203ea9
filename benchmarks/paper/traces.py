"""Trace plots and autocorrelations of SPS, GSPS and random-walk Metropolis."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

import stereojax as sj
from benchmarks import style
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.paper.common import acf, start, step_for_acceptance, student_t_draws

_NORTH_POLE = 1e6  # in every coordinate: the pole itself is at infinity
_POINTS = 400  # of each stored trace


def _chain(setup: Setup, kernel: sj.Kernel, x: np.ndarray, steps: int) -> sj.Trace:
    key = setup.key(1 + int(x.flat[0] > 0))  # with one key, the chains from the two poles merge
    return sj.run(key, kernel, start(setup.key(), kernel, np.atleast_2d(x)), steps)[1]


def _thinned(series: Any) -> dict[str, Any]:
    """About evenly spaced on a logarithmic axis, so that a quick descent stays visible."""
    steps = np.unique(np.geomspace(1, len(series), _POINTS).astype(int))
    return {"step": steps, "value": np.asarray(series)[steps - 1]}


def _regression_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    logdensity = sj.targets.cauchy_regression().logdensity

    truth = np.r_[-2, np.arange(-4, 5), 0.0]

    def traces(kernel: sj.Kernel, where: float) -> dict[str, Any]:
        trace = _chain(setup, kernel, np.full((9, 11), where), settings["steps"])
        draws = np.asarray(trace.draws)
        home = np.linalg.norm(draws - truth, axis=-1) < 5
        arrivals = np.where(home.any(axis=1), home.argmax(axis=1) + 1, np.inf)
        typical = np.argsort(arrivals)[len(arrivals) // 2]
        named = {
            "α": draws[typical, :, 0],
            "β₁": draws[typical, :, 1],
            "log γ": draws[typical, :, -1],
        }
        found = {"steps": arrivals[typical], "acceptance": trace.info.acceptance_rate.mean()}
        return found | {name: _thinned(series) for name, series in named.items()}

    for h in (0.005, 0.02):
        yield f"SPS, h = {h}", partial(traces, sj.sps(logdensity, h), _NORTH_POLE)
    for step_size in (0.1, 0.3):
        yield f"RWM, step {step_size}", partial(traces, sj.rwm(logdensity, step_size), 100.0)


def _regression_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    never = f"over {settings['steps']:,}"
    rows = [[name, found["steps"] or never, found["acceptance"]] for name, found in results.items()]
    return markdown(["chain", "steps to come within 5 of the truth", "acceptance"], rows)


def _regression_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    figure, (axes,) = style.grid(1, 3, "Cauchy regression: SPS from the North Pole, RWM from 100")
    for ax, (name, truth) in zip(axes, {"α": -2, "β₁": -4, "log γ": 0}.items(), strict=True):
        for sampler, traces in results.items():
            ax.plot(
                traces[name]["step"],
                traces[name]["value"],
                "-" if "SPS" in sampler else "--",
                label=sampler,
            )
        ax.axhline(truth, color="k", linestyle=":", label="value that generated the data")
        ax.set(xscale="log", xlabel="step", ylabel=name, ylim=(-150, 150))
        ax.set_yscale("symlog", linthresh=10)
    style.shared_legend(figure, axes[0])
    return figure


def _poles_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    d, steps = settings["dimension"], settings["steps"]
    logdensity = sj.targets.gaussian(d).logdensity

    def traces(kernel: sj.Kernel, where: float) -> dict[str, Any]:
        trace = _chain(setup, kernel, np.full(d, where), steps)
        first, energy = np.asarray(trace.draws[0, :, 0]), -np.asarray(trace.logdensity[0])
        inside = np.abs(2 * energy - d) < 3 * np.sqrt(2 * d)
        return {
            "traces": [_thinned(first), _thinned(energy)],
            "acfs": [acf(series[steps // 2 :], min(100, steps // 4)) for series in (first, energy)],
            "steps_to_bulk": int(inside.argmax()) + 1 if inside.any() else None,
            "acceptance": trace.info.acceptance_rate[0, steps // 2 :].mean(),
        }

    sps, rwm = sj.sps(logdensity, 1.0), sj.rwm(logdensity, 2.38 / np.sqrt(d))
    yield "SPS from the North Pole", partial(traces, sps, _NORTH_POLE)
    yield "SPS from the South Pole", partial(traces, sps, 0.0)
    for where in (0, 10, 20, 50):
        yield f"RWM from {where}", partial(traces, rwm, float(where))


def _poles_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    figure, axes = style.grid(2, 2, f"N(0, I) with d = {settings['dimension']}", (4.6, 2.3))
    for column, name in enumerate(("first coordinate", "negative log density")):
        for sampler, found in results.items():
            line, trace = "-" if "SPS" in sampler else "--", found["traces"][column]
            axes[0, column].plot(trace["step"], trace["value"], line, label=sampler)
            axes[1, column].plot(found["acfs"][column], line)
        axes[0, column].set(xscale="log", xlabel="step", ylabel=name)
        axes[1, column].set(xlabel="lag", ylabel="ACF over the second half")
    axes[0, 1].set(yscale="symlog", ylim=(0, None))
    style.shared_legend(figure, axes[0, 0])
    return figure


def _poles_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [[name, found["steps_to_bulk"], found["acceptance"]] for name, found in results.items()]
    return markdown(["chain", "steps to the bulk", "acceptance"], rows)


def _blocks_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def compare(num_blocks: int) -> dict[str, Any]:
        cov = block_diag(*[[[1, 0.8], [0.8, 1]]] * num_blocks, np.eye(100 - 2 * num_blocks))
        logdensity = sj.targets.student_t(100, 100, cov=cov).logdensity
        exact = (
            student_t_draws(setup.seed, (settings["draws"], 100), 100) @ np.linalg.cholesky(cov).T
        )
        h = step_for_acceptance(setup.key(), sj.sps(logdensity, 1.0), exact, 0.234, largest=10)
        found: dict[str, Any] = {"step_size": h}
        for name, kernel in (
            ("SPS", sj.sps(logdensity, h)),
            ("GSPS", sj.gsps(logdensity, h, cov=cov)),
        ):
            trace = _chain(setup, kernel, exact[:8], settings["steps"])
            series = sj.diagnostics.latitude(trace.draws, kernel.projection), trace.draws[..., 0]
            found[name] = {
                "acceptance": trace.info.acceptance_rate.mean(),
                "acfs": [acf(each, min(150, settings["steps"] // 2)) for each in series],
            }
        return found

    for num_blocks in settings["blocks"]:
        yield str(num_blocks), partial(compare, num_blocks)


def _blocks_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    title = "t with d = ν = 100 and correlated pairs; GSPS knows the covariance"
    figure, axes = style.grid(2, 2, title, (4.2, 2.1), sharex=True, sharey=True)
    for row, sampler in zip(axes, ("SPS", "GSPS"), strict=True):
        for column, name in enumerate(("latitude", "first coordinate")):
            for num_blocks, found in results.items():
                row[column].plot(found[sampler]["acfs"][column], label=f"blocks: {num_blocks}")
            row[column].set(title=f"{sampler}, {name}", xlabel="lag", ylabel="ACF")
            row[column].label_outer()
    style.shared_legend(figure, axes[0, 0])
    return figure


def _blocks_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [
        [blocks, found["step_size"], found["SPS"]["acceptance"], found["GSPS"]["acceptance"]]
        for blocks, found in results.items()
    ]
    return markdown(["blocks", "h", "SPS acceptance", "GSPS acceptance"], rows)


EXPERIMENTS = [
    Experiment(
        "cauchy_regression",
        "SPS against RWM from far away",
        lambda setup: {"steps": setup.pick(100, 50_000, 200_000)},
        _regression_parts,
        _regression_draw,
        _regression_table,
    ),
    Experiment(
        "poles",
        "traces and ACFs from both poles, against RWM",
        lambda setup: {"dimension": 100, "steps": setup.pick(100, 20_000, 20_000)},
        _poles_parts,
        _poles_draw,
        _poles_table,
    ),
    Experiment(
        "blocks",
        "SPS against GSPS over 1 to 50 correlated blocks",
        lambda setup: {
            "blocks": setup.pick([1, 50], [1, 2, 5, 10, 20, 50], [1, 2, 5, 10, 20, 50]),
            "draws": setup.pick(16, 1000, 4000),
            "steps": setup.pick(40, 2000, 8000),
        },
        _blocks_parts,
        _blocks_draw,
        _blocks_table,
    ),
]
