"""`python -m stereojax`: a hierarchical model on real data, to see that everything works."""

import argparse
import itertools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import cauchy, norm

import stereojax as sj
from stereojax.adaptation.plan import METHODS
from stereojax.fitting.family import layer_names

# The effect of coaching on test scores in eight schools, and its standard error: D. B. Rubin,
# Estimation in parallel randomized experiments, Journal of Educational Statistics 6, 1981.
_ESTIMATES = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def _logdensity(p: dict[str, Array]) -> Array:
    """The centred form, as a textbook writes it."""
    spread = jnp.exp(p["log_spread"])
    prior = norm.logpdf(p["mean"], 0, 5) + cauchy.logpdf(spread, 0, 5) + p["log_spread"]
    effects = norm.logpdf(p["effect"], p["mean"], spread)
    return prior + jnp.sum(effects + norm.logpdf(_ESTIMATES, p["effect"], _ERRORS))


def _funnel(result: sj.Result) -> str:
    """How far the effects lie from their mean at five spreads, as drawn and as straightened."""
    draws = result.draws
    log_spread, offsets = draws["log_spread"], draws["effect"] - draws["mean"][..., None]
    straight = jnp.dstack([draws["effect"], log_spread, draws["mean"]])
    for layer in reversed(result.projection.layers):
        straight = layer.inverse(straight)
    lines = [f"{'spread':>16}  {'the effects, as drawn':26}as the sampler sees them"]
    edges = np.quantile(log_spread, [1, 0.9, 0.65, 0.35, 0.1, 0])
    bands = [(log_spread >= low) & (log_spread <= high) for high, low in itertools.pairwise(edges)]
    widths = np.array(
        [[each[band].std() for each in (offsets, straight[..., :8])] for band in bands]
    )
    for band, row in zip(bands, widths / widths.max(axis=0), strict=True):
        bars = [("#" * (1 + 2 * round(10 * width))).center(21) for width in row]
        lines.append(f"{np.exp(np.median(log_spread[band])):16.1f}  {bars[0]:26}{bars[1]}".rstrip())
    return "\n".join(lines)


def _main(arguments: Any = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m stereojax", description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--version", action="version", version=sj.__version__)
    options = parser.parse_args(arguments)

    device = jax.devices()[0].device_kind
    print(f"stereojax {sj.__version__} with JAX {jax.__version__} on {device}")
    print("Eight schools (Rubin, 1981), in the centred form that has a funnel\n", flush=True)
    position = {"effect": np.zeros(8), "log_spread": 0.0, "mean": 0.0}
    started, key = time.perf_counter(), jax.random.key(options.seed)
    result = sj.sample(
        key, _logdensity, position, options.method, num_draws=2000, layers=layer_names()
    )
    seconds = time.perf_counter() - started
    print(f"{result}\n\n{result.summary()}\n\n{_funnel(result)}\n")
    print(
        f"Time: {seconds:.1f} s in all, of which drawing took {result.sampling_seconds:.1f} s; "
        "the rest was compilation and warm-up."
    )


if __name__ == "__main__":
    _main()
