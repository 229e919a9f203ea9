"""Latent fields as people write them, on simulated data. The hubs are the first coordinates."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, special


class LatentField(NamedTuple):
    logdensity: Callable[[Any], Any]
    num_hubs: int
    dimension: int
    marginal: Callable[[Any], Any] | None = None  # the hubs' log density, where it is known

    def hub_quantiles(self, levels: np.ndarray, size: int = 28) -> np.ndarray:
        """(level, hub), by quadrature on a grid that closes in on the mass."""
        ends = np.tile([-12.0, 7.0], (self.num_hubs, 1))
        for _ in range(3):
            axes = np.linspace(*ends.T, size).T
            grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
            logs = jax.lax.map(self.marginal, grid.reshape(-1, len(axes)), batch_size=size)  # type: ignore[arg-type]
            logs = np.nan_to_num(logs, nan=-np.inf).reshape(grid.shape[:-1])
            inside, gap = grid[logs > logs.max() - 12], axes[:, 1] - axes[:, 0]
            ends = np.column_stack([inside.min(axis=0) - gap, inside.max(axis=0) + gap])
        quantiles = []
        for hub, axis in enumerate(axes):
            alone = special.logsumexp(np.moveaxis(logs, hub, 0).reshape(size, -1), axis=1)
            fine = np.linspace(axis[0], axis[-1], 4000)
            masses = special.softmax(interpolate.CubicSpline(axis, alone)(fine))
            quantiles.append(np.interp(levels, np.cumsum(masses) - masses / 2, fine))
        return np.transpose(quantiles)


def integrated(logdensity: Callable[[Any], Any], num_hubs: int, dimension: int) -> LatentField:
    """A field that is Gaussian given its hubs, so that Laplace's approximation is exact."""

    def marginal(hubs: Any) -> Any:
        joint = lambda field: logdensity(jnp.concatenate([hubs, field]))  # noqa: E731
        zeros = jnp.zeros(dimension - num_hubs)
        precision = -jax.hessian(joint)(zeros)
        mode = jnp.linalg.solve(precision, jax.grad(joint)(zeros))
        return joint(mode) - jnp.linalg.slogdet(precision)[1] / 2

    return LatentField(logdensity, num_hubs, dimension, marginal)


def _normal(residuals: Any, log_scale: Any = 0.0) -> Any:
    return -jnp.sum((residuals * jnp.exp(-log_scale)) ** 2 / 2 + log_scale)


def _half_normal(log_scales: Any) -> Any:
    """The density of the logs of half-normal scales."""
    return jnp.sum(log_scales - jnp.exp(2 * log_scales) / 2)


def _jointly_normal(values: Any, covariance: Any) -> Any:
    return jax.scipy.stats.multivariate_normal.logpdf(values, 0 * values, covariance)


def level(num_steps: int = 200, is_centred: bool = True) -> LatentField:
    """A random walk under noise."""
    generator = np.random.default_rng(3)
    y = np.cumsum(generator.normal(0, 0.15, num_steps)) + generator.normal(size=num_steps)

    def logdensity(x: Any) -> Any:
        step, noise, first = x[:3]
        path = x[2:] if is_centred else first + jnp.exp(step) * jnp.cumsum(x[2:].at[0].set(0))
        walk = _normal(jnp.diff(path), step) if is_centred else _normal(x[3:])
        return _half_normal(x[:2]) + _normal(first, 1.0) + walk + _normal(y - path, noise)

    def kalman(hubs: Any) -> Any:
        step, noise = jnp.exp(2 * hubs)

        def update(belief: Any, seen: Any) -> Any:
            mean, variance = belief
            total = variance + noise
            belief = mean + variance / total * (seen - mean), variance * noise / total + step
            return belief, _normal(seen - mean, jnp.log(total) / 2)

        return _half_normal(hubs) + jax.lax.scan(update, (0 * step, 0 * step + np.e**2), y)[1].sum()

    return LatentField(logdensity, 2, 2 + num_steps, kalman)


def volatility(num_steps: int = 400) -> LatentField:
    """Returns whose log variance is a centred autoregression."""
    generator, path = np.random.default_rng(3), [0.0]
    for shock in generator.normal(0, 0.25, num_steps - 1):
        path.append(0.95 * path[-1] + shock)
    y = generator.normal(size=num_steps) * np.exp((np.array(path) - 1) / 2)

    def logdensity(x: Any) -> Any:
        mean, memory, shock = x[0], jnp.tanh(x[1]), x[2]
        offsets = x[3:] - mean
        prior = _normal(mean, 1.5) + 20 * jnp.log1p(memory) + 1.5 * jnp.log1p(-memory)
        first = _normal(offsets[0], shock + jnp.log(jnp.cosh(x[1])))
        later = _normal(offsets[1:] - memory * offsets[:-1], shock)
        return prior + _half_normal(shock) + first + later + _normal(y, x[3:] / 2)

    return LatentField(logdensity, 3, 3 + num_steps)


def _intrinsic(grid: Any, log_scale: Any) -> Any:
    squares = sum(jnp.sum(jnp.diff(grid, axis=axis) ** 2) for axis in (0, 1))
    return -squares * jnp.exp(-2 * log_scale) / 2 - (grid.size - 1) * log_scale


def _grid_counts(side: int) -> tuple[np.ndarray, np.ndarray]:
    generator, (row, column) = np.random.default_rng(3), np.indices((side, side))
    exposure = generator.gamma(2, 1.5, (side, side))
    risk = np.exp(0.3 * (np.sin(row / 3) + np.cos(column / 4)))
    return exposure, generator.poisson(exposure * risk)


def spatial(side: int = 16) -> LatentField:
    """Counts on a grid, whose log risk is an intrinsic autoregression."""
    exposure, counts = _grid_counts(side)

    def logdensity(x: Any) -> Any:
        grid = x[1:].reshape(side, side)
        likelihood = jnp.sum(counts * grid - exposure * jnp.exp(grid))
        return _half_normal(x[0]) + _intrinsic(grid, x[0]) + likelihood

    return LatentField(logdensity, 1, 1 + side**2)


def crossed(num_rows: int = 2000) -> LatentField:
    """Binary answers, with four crossed sets of centred effects, some of them tiny."""
    generator, sizes = np.random.default_rng(3), (4, 5, 16, 40)
    starts = np.cumsum([0, *sizes[:-1]])
    groups = starts + generator.integers(sizes, size=(num_rows, 4))
    effects = generator.normal(0, np.repeat([0.1, 0.4, 0.15, 0.3], sizes))
    y = generator.logistic(size=num_rows) < 0.3 + effects[groups].sum(axis=1)

    def logdensity(x: Any) -> Any:
        logits = x[4] + x[5:][groups].sum(axis=1)
        prior = (
            _half_normal(x[:4]) + _normal(x[4], 2.0) + _normal(x[5:], x[np.repeat(range(4), sizes)])
        )
        return prior + jnp.sum(y * logits - jax.nn.softplus(logits))

    return LatentField(logdensity, 4, 5 + sum(sizes))


def gappy_autoregression(num_steps: int = 150) -> LatentField:
    """A centred autoregression, of which a third is unseen, in runs of ten."""
    generator, times = np.random.default_rng(4), np.arange(num_steps)
    seen = times[times % 30 < 20]

    def covariance(hubs: Any) -> Any:
        memory = jax.nn.sigmoid(hubs[2])
        return jnp.exp(2 * hubs[0]) / (1 - memory**2) * memory ** np.abs(seen - seen[:, None])

    truth = np.asarray(covariance(np.array([-1.0, 0, 2])), float) + 0.25 * np.eye(len(seen))
    y = np.linalg.cholesky(truth) @ generator.normal(size=len(seen))

    def prior(hubs: Any) -> Any:
        return _half_normal(hubs[:2]) + _normal(hubs[2] - 1)

    def logdensity(x: Any) -> Any:
        memory, path = jax.nn.sigmoid(x[2]), x[3:]
        first = _normal(path[0], x[0] - jnp.log1p(-(memory**2)) / 2)
        later = _normal(path[1:] - memory * path[:-1], x[0])
        return prior(x[:3]) + first + later + _normal(y - path[seen], x[1])

    def marginal(hubs: Any) -> Any:
        noise = jnp.exp(2 * hubs[1]) * np.eye(len(seen))
        return prior(hubs) + _jointly_normal(y, covariance(hubs) + noise)

    return LatentField(logdensity, 3, 3 + num_steps, marginal)


def spline(num_knots: int = 40) -> LatentField:
    """A curve through 300 points, whose knots' second differences are penalised."""
    generator = np.random.default_rng(5)
    places = generator.random(300) * (num_knots - 1)
    design = np.maximum(1 - np.abs(places[:, None] - np.arange(num_knots)), 0)
    y = np.sin(6 * places / num_knots) + generator.normal(0, 0.4, 300)
    penalty = np.diff(np.eye(num_knots), 2, axis=0)

    def logdensity(x: Any) -> Any:
        prior = _half_normal(x[:2]) + _normal(x[2:4], 1.0) + _normal(penalty @ x[2:], x[0])
        return prior + _normal(y - design @ x[2:], x[1])

    return integrated(logdensity, 2, 2 + num_knots)


def two_risks(side: int = 10) -> LatentField:
    """Counts on a grid, with a smooth effect and an independent one."""
    exposure, counts = _grid_counts(side)

    def logdensity(x: Any) -> Any:
        smooth, rough = x[2:].reshape(2, side, side)
        prior = _half_normal(x[:2]) + _intrinsic(smooth, x[0]) + _normal(rough, x[1])
        return prior + jnp.sum(counts * (smooth + rough) - exposure * jnp.exp(smooth + rough))

    return LatentField(logdensity, 2, 2 + 2 * side**2)


def binary_walk(num_steps: int = 120) -> LatentField:
    """Successes in five tries a step, whose log odds are a random walk."""
    generator = np.random.default_rng(6)
    y = generator.binomial(5, 1 / (1 + np.exp(-np.cumsum(generator.normal(0, 0.2, num_steps)))))

    def logdensity(x: Any) -> Any:
        prior = _half_normal(x[0]) + _normal(x[1], 1.0) + _normal(jnp.diff(x[1:]), x[0])
        return prior + jnp.sum(y * x[1:] - 5 * jax.nn.softplus(x[1:]))

    return LatentField(logdensity, 1, 1 + num_steps)


def process(num_points: int = 50) -> LatentField:
    """A centred Matérn process under noise, whose length scale is unknown."""
    generator = np.random.default_rng(7)
    places = np.sort(generator.random(num_points)) * 10
    y = np.sin(places) + generator.normal(0, 0.3, num_points)

    def covariance(hubs: Any) -> Any:
        distances = np.abs(places - places[:, None]) * jnp.exp(-hubs[2])
        correlations = (1 + distances) * jnp.exp(-distances) + 1e-6 * np.eye(num_points)
        return jnp.exp(2 * hubs[0]) * correlations

    def prior(hubs: Any) -> Any:
        return _half_normal(hubs[:2]) + _normal(hubs[2])

    def logdensity(x: Any) -> Any:
        return prior(x[:3]) + _jointly_normal(x[3:], covariance(x)) + _normal(y - x[3:], x[1])

    def marginal(hubs: Any) -> Any:
        noise = jnp.exp(2 * hubs[1]) * np.eye(num_points)
        return prior(hubs) + _jointly_normal(y, covariance(hubs) + noise)

    return LatentField(logdensity, 3, 3 + num_points, marginal)


def trend_and_season(num_steps: int = 96) -> LatentField:
    """A centred level and a quarterly pattern, which both wander, under noise."""
    generator, times = np.random.default_rng(8), np.arange(num_steps)
    pattern = np.array([1, -0.3, -1.2, 0.5])[times % 4] * (1 + times / num_steps)
    y = np.cumsum(generator.normal(0, 0.3, num_steps)) + generator.normal(pattern, 0.5)

    def logdensity(x: Any) -> Any:
        level, season = x[3:].reshape(2, -1)
        years = season[3:] + season[2:-1] + season[1:-2] + season[:-3]
        prior = _half_normal(x[:3]) + _normal(level[0], 1.0) + _normal(season[:3], 1.0)
        prior += _normal(jnp.diff(level), x[0]) + _normal(years, x[1])
        return prior + _normal(y - level - season, x[2])

    return integrated(logdensity, 3, 3 + 2 * num_steps)


def mixed_risks(side: int = 24) -> LatentField:
    """Counts on a grid. A weight mixes two non-centred effects, and the smooth one sums to zero."""
    exposure, counts = _grid_counts(side)

    def logdensity(x: Any) -> Any:
        (smooth, rough), share = x[3:].reshape(2, side, side), jax.nn.sigmoid(x[1])
        risk = x[2] + jnp.exp(x[0]) * (share**0.5 * smooth + (1 - share) ** 0.5 * rough)
        prior = _half_normal(x[0]) + jnp.log(share * (1 - share)) + _normal(x[2]) + _normal(rough)
        prior += _intrinsic(smooth, 0.0) + _normal(smooth.mean() / 0.001)
        return prior + jnp.sum(counts * risk - exposure * jnp.exp(risk))

    return LatentField(logdensity, 2, 3 + 2 * side**2)


def drifting_slopes(num_steps: int = 250) -> LatentField:
    """Counts whose two coefficients are random walks; the scales are softplus of the hubs."""
    generator = np.random.default_rng(9)
    design = np.stack([np.ones(num_steps), generator.normal(size=num_steps)])
    walks = np.cumsum(generator.normal(0, 0.04, design.shape), axis=1) + np.c_[[1.5, 0.3]]
    y = generator.poisson(np.exp(np.sum(design * walks, axis=0)))

    def logdensity(x: Any) -> Any:
        walks, logs = x[2:].reshape(2, -1), jnp.log(jax.nn.softplus(x[:2, None]))
        rates = jnp.sum(design * walks, axis=0)
        prior = _normal(x[:2] + 2, 0.5) + _normal(walks[:, 0], 1.0) + _normal(jnp.diff(walks), logs)
        return prior + jnp.sum(y * rates - jnp.exp(rates))

    return LatentField(logdensity, 2, 2 + 2 * num_steps)


TUNED_ON: dict[str, Callable[[], LatentField]] = {
    "level": level,
    "level_noncentred": partial(level, is_centred=False),
} | {
    each.__name__: each
    for each in (
        volatility,
        spatial,
        crossed,
        gappy_autoregression,
        spline,
        two_risks,
        binary_walk,
        process,
    )
}
UNSEEN: dict[str, Callable[[], LatentField]] = {
    each.__name__: each for each in (trend_and_season, mixed_risks, drifting_slopes)
}
