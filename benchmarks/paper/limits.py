"""The high-dimensional limits on product targets: acceptance, ESJD and the diffusion."""

from functools import partial
from typing import Any

import numpy as np

import stereojax as sj
from benchmarks import style
from benchmarks.experiment import Experiment, Parts, Setup
from benchmarks.paper.common import one_step, start, unit_t

_DF = 10
_FISHER = sj.theory.student_t_fisher_information(_DF)


def _limits_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def curve(d: int, ratio: float) -> dict[str, Any]:
        logdensity, exact = unit_t(d, _DF, setup.seed, settings["draws"])
        ells = np.linspace(0.1, 1.4, settings["points"]) * sj.theory.optimal_ell(
            _FISHER, 0, 1, ratio
        )
        steps = np.minimum(sj.theory.step_size_from_ell(ells, d, ratio), 1e3)
        found = [
            one_step(setup.key(), sj.sps(logdensity, h, np.sqrt(ratio * d)), exact) for h in steps
        ]
        return {"ell": ells, "measured": np.transpose(found)}

    for ratio in (1, 4):
        for d in settings["dimensions"]:
            yield f"{ratio}/{d}", partial(curve, d, ratio)


def _limits_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    figure, axes = style.grid(2, 2, f"SPS on a product of unit-variance t's, ν = {_DF}", (3.8, 2.2))
    limits = {"acceptance rate": sj.theory.acceptance, "ESJD": sj.theory.esjd}
    for row, ratio in zip(axes, (1, 4), strict=True):
        for column, (name, limit) in enumerate(limits.items()):
            for d, marker in zip(settings["dimensions"], style.MARKERS, strict=False):
                curve = results[f"{ratio}/{d}"]
                row[column].plot(curve["ell"], curve["measured"][column], marker, label=f"d = {d}")
            ells = np.linspace(0.01, max(curve["ell"]), 100)
            row[column].plot(ells, limit(ells, _FISHER, 0, 1, ratio), "k", label="limit")
            row[column].set(title=f"R² = {ratio} d", xlabel="ℓ", ylabel=name)
    style.shared_legend(figure, axes[0, 0])
    return figure


def _first(x: Any) -> Any:
    return x[0]


def _diffusion_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    d, ell, steps = settings["dimension"], settings["ell"], 4 * settings["dimension"]

    def chain(sampler: Any) -> Any:
        logdensity, exact = unit_t(d, _DF, setup.seed, settings["chains"])
        kernel = sampler(logdensity, sj.theory.step_size_from_ell(ell, d))
        trace = sj.run(setup.key(1), kernel, start(setup.key(), kernel, exact), steps, keep=_first)[
            1
        ]
        return correlation(np.asarray(trace.draws))

    def langevin() -> Any:
        generator, dt = (
            np.random.default_rng(setup.seed),
            sj.theory.diffusion_speed(ell, _FISHER) / d,
        )
        path = [unit_t(1, _DF, setup.seed, 20 * settings["chains"])[1][:, 0]]
        for _ in range(steps):
            x = path[-1]
            drift = -(_DF + 1) * x / (_DF - 2 + x**2) / 2
            path.append(x + drift * dt + np.sqrt(dt) * generator.standard_normal(len(x)))
        return correlation(np.transpose(path))

    def correlation(x: np.ndarray) -> dict[str, Any]:
        """About the known mean of zero: centring each short chain would bias it."""
        lags = np.arange(0, d + 1, d // 20)
        products = np.array([np.mean(x[:, lag:] * x[:, : x.shape[1] - lag]) for lag in lags])
        return {"time": lags / d, "acf": products / products[0]}

    yield "RSPS", partial(chain, sj.rsps)
    yield "SPS", partial(chain, sj.sps)
    yield "Langevin limit", langevin


def _diffusion_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    title = (
        f"One coordinate of a product of t's, d = {settings['dimension']} and ℓ = {settings['ell']}"
    )
    figure, ((ax,),) = style.grid(1, 1, title, (5, 2.8))
    for (name, curve), line in zip(results.items(), ("o", "s", "k-"), strict=True):
        ax.plot(curve["time"], curve["acf"], line, label=name)
    ax.set(xlabel="lag, in units of d steps", ylabel="autocorrelation")
    ax.legend()
    return figure


EXPERIMENTS = [
    Experiment(
        "limits",
        "acceptance and ESJD against their limits on product targets",
        lambda setup: {
            "dimensions": setup.pick([50], [100, 1000], [100, 1000, 5000]),
            "points": setup.pick(2, 10, 10),
            "draws": setup.pick(50, 2000, 4000),
        },
        _limits_parts,
        _limits_draw,
    ),
    Experiment(
        "diffusion",
        "RSPS and SPS against the Langevin limit",
        lambda setup: {
            "dimension": setup.pick(20, 200, 400),
            "ell": 3.0,
            "chains": setup.pick(4, 100, 200),
        },
        _diffusion_parts,
        _diffusion_draw,
    ),
]
