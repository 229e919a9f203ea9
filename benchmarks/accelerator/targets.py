"""The contest's four targets. Each has an exact answer, and needs no data file."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from benchmarks import cases, fields
from benchmarks.yardstick import LEVELS, Case

_QUADRATURE_DRAWS = 1e6  # as many exact draws would place a quantile as well as the grid does


def regression(num_rows: int = 100_000, num_columns: int = 30) -> Case:
    """Linear, with flat priors on the slopes and the log scale. It reports every parameter."""
    generator = np.random.default_rng(0)
    # Rounded first, so that the answer is exact in either precision.
    design = generator.standard_normal((num_rows, num_columns), np.float32)
    signal = design @ generator.standard_normal(num_columns)
    y = generator.normal(signal).astype(np.float32)

    def logdensity(x: Any) -> Any:
        residuals = (y - design @ x[1:]) * jnp.exp(-x[0])
        # Less its mean, so that float32 has digits left for the differences.
        return -jnp.sum(residuals**2 - 1) / 2 - num_rows * x[0]

    exact, freedom, levels = design.astype(float), num_rows - num_columns, LEVELS[:, None]
    slopes, (squares,), *_ = np.linalg.lstsq(exact, y.astype(float))
    errors = np.sqrt(squares / freedom * np.diag(np.linalg.inv(exact.T @ exact)))
    log_scale = np.log(squares / stats.chi2.isf(levels, freedom)) / 2
    quantiles = np.hstack([log_scale, stats.t.ppf(levels, freedom, slopes, errors)])
    return Case(logdensity, 1 + num_columns, lambda x: x, quantiles)


def groups(num_groups: int = 200) -> fields.LatentField:
    """Centred effects of uneven groups, under an unknown mean and log scale, with unit noise."""
    generator = np.random.default_rng(0)
    group = generator.choice(num_groups, 5 * num_groups, p=generator.dirichlet([2] * num_groups))
    y = generator.normal(1, 0.7, num_groups)[group] + generator.normal(size=len(group))
    counts, sums = np.bincount(group, minlength=num_groups), np.bincount(group, y, num_groups)

    def prior(hubs: Any) -> Any:
        return -(hubs[0] ** 2) / 50 + hubs[1] - jnp.exp(2 * hubs[1]) / 2

    def logdensity(x: Any) -> Any:
        effects = jnp.sum(((x[2:] - x[0]) * jnp.exp(-x[1])) ** 2) / 2 + num_groups * x[1]
        return prior(x) - effects - jnp.sum((y - x[2:][group]) ** 2) / 2

    def marginal(hubs: Any) -> Any:
        means, sizes = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
        spread = jnp.sqrt(jnp.exp(2 * hubs[1]) + 1 / sizes)
        return prior(hubs) + jax.scipy.stats.norm.logpdf(means, hubs[0], spread).sum()

    return fields.LatentField(logdensity, 2, 2 + num_groups, marginal)


def by_its_hubs(model: fields.LatentField) -> Case:
    """It reports the hubs, which are what mixes slowest."""
    with jax.enable_x64(True):
        quantiles = model.hub_quantiles(LEVELS, size=64)
    hubs = lambda x: x[..., : model.num_hubs]  # noqa: E731
    return Case(model.logdensity, model.dimension, hubs, quantiles, _QUADRATURE_DRAWS)


TARGETS: dict[str, Callable[[], Case]] = {
    "heavy_tail": partial(cases.elliptical, 100, 3),
    "regression": regression,
    "hierarchy": lambda: by_its_hubs(groups()),
    "field": lambda: by_its_hubs(fields.level(is_centred=False)),  # the form that suits the peers
}
