"""Simulation-based calibration (Talts and others, arXiv 1804.06788) of the default call.

If `sample` is right, a parameter drawn from the prior has a uniform rank among the posterior
draws for the data that it generated.
"""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import stereojax as sj
from benchmarks import style
from benchmarks.experiment import Experiment, Parts, Setup, markdown

_NAMES = ("intercept", "slope", "log scale", "log density")
_COVARIATE = np.linspace(-1, 1, 12)
_BINS, _RANKS = 10, 160


def _logdensity(y: Any, x: Any) -> Any:
    """Errors and coefficients are t with 3 degrees of freedom, and the log scale is normal."""
    residuals = (y - x[0] - x[1] * _COVARIATE) * jnp.exp(-x[2])
    prior = -2 * jnp.sum(jnp.log1p(x[:2] ** 2 / 3)) - x[2] ** 2 / 2
    return prior - jnp.sum(x[2] + 2 * jnp.log1p(residuals**2 / 3))


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def replicate(number: int) -> dict[str, Any]:
        generator = np.random.default_rng([setup.seed, number])
        truth = np.append(generator.standard_t(3, 2), generator.normal())
        y = truth[0] + truth[1] * _COVARIATE + np.exp(truth[2]) * generator.standard_t(3, 12)
        logdensity = jax.tree_util.Partial(_logdensity, y)
        with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
            result = sj.sample(setup.key(number), logdensity, np.zeros(3), progress=False)
        # Ten draws a chain, a hundred steps apart, are as good as independent.
        values = np.dstack([result.draws, result.logdensity])[:, ::100].reshape(-1, 4)[: _RANKS - 1]
        ranks = np.sum(values < np.append(truth, logdensity(truth)), axis=0)
        return {"ranks": ranks, "warned": bool(result.warnings)}

    for number in range(settings["replicates"]):
        yield str(number), partial(replicate, number)


def _histograms(results: dict[str, Any]) -> list[np.ndarray]:
    ranks = np.transpose([found["ranks"] for found in results.values()])
    return [np.histogram(column, _BINS, (0, _RANKS))[0] for column in ranks]


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    p_values = [float(stats.chisquare(counts).pvalue) for counts in _histograms(results)]
    warned = sum(found["warned"] for found in results.values())
    header = ["replicates", "warned", *(f"p, {name}" for name in _NAMES)]
    return markdown(header, [[len(results), warned, *p_values]])


def _draw(results: dict[str, Any], settings: dict[str, Any]) -> Any:
    figure, (axes,) = style.grid(1, 4, "Ranks of the true value", (2.2, 1.9), sharey=True)
    low, high = stats.binom(len(results), 1 / _BINS).interval(0.99)
    for ax, name, counts in zip(axes, _NAMES, _histograms(results), strict=True):
        ax.axhspan(low, high, color="0.88", label="99 % range under uniformity")
        ax.stairs(counts, np.linspace(0, _RANKS, _BINS + 1), linewidth=1.5, label="stereojax")
        ax.set(title=name, xlabel="rank")
    axes[0].set_ylabel("replicates")
    style.shared_legend(figure, axes[0])
    return figure


EXPERIMENTS = [
    Experiment(
        "calibration",
        "simulation-based calibration on a heavy-tailed regression",
        lambda setup: {"replicates": setup.pick(2, 30, 100)},
        _parts,
        _draw,
        _table,
    )
]
