"""Compute a model's reference quantiles again, from four long NUTS chains on the expert's form."""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from arviz_stats.base import array_stats
from numpyro.infer import MCMC, NUTS

from benchmarks import cases
from benchmarks.model import REFERENCES, Model
from benchmarks.yardstick import LEVELS, least_ess

_MOST_EFFECTS = 24  # reported of each parameter


def reference(model: Model, num_draws: int, acceptance: float) -> dict[str, Any]:
    names = model.names
    kernel = NUTS(
        potential_fn=lambda w: -model.expert_logdensity(w),
        target_accept_prob=acceptance,
        dense_mass=len(names) <= 60,
    )
    mcmc = MCMC(kernel, num_warmup=2000, num_samples=num_draws, num_chains=4, progress_bar=False)
    starts = np.random.default_rng(0).uniform(-1, 1, (4, len(names)))
    mcmc.run(jax.random.key(0), init_params=starts)
    draws = np.asarray(jax.vmap(jax.vmap(model.from_expert))(mcmc.get_samples(True))[0])
    quantities = {}
    for indices in model.split(np.arange(len(names))).values():
        for index in np.unique(np.linspace(indices.min(), indices.max(), _MOST_EFFECTS, dtype=int)):
            quantiles = np.quantile(draws[..., index], LEVELS)
            quantities[names[index]] = {
                "quantiles": [float(f"{value:.7g}") for value in quantiles],
                "ess": round(least_ess(1.0 * (draws[..., index] <= quantiles[:, None, None]))),
            }
    return {
        "draws": 4 * num_draws,
        "divergent": int(mcmc.get_extra_fields()["diverging"].sum()),
        "worst_rhat": round(float(np.max(array_stats.rhat(np.moveaxis(draws, 2, 0)))), 4),
        "quantities": quantities,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.make_references", usage=__doc__)
    parser.add_argument("names", nargs="+", choices=cases.NAMED)
    parser.add_argument("--draws", type=int, default=10_000, help="from each chain")
    parser.add_argument("--acceptance", type=float, default=0.97)
    parser.add_argument("--posteriordb", type=Path)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.names:
        found = reference(cases.model(name, options.posteriordb), options.draws, options.acceptance)
        text = json.dumps(found).replace('{"quantiles"', '\n  {"quantiles"')
        (REFERENCES / f"{name}.json").write_text(text + "\n")
        print(name, {key: value for key, value in found.items() if key != "quantities"})


if __name__ == "__main__":
    main()
