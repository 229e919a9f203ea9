"""The PyMC models of twiecki/posteriordb, as they stand, under stereojax and under nutpie."""

import json
import os
import runpy
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks import posteriors, pymc_models, yardstick
from benchmarks.stages import cpu_seconds, profiled
from stereojax.core.position import Layout

CONVERGED = 1.05  # R-hat
_PATIENCE = 3  # times the whole call of nutpie's default, after which its low-rank one is ended
# The repository's other models are kept unseen, so that they stay a fair test.
GROUPS = {
    "ordinary": (
        "Rate_4_data-Rate_4_model",
        "arK-arK",
        "diamonds-diamonds",
        "kidiq-kidscore_interaction",
        "sesame_data-sesame_one_pred_a",
        "wells_data-wells_daae_c_model",
        "GLM_Poisson_Data-GLM_Poisson_model",
        "garch-garch11",
        "dogs-dogs",
        "dogs-dogs_hierarchical",
        "Survey_data-Survey_model",
        "Mt_data-Mt_model",
        "hmm_example-hmm_example",
    ),
    "hierarchical": (
        "eight_schools-eight_schools_centered",
        "GLMM_data-GLMM1_model",
        "seeds_data-seeds_model",
        "radon_mn-radon_variable_intercept_slope_centered",
        "radon_all-radon_variable_intercept_slope_noncentered",
        "radon_mod-radon_county",
        "irt_2pl-irt_2pl",
        "lsat_data-lsat_model",
        "fims_Aus_Jpn_irt-2pl_latent_reg_irt",
        "Mth_data-Mth_model",
        "sat-hier_2pl",
    ),
    "fields": (
        "gp_pois_regr-gp_pois_regr",
        "mcycle_gp-accel_gp",
        "election88-election88_full",
        "state_wide_presidential_votes-hierarchical_gp",
        "uk_drivers-state_space_stochastic_level_stochastic_seasonal",
        "rstan_downloads-prophet",
        "traffic_accident_nyc-bym2_offset_only",
        "ovarian-logistic_regression_rhs",
    ),
    "mixtures": ("normal_2-normal_mixture", "normal_5-normal_mixture_k", "three_men1-ldaK2"),
}


def has_models(clone: Path | None) -> bool:
    return clone is not None and (clone / "posterior_database" / "models" / "pymc").is_dir()


def load(name: str, clone: Path) -> Any:
    """Runs the clone's code."""
    import pymc as pm

    root = clone / "posterior_database"
    about = json.loads((root / "posteriors" / f"{name}.json").read_text())
    data = posteriors.read_json(root / "data" / "data" / f"{about['data_name']}.json.zip")
    source = root / "models" / "pymc" / f"{about['model_name']}.py"
    make_model = runpy.run_path(str(source), {"pm": pm, "np": np})["make_model"]
    try:
        return make_model({k: np.array(v) if isinstance(v, list) else v for k, v in data.items()})
    except (TypeError, ValueError, IndexError):  # a few want lists
        return make_model(data)


def _loaded(name: str, clone: Path, cache: str) -> Any:
    """In a process that has yet to import PyMC. An empty cache makes every call compile."""
    os.environ["PYTENSOR_FLAGS"] = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={cache}"
    os.environ["NUMBA_CACHE_DIR"] = cache
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", True)
    jax.devices()  # fixes their number, which PyMC would raise
    warnings.simplefilter("ignore")
    return load(name, clone)


def _scored(model: Any, draws: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """The free variables' draws (chain, draw, column), and the entries of a row."""
    arrays = {variable.name: np.asarray(draws[variable.name]) for variable in model.free_RVs}
    layout = Layout.of(arrays, leading=2)
    columns = layout.flatten(arrays)
    marginals = yardstick.marginals(columns)
    return columns, {"ess": marginals.ess.min(), "marginals": marginals, "names": layout.names()}


def with_nutpie(
    name: str, clone: Path, cache: str, key: int, sizes: dict[str, int]
) -> Iterator[dict[str, Any] | None]:
    """The better of its two adaptations, by ESS a second. Each is charged for the compilation."""
    model = _loaded(name, clone, cache)
    import nutpie

    yield None
    steps = {"draws": sizes["num_draws"], "tune": sizes["num_warmup"]} if sizes else {}
    started, before = time.perf_counter(), cpu_seconds()
    compiled = nutpie.compile_pymc_model(model)
    compiling, compiling_cpu = time.perf_counter() - started, cpu_seconds() - before
    best, limit = (False, -1.0), None
    for adaptation in ("diag", "low_rank"):
        before = cpu_seconds()
        try:
            run = pymc_models.nutpie_run(compiled, key, limit, adaptation=adaptation, **steps)
        except TimeoutError:
            return
        row = {
            "adaptation": adaptation,
            "seconds": compiling + run.seconds,
            "cpu_seconds": compiling_cpu + cpu_seconds() - before,
            "sampling_seconds": run.sampling_seconds,
            "evaluations": run.evaluations,
            "divergences": run.divergences,
        }
        columns, entries = _scored(model, run.draws)
        row |= entries | {"r_hat": yardstick.worst_r_hat(columns)}
        if (merit := (row["r_hat"] < CONVERGED, row["ess"] / row["seconds"])) > best:
            best = merit
            yield row
        limit = _PATIENCE * row["seconds"] - compiling


def with_stereojax(
    name: str, clone: Path, cache: str, key: int, sizes: dict[str, int], cap: float, peer: Any
) -> Iterator[dict[str, Any] | None]:
    """``peer`` is the `Marginals` of the other sampler, if it finished."""
    model = _loaded(name, clone, cache)
    sample = sj.interop.pymc.sample
    yield None
    started = time.perf_counter()
    with profiled(cap) as cost:
        result = sample(jax.random.key(key), model, progress=False, **sizes)
    yield cost | {"seconds": time.perf_counter() - started, "cpu_seconds": cost["seconds"]}
    if "failure" in cost:
        return
    columns, entries = _scored(model, result.draws)
    if peer is not None:
        gaps = yardstick.gaps(columns, entries["marginals"], peer)
        entries |= {"gap": gaps.max(), "gap_in": entries["names"][gaps.argmax()]}
    yield entries | {
        "dimension": len(result.projection.loc),
        "sampling_seconds": result.sampling_seconds,
        "evaluations": int(result.info.num_evaluations.sum()),
        "warmup_evaluations": result.num_warmup_evaluations,
        "warnings": result.warnings,
        "reason": result.reason,
    }
