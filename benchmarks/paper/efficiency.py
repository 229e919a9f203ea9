"""How SPS fares when its radius, its centre or its scale is wrong."""

from functools import partial
from typing import Any

import numpy as np

import stereojax as sj
from benchmarks import style
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.paper.common import one_step, student_t_draws


def _radius_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def curve(ratio: float) -> dict[str, Any]:
        logdensity = sj.targets.student_t(100, 100).logdensity
        exact = student_t_draws(setup.seed, (settings["draws"], 100), 100)
        kernels = (
            sj.sps(logdensity, h, 10 * ratio) for h in np.geomspace(0.003, 3, settings["points"])
        )
        rates, jumps = np.array([one_step(setup.key(), kernel, exact) for kernel in kernels]).T
        return {"acceptance": rates, "esjd": jumps / 100}

    for ratio in settings["radii"]:
        yield str(ratio), partial(curve, ratio)


def _radius_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    figure, axes = style.grid(2, 4, "ESJD of SPS on a t with d = ν = 100", (2.4, 1.9), sharex=True)
    for ax, (ratio, curve) in zip(axes.flat, results.items(), strict=True):
        ax.plot(curve["acceptance"], curve["esjd"], ".-", label="SPS, as the step size varies")
        ax.axvline(0.234, color="k", linestyle=":", label="acceptance 0.234")
        ax.set(title=f"R = {ratio} √d", xlim=(0, 1), ylim=(0, None))
    figure.supylabel("ESJD per dimension", fontsize=9)
    for ax in axes[1]:
        ax.set_xlabel("acceptance rate")
    style.shared_legend(figure, axes[0, 0])
    return figure


def _radius_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [
        [
            ratio,
            max(c["esjd"]),
            c["acceptance"][np.argmax(c["esjd"])],
            f"{min(c['acceptance']):.2f}",
        ]
        for ratio, c in results.items()
    ]
    return markdown(["R / √d", "largest ESJD / d", "at acceptance", "lowest acceptance"], rows)


def _robustness_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def curve(fault: str, d: int, k: int) -> dict[str, Any]:
        wrong = (np.arange(d) < k).astype(float)
        mean, variance = (wrong, np.ones(d)) if fault == "mean" else (0 * wrong, 1 + wrong)
        logdensity = sj.targets.gaussian(d, mean, variance).logdensity
        exact = mean + np.sqrt(variance) * student_t_draws(setup.seed, (settings["draws"], d))
        scaled = np.geomspace(0.03, 30, settings["points"])
        kernels = (sj.sps(logdensity, value / np.sqrt(k * d)) for value in scaled)
        return {
            "scaled_step": scaled,
            "acceptance": [one_step(setup.key(), x, exact)[0] for x in kernels],
        }

    for fault in ("mean", "variance"):
        for d in settings["dimensions"]:
            for k in (2, 16):
                yield f"{fault}/d = {d}, k = {k}", partial(curve, fault, d, k)


def _robustness_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    figure, (axes,) = style.grid(1, 2, "A Gaussian with k coordinates off", (4.2, 2.7), sharey=True)
    titles = {"mean": "mean 1 in place of 0", "variance": "variance 2 in place of 1"}
    for ax, (fault, title) in zip(axes, titles.items(), strict=True):
        curves = {name.split("/")[1]: c for name, c in results.items() if name.startswith(fault)}
        for (label, curve), marker in zip(curves.items(), style.MARKERS, strict=False):
            ax.plot(curve["scaled_step"], curve["acceptance"], marker=marker, label=label)
        ax.set(title=title, xscale="log", xlabel="h √(k d)", ylabel="acceptance rate", ylim=(0, 1))
    style.shared_legend(figure, axes[0])
    return figure


EXPERIMENTS = [
    Experiment(
        "radius",
        "ESJD against acceptance for eight radii",
        lambda setup: {
            "radii": [0.9, 0.7, 0.5, 0.3, 1.1, 1.3, 2.0, 3.0],
            "points": setup.pick(3, 25, 40),
            "draws": setup.pick(16, 3000, 12_000),
        },
        _radius_parts,
        _radius_draw,
        _radius_table,
    ),
    Experiment(
        "robustness",
        "acceptance under a wrong mean or scale (Theorem 4.1)",
        lambda setup: {
            "dimensions": setup.pick([20], [100, 1000], [100, 1000]),
            "points": setup.pick(3, 12, 12),
            "draws": setup.pick(16, 1000, 3000),
        },
        _robustness_parts,
        _robustness_draw,
    ),
]
