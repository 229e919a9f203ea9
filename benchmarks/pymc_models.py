"""Some of the hierarchical posteriors as a PyMC user writes them; and nutpie on any model."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import hierarchical, posteriors
from stereojax.core.threads import usable_cores


def _schools(pm: Any, data: dict[str, Any]) -> None:
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", theta, data["sigma"], observed=data["y"])


def _seeds(pm: Any, data: dict[str, Any]) -> None:
    design = np.column_stack([np.ones(21), data["x1"], data["x2"], data["x1"] * data["x2"]])
    b = pm.Normal("b", 0, tau=pm.Gamma("tau", 0.001, 0.001), shape=21)
    logit = design @ pm.Normal("alpha", 0, 1000, shape=4) + b
    pm.Binomial("n", data["N"].astype(int), logit_p=logit, observed=data["n"].astype(int))


def _radon(pm: Any, data: dict[str, Any]) -> None:
    mu, sigma = pm.Normal("mu", 0, 10, shape=2), pm.HalfNormal("sigma", 1, shape=3)
    alpha, beta = (pm.Normal(n, mu[i], sigma[i], shape=85) for i, n in enumerate(("alpha", "beta")))
    county = data["county_idx"].astype(int) - 1
    mean = alpha[county] + data["floor_measure"] * beta[county]
    pm.Normal("y", mean, sigma[2], observed=data["log_radon"])


MODELS = {"schools_centered": _schools, "seeds": _seeds, "radon_slopes": _radon}


def load(name: str, posteriordb: Path) -> Any:
    import pymc as pm

    with pm.Model() as model:
        MODELS[name](pm, posteriors.read_data(hierarchical.MODELS[name][1], posteriordb))
    return model


def flattened(model: Any, draws: Any) -> np.ndarray:
    """Named draws as the flat vectors of the same model in `hierarchical`."""
    columns = []
    for name in sorted(variable.name for variable in model.free_RVs):
        values = np.asarray(draws[name])
        values = np.log(values) if name in ("sigma", "tau") else values
        columns.append(values.reshape(*values.shape[:2], -1))
    return np.concatenate(columns, axis=2)


class NutpieRun(NamedTuple):
    draws: Any
    seconds: float
    warmup_evaluations: int
    evaluations: int
    divergences: int

    @property
    def sampling_seconds(self) -> float:
        """nutpie reports one time, of which sampling is charged its share of the evaluations."""
        return self.seconds * self.evaluations / (self.warmup_evaluations + self.evaluations)


def nutpie_run(compiled: Any, seed: int, limit: float | None = None, **options: Any) -> NutpieRun:
    """Four chains on all cores, by the wall clock. Past the limit it raises ``TimeoutError``."""
    import nutpie

    options |= {"chains": 4, "cores": usable_cores(), "progress_bar": False, "blocking": False}
    started, sampler = time.perf_counter(), nutpie.sample(compiled, seed=seed, **options)
    try:
        trace = sampler.wait(timeout=limit)
    except TimeoutError:
        sampler.cancel()
        raise
    seconds, groups = time.perf_counter() - started, trace.to_dict()
    warmup, sampling = (int(groups[f"/{g}sample_stats"].n_steps.sum()) for g in ("warmup_", ""))
    divergences = int(groups["/sample_stats"].diverging.sum())
    return NutpieRun(groups["/posterior"], seconds, warmup, sampling, divergences)
