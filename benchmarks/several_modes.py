"""Problems with several modes, each with its evidence and the mass of each of its regions."""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize, special, stats


class Multimodal(NamedTuple):
    """The prior is uniform on the box; with no box, it is standard normal."""

    log_likelihood: Callable[[Any], Any]
    box: tuple[np.ndarray, np.ndarray] | None
    start: np.ndarray  # inside one mode
    region: Callable[[np.ndarray], np.ndarray]  # points (..., d) -> the number of each one's mode
    truth: Callable[[], tuple[float, np.ndarray]]  # the log evidence, and each region's weight
    period: Any = None

    @property
    def options(self) -> dict[str, Any]:
        """For `sample`, where a period takes the place of a high bound."""
        if self.box is None or self.period is None:
            return {"bounds": self.box}
        high = np.where(np.isfinite(self.period), np.inf, self.box[1])
        return {"bounds": (self.box[0], high), "period": self.period}

    def logdensity(self, x: Any) -> Any:
        """Inside the box."""
        return self.log_likelihood(x) + self.log_prior(x if self.box is None else self.start)

    def log_prior(self, x: Any) -> Any:
        if self.box is None:
            return norm.logpdf(x).sum()
        is_inside = jnp.all((self.box[0] <= x) & (x <= self.box[1]))
        return jnp.where(is_inside, -np.log(self.box[1] - self.box[0]).sum(), -jnp.inf)

    def from_cube(self, u: np.ndarray) -> np.ndarray:
        if self.box is None:
            return special.ndtri(u)
        return self.box[0] + u * (self.box[1] - self.box[0])


def _cube(dimension: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    return np.full(dimension, float(low)), np.full(dimension, float(high))


def _by_region(log_masses: np.ndarray, regions: np.ndarray) -> tuple[float, np.ndarray]:
    total = special.logsumexp(log_masses)
    return float(total), np.bincount(regions.ravel(), np.exp(log_masses - total).ravel())


def _nearest(centres: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.argmin(np.sum(centres**2, axis=1) - 2 * x @ centres.T, axis=-1)


def eggbox() -> Multimodal:
    peaks = np.array([(i, j) for i in range(6) for j in range(6) if (i + j) % 2 == 0]) * 2 * np.pi

    def log_likelihood(x: Any, xp: Any = jnp) -> Any:
        return (2 + xp.cos(x[..., 0] / 2) * xp.cos(x[..., 1] / 2)) ** 5

    def truth() -> tuple[float, np.ndarray]:
        axis = (np.arange(1000) + 0.5) / 1000 * 10 * np.pi
        grid = np.stack(np.meshgrid(axis, axis), axis=-1)
        return _by_region(log_likelihood(grid, np) - 2 * np.log(1000), _nearest(peaks, grid))

    box = _cube(2, 0, 10 * np.pi)
    return Multimodal(log_likelihood, box, peaks[7] + 0.05, partial(_nearest, peaks), truth)


def shells(dimension: int) -> Multimodal:
    centre = 3.5 * np.eye(dimension)[0]

    def log_likelihood(x: Any) -> Any:
        radii = jnp.linalg.norm(jnp.stack([x - centre, x + centre]), axis=1)
        return jax.nn.logsumexp(norm.logpdf(radii, 2, 0.1))

    def truth() -> tuple[float, np.ndarray]:
        area = 2 * np.pi ** (dimension / 2) / math.gamma(dimension / 2)
        mass = 2 * area * stats.norm(2, 0.1).moment(dimension - 1)
        return math.log(mass) - dimension * math.log(12), np.array([0.5, 0.5])

    start, box = centre + 2 / dimension**0.5, _cube(dimension, -6, 6)
    return Multimodal(log_likelihood, box, start, lambda x: 1 * (x[..., 0] > 0), truth)


def log_gamma(dimension: int) -> Multimodal:
    def skewed(x: Any, centre: float) -> Any:
        return 30 * (x - centre) - jnp.exp(30 * (x - centre)) + math.log(30)

    def log_likelihood(x: Any) -> Any:
        first = jnp.logaddexp(skewed(x[0], 1 / 3), skewed(x[0], 2 / 3))
        second = jax.nn.logsumexp(norm.logpdf(x[1], np.array([1 / 3, 2 / 3]), 1 / 30))
        half = dimension // 2 + 1
        rest = skewed(x[2:half], 2 / 3).sum() + norm.logpdf(x[half:], 2 / 3, 1 / 30).sum()
        return first + second + rest - math.log(4)

    def region(x: np.ndarray) -> np.ndarray:
        return 2 * (x[..., 0] > 0.42) + (x[..., 1] > 0.5)

    def truth() -> tuple[float, np.ndarray]:
        below = stats.loggamma(1, [1 / 3, 2 / 3], 1 / 30).cdf(0.42).mean()
        return 0.0, np.repeat([below, 1 - below], 2) / 2

    start = np.full(dimension, 2 / 3)
    return Multimodal(log_likelihood, _cube(dimension, 0, 1), start, region, truth)


def mixture(
    dimension: int, df: float, seed: int = 0, weights: Any = (0.5, 0.3, 0.15, 0.05)
) -> Multimodal:
    """Rotated Gaussian (df = inf) or t components. It starts in the lightest."""
    generator, count = np.random.default_rng([seed, dimension]), len(weights)
    centres = generator.uniform(-6, 6, (count, dimension))
    scales = np.exp(generator.uniform(math.log(0.1), 0, (count, dimension)))
    rotations = np.linalg.qr(generator.standard_normal((count, dimension, dimension)))[0]
    whiten, heights = rotations / scales[:, None], np.log(weights) - np.log(scales).sum(axis=1)

    def terms(x: Any, xp: Any) -> Any:
        squares = xp.sum(xp.einsum("...ki,kij->...kj", x[..., None, :] - centres, whiten) ** 2, -1)
        if np.isinf(df):
            return heights - squares / 2 - dimension / 2 * math.log(2 * math.pi)
        peak = stats.multivariate_t(np.zeros(dimension), df=df).logpdf(np.zeros(dimension))
        return heights + peak - (df + dimension) / 2 * xp.log1p(squares / df)

    def region(x: np.ndarray) -> np.ndarray:
        return terms(x, np).argmax(axis=-1)

    def truth() -> tuple[float, np.ndarray]:
        random, size, masses = np.random.default_rng(0), 100_000, np.zeros(count)
        for k, weight in enumerate(weights):
            z = random.standard_normal((size, dimension))
            z = z if np.isinf(df) else z / np.sqrt(random.chisquare(df, (size, 1)) / df)
            x = centres[k] + (z * scales[k]) @ rotations[k].T
            masses += weight * np.bincount(region(x), np.abs(x).max(axis=1) < 10, count) / size
        return math.log(masses.sum()) - dimension * math.log(20), masses / masses.sum()

    box = _cube(dimension, -10, 10)
    return Multimodal(lambda x: jax.nn.logsumexp(terms(x, jnp)), box, centres[-1], region, truth)


def period() -> Multimodal:
    """Frequency, amplitude, phase, offset and jitter of a sinusoid that is seen once a night."""
    generator = np.random.default_rng(1)
    times = np.sort(generator.choice(60, 40, replace=False)) + generator.normal(-30, 0.02, 40)
    y = np.sin(2 * np.pi * 0.23 * times + 1) + 0.3 + generator.normal(0, 0.4, 40)
    low, high = np.array([0.02, 0, 0, -2, 0.05]), np.array([1.5, 3, 2 * np.pi, 2, 2])

    def log_likelihood(x: Any) -> Any:
        frequency, amplitude, phase, offset, jitter = x
        mean = offset + amplitude * jnp.sin(2 * np.pi * frequency * times + phase)
        return norm.logpdf(y, mean, jitter).sum()

    def region(x: np.ndarray) -> np.ndarray:
        return np.digitize(x[..., 0], [0.5, 1.0])

    def truth() -> tuple[float, np.ndarray]:
        # Given the frequency and jitter, the sine's, cosine's and constant's coefficients are
        # normal. Their prior is 1 / amplitude, which hardly varies across a peak.
        f, jitter = np.linspace(low[0], high[0], 15_000), np.linspace(low[4], high[4], 200)
        angles = 2 * np.pi * f[:, None] * times
        design = np.stack([np.sin(angles), np.cos(angles), np.ones_like(angles)], axis=-1)
        inverse = np.linalg.inv(design.swapaxes(1, 2) @ design)
        best = np.einsum("fij,fj->fi", inverse, y @ design)
        squares = y @ y - np.sum(best * (y @ design), axis=1)
        amplitude = np.hypot(best[:, 0], best[:, 1])
        logs = (3 - len(y)) * np.log(np.sqrt(2 * np.pi) * jitter) - squares[:, None] / jitter**2 / 2
        logs += (np.linalg.slogdet(inverse)[1] / 2 - np.log(amplitude))[:, None]
        logs += np.log1p(inverse[:, 0, 0, None] * jitter**2 / amplitude[:, None] ** 2 / 2)
        cell = math.log((f[1] - f[0]) * (jitter[1] - jitter[0])) - np.log(high - low).sum()
        is_allowed = (amplitude < high[1]) & (np.abs(best[:, 2]) < high[3])
        masses = np.where(is_allowed, special.logsumexp(logs, axis=1) + cell, -np.inf)
        return _by_region(masses, region(f[:, None]))

    start, turn = np.array([0.77, 1, 2.1, 0.3, 0.4]), np.where(np.arange(5) == 2, high, np.inf)
    return Multimodal(log_likelihood, (low, high), start, region, truth, turn)


def factor() -> Multimodal:
    """Two factors on six indicators: 11 loadings with free signs, and six log noise scales."""
    generator = np.random.default_rng(0)
    loadings = np.array([[1, 0], [0.3, 1], [0.9, 0.2], [0.8, -0.5], [-0.2, 0.9], [0.5, 0.7]])
    y = generator.standard_normal((200, 2)) @ loadings.T + generator.normal(0, 0.5, (200, 6))
    start = np.r_[loadings[:, 0], loadings[1:, 1], np.full(6, -0.7)]

    def log_likelihood(x: Any) -> Any:
        columns = jnp.stack([x[:6], jnp.append(0, x[6:11])])
        covariance = columns.T @ columns + jnp.diag(jnp.exp(2 * x[11:]))
        root = jnp.linalg.cholesky(covariance)
        squares = jnp.sum(jax.scipy.linalg.solve_triangular(root, scatter, lower=True) ** 2)
        return -squares / 2 - len(y) * jnp.sum(jnp.log(np.sqrt(2 * np.pi) * jnp.diag(root)))

    def truth() -> tuple[float, np.ndarray]:
        # Importance sampling in one of the four mirror images.
        def total(x: Any) -> Any:
            return log_likelihood(x) + norm.logpdf(x).sum()

        with jax.enable_x64():
            cost = jax.jit(jax.value_and_grad(lambda x: -total(x)))
            top = optimize.minimize(cost, start, jac=True).x
            shape = -1.2 * np.linalg.inv(jax.hessian(total)(top))
            proposal = stats.multivariate_t(top, shape, df=8, seed=0)
            x = proposal.rvs(400_000)
            logs = np.asarray(jax.jit(jax.vmap(total))(x)) - proposal.logpdf(x)
        return special.logsumexp(logs) + math.log(4 / len(x)), np.full(4, 0.25)

    def region(x: np.ndarray) -> np.ndarray:
        return 2 * (x[..., 0] > 0) + (x[..., 6] > 0)

    scatter = np.linalg.cholesky(y.T @ y)
    return Multimodal(log_likelihood, None, start, region, truth)


PROBLEMS: dict[str, Callable[[], Multimodal]] = {
    "eggbox": eggbox,
    **{f"shells_{d}": partial(shells, d) for d in (2, 5, 10, 20)},
    **{f"log_gamma_{d}": partial(log_gamma, d) for d in (10, 30)},
    **{f"mixture_{d}": partial(mixture, d, np.inf) for d in (5, 20, 50)},
    **{f"t_mixture_{d}": partial(mixture, d, 5) for d in (5, 20, 50)},
    "period": period,
    "factor": factor,
}


@functools.cache
def truth(name: str) -> tuple[float, np.ndarray]:
    return PROBLEMS[name]().truth()
