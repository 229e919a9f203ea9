"""`python -m stereojax`: a robust regression on real data, to see that everything works."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import stereojax as sj
from stereojax.adaptation.plan import METHODS

# 21 days of a plant that oxidised ammonia: K. A. Brownlee, Statistical Theory and Methodology in
# Science and Engineering, 2nd edition, Wiley, 1965.
_COVARIATES = {
    "air_flow": "80 80 75 62 62 62 62 62 58 58 58 58 58 58 50 50 50 50 50 56 70",
    "water_temp": "27 27 25 24 22 23 24 24 23 18 18 17 18 19 18 18 19 19 20 20 20",
    "acid_conc": "89 88 90 87 87 87 93 93 87 80 89 88 82 93 89 86 72 79 80 82 91",
}
_STACK_LOSS = "42 37 37 28 18 18 19 20 15 14 14 13 11 12 8 7 8 8 9 15 15"


def _logdensity(parameters: dict[str, Array]) -> Array:
    """Cauchy errors, flat priors on the coefficients and a half-Cauchy(5) prior on the scale."""
    residuals = np.array(_STACK_LOSS.split(), float) - parameters["intercept"]
    for name, values in _COVARIATES.items():
        residuals -= parameters[name] * np.array(values.split(), float)
    log_scale = parameters["log_scale"]
    scale = jnp.exp(log_scale)
    prior = log_scale - jnp.log1p((scale / 5) ** 2)
    return prior - jnp.sum(log_scale + jnp.log1p((residuals / scale) ** 2))


def _main(arguments: Any = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m stereojax", description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--version", action="version", version=sj.__version__)
    options = parser.parse_args(arguments)

    print(
        f"stereojax {sj.__version__} with JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    )
    print("Regression with Cauchy errors on the stack loss data (Brownlee, 1965)\n", flush=True)
    position = dict.fromkeys(["intercept", *_COVARIATES, "log_scale"], 0.0)
    started = time.perf_counter()
    key = jax.random.key(options.seed)
    result = sj.sample(key, _logdensity, position, options.method, num_draws=2000)
    seconds = time.perf_counter() - started
    print(f"{result.summary()}\n\n{result}\n")
    print(
        f"Time: {seconds:.1f} s in all, of which drawing took {result.sampling_seconds:.1f} s; "
        "the rest was compilation and warm-up."
    )


if __name__ == "__main__":
    _main()
