"""Every target of the contest by name: those with exact answers, and the real posteriors."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from benchmarks import hierarchical, posteriors
from benchmarks import simulated as simulated_models
from benchmarks.model import Model, as_case
from benchmarks.yardstick import LEVELS, Case, from_reference
from stereojax import targets


def elliptical(dimension: int, df: float, loc: Any = None, root: Any = None) -> Case:
    """A Gaussian (df = inf) or a t; reports three coordinates and the squared whitened radius."""
    cov = None if root is None else root @ root.T
    if np.isinf(df):
        target, marginal = targets.gaussian(dimension, loc, cov), stats.norm.ppf(LEVELS)
        radial = stats.chi2.ppf(LEVELS, dimension)
    else:
        target, marginal = targets.student_t(dimension, df, loc, cov), stats.t.ppf(LEVELS, df)
        radial = dimension * stats.f.ppf(LEVELS, dimension, df)
    centre = np.zeros(dimension) if loc is None else loc
    spread = np.ones(dimension) if cov is None else np.sqrt(np.diag(cov))

    def report(x: np.ndarray) -> np.ndarray:
        y = x - centre if root is None else (x - centre) @ np.linalg.inv(root).T
        return np.concatenate([x[..., :3], np.sum(y**2, axis=-1, keepdims=True)], axis=-1)

    quantiles = np.column_stack([centre[:3] + spread[:3] * marginal[:, None], radial])
    return Case(target.logdensity, dimension, report, quantiles)


def independent(logdensity: Any, dimension: int, law: Any) -> Case:
    """Reports every coordinate; ``law`` is their frozen SciPy distribution."""
    quantiles = np.broadcast_to(law.ppf(LEVELS[:, None]), (len(LEVELS), dimension))
    return Case(logdensity, dimension, lambda x: x, quantiles)


def product_t(dimension: int, df: float) -> Case:
    return independent(targets.product_t(dimension, df).logdensity, dimension, stats.t(df))


def simulated(target: targets.Target, report: Any, num_draws: int = 200_000) -> Case:
    """A case whose truth comes from the target's exact sampler."""
    reference = report(np.asarray(target.sample(jax.random.key(0), num_draws), float))
    return from_reference(target.logdensity, target.dimension, report, reference)


def _rotated(dimension: int, smallest: float, largest: float) -> np.ndarray:
    rotation = stats.ortho_group.rvs(dimension, random_state=0)
    return rotation * np.geomspace(smallest, largest, dimension)


def _t3_correlated() -> Case:
    return elliptical(
        50, 3, 20 * np.random.default_rng(0).standard_normal(50), _rotated(50, 0.1, 10)
    )


def _funnel() -> Case:
    quantiles = 3 * stats.norm.ppf(LEVELS)[:, None]
    return Case(targets.funnel(10).logdensity, 10, lambda x: x[..., :1], quantiles)


def _skew_t() -> Case:
    def report(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x[..., :3], np.sum(x**2, axis=-1, keepdims=True)], axis=-1)

    return simulated(targets.skew_t(np.r_[10.0, -10.0, np.zeros(98)], 2), report)


def _graded_gaussian() -> Case:
    scales = np.geomspace(1e-4, 1e4, 20)
    return independent(targets.gaussian(20, cov=scales**2).logdensity, 20, stats.norm(0, scales))


def _truncated() -> Case:
    def logdensity(x: Any) -> Any:
        return jnp.where(jnp.all(x > 1), -jnp.sum(x**2) / 2, -jnp.inf)

    return independent(logdensity, 5, stats.truncnorm(1, np.inf))


def _box() -> Case:
    widths = np.geomspace(0.01, 100, 5)

    def logdensity(x: Any) -> Any:
        return jnp.where(jnp.all(jnp.abs(x) < widths), 0.0, -jnp.inf)

    return independent(logdensity, 5, stats.uniform(-widths, 2 * widths))


def log_gamma(shape: float = 0.5, dimension: int = 30) -> Case:
    return independent(lambda x: jnp.sum(shape * x - jnp.exp(x)), dimension, stats.loggamma(shape))


def _spiked() -> Case:
    """A thousand dimensions with uneven scales and five long directions."""
    generator = np.random.default_rng(0)
    basis = np.linalg.qr(generator.standard_normal((1000, 5)))[0]
    scales = np.exp(generator.standard_normal(1000))

    def logdensity(x: Any) -> Any:
        y = x / scales
        return -(y @ y - (1 - 1 / 400) * jnp.sum((y @ basis) ** 2)) / 2

    spread = np.r_[np.full(5, 20), scales[:3] * np.sqrt(1 + 399 * np.sum(basis[:3] ** 2, axis=1))]
    return Case(
        logdensity,
        1000,
        lambda x: np.concatenate([x / scales @ basis, x[..., :3]], axis=-1),
        stats.norm.ppf(LEVELS)[:, None] * spread,
    )


def _separated_logistic() -> Case:
    """Perfectly separated data under Cauchy priors; the truth is by rejection from the prior."""
    generator = np.random.default_rng(0)
    design = np.column_stack([np.ones(12), generator.standard_normal((12, 2))])
    signed = design * np.sign(design[:, 1:2])
    prior = 2.5 * generator.standard_cauchy((3_000_000, 3))
    likelihood = np.exp(-np.logaddexp(0, -prior @ signed.T).sum(axis=1))

    def logdensity(x: Any) -> Any:
        return jnp.sum(jax.nn.log_sigmoid(signed @ x)) - jnp.sum(jnp.log1p((x / 2.5) ** 2))

    reference = prior[generator.random(len(prior)) < likelihood]
    return from_reference(logdensity, 3, lambda x: x, reference)


def _horseshoe() -> Case:
    """Ten normal means under a non-centred horseshoe; the truth is by importance resampling."""
    y = np.array([5.0, -4.0, 2.5, 1.0, -0.5, 0.3, 0.0, -1.2, 0.7, 0.1])

    def logdensity(x: Any) -> Any:
        raw, log_scales = x[:10], x[10:]
        prior = jnp.sum(log_scales - jax.nn.softplus(2 * log_scales)) - raw @ raw / 2
        return prior - jnp.sum((y - raw * jnp.exp(log_scales) / 2) ** 2) / 2

    generator = np.random.default_rng(0)
    variances = (generator.standard_cauchy(2_000_000) / 2) ** 2
    columns = []
    for value in y:
        weights = stats.norm.pdf(value, 0, np.sqrt(1 + variances))
        shrink = generator.choice(variances / (1 + variances), 50_000, p=weights / weights.sum())
        columns.append(generator.normal(shrink * value, np.sqrt(shrink)))
    return from_reference(
        logdensity, 20, lambda x: x[..., :10] * np.exp(x[..., 10:]) / 2, np.column_stack(columns)
    )


def _two_modes() -> Case:
    def logdensity(x: Any) -> Any:
        return jnp.logaddexp(-jnp.sum((x - 8) ** 2) / 2, -jnp.sum((x + 8) ** 2) / 2 + np.log(2))

    generator = np.random.default_rng(0)
    sides = np.where(generator.random((200_000, 1)) < 1 / 3, 8, -8)
    return from_reference(logdensity, 5, lambda x: x, generator.normal(sides, 1, (200_000, 5)))


def _through(normals_of: Callable[[Any], Any], inverse: Any, dimension: int) -> Case:
    """The law that a map with a constant Jacobian makes normal; reports every coordinate."""
    reference = inverse(np.random.default_rng(0).standard_normal((200_000, dimension)))
    return from_reference(
        lambda x: -jnp.sum(normals_of(x) ** 2) / 2, dimension, lambda x: x, np.asarray(reference)
    )


def _rotated_bananas() -> Case:
    """Four bananas, rotated so that no coordinate is another's parent."""
    root = _rotated(8, 0.3, 3)

    def bent(w: Any, sign: int) -> Any:
        return jnp.concatenate([w[..., :4], w[..., 4:] + sign * 0.7 * w[..., :4] ** 2], axis=-1)

    return _through(lambda x: bent(np.linalg.inv(root) @ x, -1), lambda w: bent(w, 1) @ root.T, 8)


def _swirl() -> Case:
    """Two thin ellipses that the first two coordinates turn, as a length scale turns a process."""

    def turned(x: Any, sign: int, before: float, after: float) -> Any:
        plane = (x[..., 2:4] + 1j * before * x[..., 4:]) * jnp.exp(sign * 0.4j * x[..., :2])
        return jnp.concatenate([x[..., :2], plane.real, after * plane.imag], axis=-1)

    return _through(lambda x: turned(x, -1, 1, 10), lambda w: turned(w, 1, 0.1, 1), 6)


EXACT: dict[str, Callable[[], Case]] = {
    "gaussian_100": partial(elliptical, 100, np.inf),
    "t100_100": partial(elliptical, 100, 100),
    "t3_100": partial(elliptical, 100, 3),
    "cauchy_100": partial(elliptical, 100, 1),
    "t3_50_correlated": _t3_correlated,
    "product_t3_50": partial(product_t, 50, 3),
    "product_cauchy_20": partial(product_t, 20, 1),
    "funnel_10": _funnel,
    "skew_t_100": _skew_t,
    "banana_10": lambda: simulated(targets.banana(10), lambda x: x[..., :3]),
}
# Harder shapes that keep warm-up general; they are not part of the contest.
EXTRA: dict[str, Callable[[], Case]] = {
    "cauchy_1": partial(elliptical, 1, 1),
    "t3_2": partial(elliptical, 2, 3),
    "graded_gaussian_20": _graded_gaussian,
    "rotated_gaussian_20": lambda: elliptical(
        20, np.inf, np.full(20, 100.0), _rotated(20, 1e-3, 1e3)
    ),
    "spiked_gaussian_1000": _spiked,
    "log_gamma_30": log_gamma,
    "truncated_5": _truncated,
    "box_5": _box,
    "separated_logistic_3": _separated_logistic,
    "horseshoe_20": _horseshoe,
    "rotated_bananas_8": _rotated_bananas,
    "swirl_6": _swirl,
    "two_modes_5": _two_modes,
}
NAMED = (*hierarchical.MODELS, *simulated_models.MODELS)  # their truth is in references/
REAL = (*posteriors.POSTERIORS, *hierarchical.MODELS)  # they need posteriordb's data
EXPERT = ":expert"  # ends the name of a model in its non-centred form


def _clone(name: str, posteriordb: Path | None) -> Path:
    if posteriordb is None:
        raise ValueError(f"{name} needs --posteriordb, the folder of a posteriordb clone")
    return posteriordb


def model(name: str, posteriordb: Path | None = None) -> Model:
    if name in simulated_models.MODELS:
        return simulated_models.MODELS[name]()
    make, data_name = hierarchical.MODELS[name]
    return make(posteriors.read_data(data_name, _clone(name, posteriordb)))


def load(name: str, posteriordb: Path | None = None) -> Case:
    if (plain := name.removesuffix(EXPERT)) in NAMED:
        return as_case(plain, model(plain, posteriordb), expert=plain != name)
    if name in posteriors.POSTERIORS:
        return posteriors.load(name, _clone(name, posteriordb))
    return (EXACT | EXTRA)[name]()
