"""Eight schools (Rubin, 1981), with its posterior by quadrature."""

import numpy as np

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
