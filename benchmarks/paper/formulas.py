"""The paper's formulas: g_k, the latitude approximations, and Table 1."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stereojax as sj
from benchmarks import style
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.paper.common import one_step, unit_t


def _g_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    z = np.linspace(-0.99, 0.9, 100)
    for k in settings["k"]:
        yield k, lambda k=float(k): {"latitude": z, "g": sj.theory.g(k, z) - sj.theory.g(k, 0)}


def _g_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    figure, ((ax,),) = style.grid(1, 1, "The potential on the sphere of a t with ν = k d", (5.5, 3))
    for (k, curve), line in zip(results.items(), ["--", "--", "--", "-", "-.", "-."], strict=True):
        ax.plot(
            curve["latitude"], curve["g"], line, label=f"k = {k.replace('inf', '∞ (Gaussian)')}"
        )
    ax.set(xlabel="latitude z", ylabel="$g_k(z) - g_k(0)$", ylim=(-1, 1))
    figure.legend(loc="outside right center")
    return figure


_FORMS = ("exact", "general", "transient", "stationary")


def _latitude_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def paths(pole: float) -> dict[str, Any]:
        d, h, steps = settings["dimension"], settings["step_size"], settings["steps"]
        generator = np.random.default_rng(setup.seed)
        noise = list(
            zip(generator.normal(size=steps), generator.chisquare(d - 1, steps), strict=True)
        )
        found = {form: [pole] for form in _FORMS}
        for form, path in found.items():
            path.extend(sj.theory.proposed_latitude(path[-1], h, d, *u, form) for u in noise)
        return found

    yield "North Pole", partial(paths, 1.0)
    yield "South Pole", partial(paths, -1.0)


def _latitude_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    title = f"Proposed latitudes, d = {settings['dimension']} and h = {settings['step_size']}"
    figure, axes = style.grid(2, 3, title, (3, 2), sharex=True, sharey="row")
    for row, (pole, paths) in zip(axes, results.items(), strict=True):
        for ax, form in zip(row, _FORMS[1:], strict=True):
            ax.plot(paths["exact"], label="exact")
            ax.plot(paths[form], "--", label="approximation, with the same noise")
            ax.set(title=f"{form} form, from the {pole}", xlabel="proposal", ylabel="latitude")
            ax.label_outer()
    style.shared_legend(figure, axes[0, 0])
    return figure


_PRINTED = {3: 7.1285, 5: 3.0187, 10: 1.7521, 20: 1.3336, 50: 1.1250, 100: 1.0612}


def _table_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def row(df: int) -> dict[str, Any]:
        d, ell = settings["dimension"], settings["ell"]
        logdensity, exact = unit_t(d, df, setup.seed, settings["draws"])
        kernel = sj.sps(logdensity, sj.theory.step_size_from_ell(ell, d))
        return {
            "formula": sj.theory.student_t_fisher_information(df),
            "quadrature": sj.theory.fisher_information(
                jax.jit(lambda x: -(df + 1) / 2 * jnp.log1p(x**2 / (df - 2)))
            ),
            "acceptance": one_step(setup.key(), kernel, exact)[0],
        }

    for df in _PRINTED:
        yield str(df), partial(row, df)


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = []
    for df, row in results.items():
        printed, ours = _PRINTED[int(df)], row["formula"]
        constants = [f"{value:.4f}" for value in (printed, ours, row["quadrature"])]
        rates = [*sj.theory.acceptance(settings["ell"], [printed, ours]), row["acceptance"]]
        rows.append([df, *constants, ours / (ours - 1), *(f"{rate:.3f}" for rate in rates)])
    header = ["ν", "C, paper", "C, corrected", "C, quadrature", "C / (C - 1)"]
    return markdown([*header, "acceptance by the paper's C", "by ours", "simulated"], rows)


def _table_draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    title = f"Acceptance on a product of t's, d = {settings['dimension']} and ℓ = {settings['ell']}"
    figure, ((ax,),) = style.grid(1, 1, title, (5, 2.8))
    dfs, ours = [int(df) for df in results], [row["formula"] for row in results.values()]
    ax.plot(dfs, sj.theory.acceptance(settings["ell"], ours), label="limit, corrected Table 1")
    printed = sj.theory.acceptance(settings["ell"], list(_PRINTED.values()))
    ax.plot(dfs, printed, "--", label="limit, printed Table 1")
    ax.plot(dfs, [row["acceptance"] for row in results.values()], "ko", label="simulated")
    ax.set(xscale="log", xlabel="degrees of freedom ν", ylabel="acceptance rate")
    ax.legend()
    return figure


EXPERIMENTS = [
    Experiment(
        "g_k",
        "the potential on the sphere for Student t targets",
        lambda setup: {"k": ["0.01", "0.1", "0.5", "1", "5", "inf"]},
        _g_parts,
        _g_draw,
    ),
    Experiment(
        "latitude",
        "the latitude approximations of Lemma 3.1",
        lambda setup: {"dimension": 100, "step_size": 0.1, "steps": 40},
        _latitude_parts,
        _latitude_draw,
    ),
    Experiment(
        "table_1",
        "the Fisher information of a t, corrected and checked",
        lambda setup: {
            "dimension": setup.pick(50, 400, 2000),
            "ell": 3.0,
            "draws": setup.pick(50, 4000, 10000),
        },
        _table_parts,
        _table_draw,
        _table,
    ),
]
