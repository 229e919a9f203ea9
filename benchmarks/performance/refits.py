"""Small models fitted again and again: the time, the memory, and the ranks of the truth."""

import gc
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import psutil
from jax.scipy.stats import norm
from scipy import stats

import stereojax as sj
from benchmarks import yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.isolation import Cap, isolated_row
from stereojax.core.threads import usable_cores

_DESIGN = np.column_stack([np.ones(100), np.random.default_rng(0).normal(1, 1, (100, 3))])
_GROUPS, _BINS = 8, 10
_RANKED = "mu", "tau", "theta"
_THINNED = 99  # draws that the truth is ranked among
Fit = Callable[[int, np.ndarray, Any], tuple[Any, Any]]  # (seed, y, last result) -> draws, result


def _regression_data(seed: int) -> tuple[None, np.ndarray]:
    return None, np.random.default_rng(seed).normal(_DESIGN @ [1, 2, -1, 0], 1.5)


def _from_the_prior(seed: int) -> tuple[list[float], np.ndarray]:
    generator = np.random.default_rng(seed)
    mu, tau = generator.normal(0, 5), abs(generator.normal(0, 2))
    theta = generator.normal(mu, tau, _GROUPS)
    return [mu, tau, theta[0]], generator.normal(theta)


def _hierarchy(y: Any) -> None:
    import numpyro
    from numpyro.distributions import HalfNormal, Normal

    mu, tau = numpyro.sample("mu", Normal(0, 5)), numpyro.sample("tau", HalfNormal(2))
    theta = numpyro.sample("theta", Normal(mu, tau).expand([_GROUPS]))
    numpyro.sample("y", Normal(theta), obs=y)


def _numpyro_model(y: Any) -> None:
    import numpyro
    from numpyro.distributions import HalfNormal, Normal

    beta = numpyro.sample("beta", Normal(0, 5).expand([4]))
    numpyro.sample("y", Normal(_DESIGN @ beta, numpyro.sample("sigma", HalfNormal(2))), obs=y)


def _pymc_model() -> Any:
    import pymc as pm

    with pm.Model() as model:
        mean = pm.math.dot(_DESIGN, pm.Normal("beta", 0, 5, shape=4))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=pm.Data("data", np.zeros(100)))
    return model


def _plain(key: Any, y: np.ndarray, **options: Any) -> sj.Result:
    def logdensity(p: dict[str, Any]) -> Any:
        prior = norm.logpdf(p["beta"], 0, 5).sum() + norm.logpdf(p["sigma"], 0, 2)
        return prior + norm.logpdf(y, _DESIGN @ p["beta"], p["sigma"]).sum()

    start = {"beta": np.zeros(4), "sigma": 1.0}
    return sj.sample(key, logdensity, start, bounds=({"sigma": 0}, None), **options)


def _ours(library: str, is_warm: bool, **options: Any) -> Fit:
    model = _pymc_model() if library == "PyMC" else None

    def fit(seed: int, y: np.ndarray, last: Any) -> tuple[Any, Any]:
        key, given = jax.random.key(seed), options | {"warm_start": last if is_warm else None}
        if model is not None:
            model.set_data("data", y)
            result = sj.interop.pymc.sample(key, model, progress=False, **given)
        elif library == "plain":
            result = _plain(key, y, progress=False, **given)
        else:
            function = _hierarchy if library == "hierarchy" else _numpyro_model
            result = sj.interop.numpyro.sample(key, function, (y,), progress=False, **given)
        return result.draws, result

    return fit


def _numpyro(is_reused: bool) -> Fit:
    from numpyro.infer import MCMC, NUTS

    def built() -> Any:
        sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
        method = "sequential" if is_reused else "vectorized"  # which compiles at every run
        options = {"chain_method": method, "jit_model_args": is_reused, "progress_bar": False}
        return MCMC(NUTS(_numpyro_model), **sizes, **options)

    once = built()

    def fit(seed: int, y: np.ndarray, last: Any) -> tuple[Any, Any]:
        mcmc = once if is_reused else built()
        mcmc.run(jax.random.key(seed), y)
        return jax.device_get(mcmc.get_samples(group_by_chain=True)), None

    return fit


def _nutpie(is_compiled_once: bool) -> Fit:
    import nutpie

    model = _pymc_model()
    once = nutpie.compile_pymc_model(model) if is_compiled_once else None

    def fit(seed: int, y: np.ndarray, last: Any) -> tuple[Any, Any]:
        model.set_data("data", y)
        compiled = once.with_data(data=y) if once else nutpie.compile_pymc_model(model)
        trace = nutpie.sample(
            compiled, chains=4, cores=usable_cores(), seed=seed, progress_bar=False
        )
        return {name: trace.posterior[name].values for name in ("beta", "sigma")}, None

    return fit


_OURS = {
    "plain, warm_start": partial(_ours, "plain", True),
    "NumPyro model": partial(_ours, "NumPyro", False),
    "NumPyro model, warm_start": partial(_ours, "NumPyro", True),
    "NumPyro model, warm_start, min_ess=1000": partial(_ours, "NumPyro", True, min_ess=1000),
    "PyMC model, warm_start": partial(_ours, "PyMC", True),
}
_PEERS = {
    "NumPyro's NUTS": partial(_numpyro, False),
    "NumPyro's NUTS, jit_model_args": partial(_numpyro, True),
    "nutpie, compiled again": partial(_nutpie, False),
    "nutpie, with_data": partial(_nutpie, True),
}
_MANY_TIMES = "NumPyro model, warm_start"  # to show whether memory grows
_CALIBRATED = {"calibration": partial(_ours, "hierarchy", True)}


def _work(who: str, count: int, first_seed: int) -> Iterator[Any]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    warnings.simplefilter("ignore")
    logging.disable()
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    fit, last, rows = (_OURS | _PEERS | _CALIBRATED)[who](), None, []
    simulated = _from_the_prior if who in _CALIBRATED else _regression_data
    yield None
    for seed in range(first_seed, first_seed + count + 1):
        (truth, y), started = simulated(seed), time.perf_counter()
        draws, last = fit(seed, y, last)
        seconds = time.perf_counter() - started
        columns = np.dstack([draws[name] for name in sorted(draws)])
        pooled = columns.reshape(-1, columns.shape[2])
        thinned = pooled[np.linspace(0, len(pooled) - 1, _THINNED).astype(int), : len(_RANKED)]
        compilations = sum(name.endswith("backend_compile_duration") for name in events)
        events.clear()
        gc.collect()
        row = {
            "seconds": seconds,
            "ess": yardstick.marginals(columns).ess.min(),
            "compiled": compilations,
            "megabytes": psutil.Process().memory_info().rss / 2**20,
            "warned": bool(last and last.warnings),
            "ranks": truth and (thinned < truth).sum(axis=0),
        }
        rows.append(row)
    yield {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "samplers": setup.pick([], [*_OURS, *_PEERS], [*_OURS, *_PEERS]),
        "refits": setup.pick(1, 5, 10),
        "calibration": setup.pick(1, 30, 200),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    run = partial(isolated_row, Cap(3600), _work)
    for who in settings["samplers"]:
        count = settings["calibration" if who == _MANY_TIMES else "refits"]
        yield who, partial(run, who, count, setup.seed)
    yield "calibration", partial(run, "calibration", settings["calibration"], setup.seed)


def _counts(results: dict[str, Any]) -> np.ndarray:
    """Of the refits' ranks, (quantity, bin)."""
    bins = np.array(results["calibration"]["ranks"])[1:] * _BINS // (_THINNED + 1)
    return np.array([np.bincount(column, minlength=_BINS) for column in bins.T])


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = []
    for who, run in results.items():
        if run["failure"]:
            rows.append([who, run["failure"], *[None] * 6])
        else:
            seconds, ess, memory = (np.array(run[n]) for n in ("seconds", "ess", "megabytes"))
            counts = (
                f"{np.count_nonzero(run[n][1:])}/{len(ess) - 1}" for n in ("compiled", "warned")
            )
            times = seconds[0], np.median(seconds[1:]), np.median(ess[1:])
            rows.append(
                [who, *times, *counts, float(np.median(np.diff(memory))), memory[-1] - memory[1]]
            )
    header = [
        "first fit, s",
        "refit, s",
        "its ESS",
        "compiled",
        "warned",
        "MB a refit",
        "MB in all",
    ]
    ranks = [
        [name, " ".join(map(str, counts)), float(stats.chisquare(counts).pvalue)]
        for name, counts in zip(_RANKED, _counts(results), strict=True)
    ]
    return "\n\n".join(
        [markdown(["sampler", *header], rows), markdown(["", "ranks by tenths", "p"], ranks)]
    )


EXPERIMENTS = [
    Experiment("refits", "a model fitted to data after data", _settings, _parts, table=_table)
]
