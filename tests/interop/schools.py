"""Eight schools (Rubin, 1981), with its posterior by quadrature."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

from benchmarks import yardstick

Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SIGMA = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def score(draws):
    """The yardstick for θ, μ and τ. Given τ the model is Gaussian, and τ is one integral."""
    generator, count = np.random.default_rng(0), 100_000
    taus = 5 * np.tan(np.linspace(0, np.pi / 2, 20_000, endpoint=False) + 1e-5)  # even in the prior
    weights = 1 / (SIGMA**2 + taus[:, None] ** 2)
    precision = weights.sum(axis=1) + 1 / 25
    mean = weights @ Y / precision
    evidence = np.exp(
        (np.log(weights).sum(1) - np.log(precision) - weights @ Y**2 + precision * mean**2) / 2
    )
    index = generator.choice(len(taus), count, p=evidence / evidence.sum())
    tau, mu = taus[index, None], generator.normal(mean[index], precision[index] ** -0.5)[:, None]
    variance = 1 / (1 / SIGMA**2 + 1 / tau**2)
    theta = generator.normal(variance * (Y / SIGMA**2 + mu / tau**2), np.sqrt(variance))
    case = yardstick.from_reference(None, 10, lambda x: x, np.hstack([theta, mu, tau]))
    return yardstick.score(case, np.dstack([draws["theta"], draws["mu"], draws["tau"]]))


def log_evidence(kept=slice(None)):
    """The marginal likelihood, by the midpoint rule over the quantiles of τ's prior."""
    taus = 5 * np.tan((np.arange(4000) + 0.5) * np.pi / 8000)
    y, sigma = Y[kept], SIGMA[kept]
    covariances = 25 + np.eye(len(y)) * (sigma**2 + taus[:, None] ** 2)[:, None]
    squares = np.linalg.solve(covariances, y) @ y
    return np.log(np.mean(np.exp(-(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2)))


def _hyperprior(p):
    half_cauchy = np.log(2) + cauchy.logpdf(jnp.exp(p["log_tau"]), 0, 5) + p["log_tau"]
    return norm.logpdf(p["mu"], 0, 5) + half_cauchy


def centred(p):
    effects = norm.logpdf(p["theta"], p["mu"], jnp.exp(p["log_tau"]))
    return _hyperprior(p) + jnp.sum(effects + norm.logpdf(Y, p["theta"], SIGMA))


def non_centred(p):
    theta = p["mu"] + jnp.exp(p["log_tau"]) * p["theta"]
    return _hyperprior(p) + jnp.sum(norm.logpdf(p["theta"]) + norm.logpdf(Y, theta, SIGMA))


def assert_alike_by_loo(arviz, fits):
    """Two forms of the one model must predict alike."""
    table = arviz.compare(fits)
    column = "elpd" if "elpd" in table else "elpd_loo"
    assert set(table.index) == set(fits) and np.ptp(table[column].astype(float)) < 0.5
    exact = sum(log_evidence() - log_evidence(np.arange(8) != left_out) for left_out in range(8))
    assert abs(getattr(arviz.loo(next(iter(fits.values()))), column) - exact) < 0.5
