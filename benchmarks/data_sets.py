"""Small models with many simulated data sets, and nearly exact draws from each posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy import special, stats

_NUM_EXACT = 50_000
_DESIGN = np.random.default_rng(0).normal(size=(100, 5)) @ np.triu(np.ones((5, 5)))
_LINEAR, _LOGISTIC = _DESIGN[:30], _DESIGN / 2
_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])  # those of the eight schools


class Family(NamedTuple):
    dimension: int
    logdensity: Callable[[Any, Any], Any]  # (data, x)
    simulate: Callable[[Generator], tuple[np.ndarray, np.ndarray]]  # parameters and data
    exact: Callable[[Generator, np.ndarray], np.ndarray]


def _from_grid(generator: Generator, grid: np.ndarray, logs: np.ndarray) -> np.ndarray:
    shares = special.softmax(logs)
    return np.interp(generator.random(_NUM_EXACT), shares.cumsum() - shares / 2, grid)


def _linear(y: Any, x: Any) -> Any:
    """Standard normal priors on five slopes, and on the log of the noise."""
    squares = jnp.sum((y - _LINEAR @ x[:-1]) ** 2)
    return -x @ x / 2 - len(y) * x[-1] - squares * jnp.exp(-2 * x[-1]) / 2


def _simulate_linear(generator: Generator) -> tuple[np.ndarray, np.ndarray]:
    x = generator.normal(size=6)
    return x, generator.normal(_LINEAR @ x[:-1], np.exp(x[-1]))


def _exact_linear(generator: Generator, y: np.ndarray) -> np.ndarray:
    (left, roots, right), grid = np.linalg.svd(_LINEAR), np.linspace(-7, 7, 8000)
    variances = np.exp(2 * grid)[:, None] + np.pad(roots**2, (0, len(y) - len(roots)))
    turned = left.T @ y
    logs = -(grid**2 + (np.log(variances) + turned**2 / variances).sum(axis=1)) / 2
    noise = np.exp(2 * (log_noise := _from_grid(generator, grid, logs)[:, None]))
    total = noise + roots**2
    slopes = generator.normal(roots * turned[: len(roots)] / total, np.sqrt(noise / total))
    return np.hstack([slopes @ right, log_noise])


def _logistic(y: Any, x: Any) -> Any:
    """Standard normal priors on five slopes."""
    logits = _LOGISTIC @ x
    return jnp.sum(y * logits - jnp.logaddexp(0, logits)) - x @ x / 2


def _simulate_logistic(generator: Generator) -> tuple[np.ndarray, np.ndarray]:
    x = generator.normal(size=5)
    return x, (generator.logistic(size=len(_LOGISTIC)) < _LOGISTIC @ x).astype(float)


def _exact_logistic(generator: Generator, y: np.ndarray) -> np.ndarray:
    """By resampling from a t around the mode."""
    mode = np.zeros(5)
    for _ in range(30):
        chances = special.expit(_LOGISTIC @ mode)
        precision = np.eye(5) + _LOGISTIC.T * (chances * (1 - chances)) @ _LOGISTIC
        mode = mode + np.linalg.solve(precision, _LOGISTIC.T @ (y - chances) - mode)
    proposal = stats.multivariate_t(mode, np.linalg.inv(precision), 8, seed=generator)
    logits = (x := proposal.rvs(4 * _NUM_EXACT)) @ _LOGISTIC.T
    logs = (y * logits - np.logaddexp(0, logits)).sum(axis=1) - (x**2).sum(axis=1) / 2
    return generator.choice(x, _NUM_EXACT, p=special.softmax(logs - proposal.logpdf(x)))


def _hierarchy(y: Any, x: Any) -> Any:
    """Eight schools, in the non-centred form that suits NUTS: mu, log tau, and eight normals."""
    mean, spread, effects = x[0], jnp.exp(x[1]), x[2:]
    prior = x[1] - jnp.log1p((spread / 5) ** 2) - ((mean / 5) ** 2 + effects @ effects) / 2
    return prior - jnp.sum(((y - mean - spread * effects) / _ERRORS) ** 2) / 2


def _simulate_hierarchy(generator: Generator) -> tuple[np.ndarray, np.ndarray]:
    mean, spread = 5 * generator.normal(), 5 * abs(generator.standard_cauchy())
    effects = generator.normal(size=8)
    return np.r_[mean, np.log(spread), effects], generator.normal(mean + spread * effects, _ERRORS)


def _exact_hierarchy(generator: Generator, y: np.ndarray) -> np.ndarray:
    def given(log_spread: np.ndarray) -> tuple[np.ndarray, ...]:
        weights = 1 / (np.exp(2 * log_spread)[:, None] + _ERRORS**2)
        precision = 1 / 25 + weights.sum(axis=1)
        return weights, precision, weights @ y / precision

    weights, precision, centre = given(grid := np.linspace(-14, 14, 8000))
    logs = (np.log(weights) - weights * y**2).sum(axis=1) + precision * centre**2
    logs = (logs - np.log(precision)) / 2 + grid - np.log1p(np.exp(2 * grid) / 25)
    weights, precision, centre = given(log_spread := _from_grid(generator, grid, logs))
    mean, spread = generator.normal(centre, precision**-0.5)[:, None], np.exp(log_spread)[:, None]
    effects = generator.normal(weights * spread * (y - mean), np.sqrt(weights) * _ERRORS)
    return np.column_stack([mean, log_spread, effects])


FAMILIES = {
    "linear": Family(6, _linear, _simulate_linear, _exact_linear),
    "logistic": Family(5, _logistic, _simulate_logistic, _exact_logistic),
    "hierarchy": Family(10, _hierarchy, _simulate_hierarchy, _exact_hierarchy),
}


def simulated(name: str, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters from the prior, and a data set for each."""
    generator = np.random.default_rng(seed)
    parameters, data = zip(*(FAMILIES[name].simulate(generator) for _ in range(count)), strict=True)
    return np.array(parameters), np.array(data)
