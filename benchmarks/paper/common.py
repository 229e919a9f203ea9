"""What several of the paper's experiments need."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stereojax as sj

start = jax.jit(lambda key, kernel, x: jax.vmap(kernel.init)(jax.random.split(key, len(x)), x))


def student_t_draws(seed: int, shape: tuple[int, int], df: float = np.inf) -> np.ndarray:
    """Exact draws from NumPy, which has nothing to compile. ``df=inf`` is N(0, I)."""
    generator = np.random.default_rng(seed)
    normals = generator.standard_normal(shape)
    return (
        normals if np.isinf(df) else normals * np.sqrt(df / generator.chisquare(df, (shape[0], 1)))
    )


def unit_t(dimension: int, df: float, seed: int, num_draws: int) -> tuple[Any, np.ndarray]:
    """A product of Student t's of variance 1: its log density, and exact draws."""
    scale = np.sqrt((df - 2) / df)
    draws = scale * np.random.default_rng(seed).standard_t(df, (num_draws, dimension))
    return sj.targets.product_t(dimension, df, scale).logdensity, draws


@jax.jit
def one_step(key: Any, kernel: sj.Kernel, exact: Any) -> tuple[Any, Any]:
    """The stationary acceptance rate and ESJD, from one step of each exact draw."""
    states = start(key, kernel, exact)
    moved, info = jax.vmap(kernel.step)(jax.random.split(key, len(exact)), states)
    return info.acceptance_rate.mean(), jnp.sum((moved.position - exact) ** 2) / len(exact)


def step_for_acceptance(key: Any, kernel: Any, exact: Any, target: float, largest: float) -> float:
    """The step size at which acceptance is ``target``, or ``largest`` if it stays above that."""
    low, high = 1e-6, largest
    for _ in range(14):
        middle = np.sqrt(low * high)
        rate = one_step(key, kernel.replace(step_size=np.asarray(middle)), exact)[0]
        low, high = (middle, high) if rate > target else (low, middle)
    return float(high)


def acf(series: Any, max_lag: int) -> np.ndarray:
    return sj.diagnostics.autocorrelation(np.atleast_2d(series), max_lag)
