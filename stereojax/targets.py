"""Distributions to test and compare samplers on, with exact draws where those exist.

>>> target = sj.targets.student_t(5, df=3)
>>> draws = target.sample(jax.random.key(0), 1000)
>>> jax.vmap(target.logdensity)(draws).shape
(1000,)
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc
from jax.tree_util import Partial
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.pytree import Pytree, cast, static
from stereojax.geometry.scale import Scale, from_covariance, matmul

__all__ = [
    "Target",
    "banana",
    "cauchy_regression",
    "funnel",
    "gaussian",
    "product",
    "product_t",
    "skew_t",
    "student_t",
]


class Target(Pytree):
    """A distribution on R^d.

    Attributes:
        logdensity: a vector of length d -> its log density, up to a constant.
        dimension: d.
    """

    logdensity: Callable[[Array], Array]
    _sampler: Callable[[Array, tuple[int, int]], Array] | None
    dimension: int = static()

    def sample(self, key: Array, num_draws: int) -> Array:
        """Exact independent draws, of shape (num_draws, d)."""
        if self._sampler is None:
            raise ValueError("this target has no exact sampler")
        shape = validate.count("num_draws", num_draws), self.dimension
        return self._sampler(validate.typed_key(key), shape)


def _target(dimension: int, logdensity: Any, sampler: Any, *parameters: Any) -> Target:
    return Target(
        Partial(logdensity, *parameters),
        sampler and Partial(sampler, *parameters),
        validate.count("dimension", dimension),
    )


def _affine(dimension: int, loc: ArrayLike | None, cov: ArrayLike | None) -> tuple[Any, Any]:
    centre = None if loc is None else validate.real_array("loc", loc, 0, 1)
    scale = None if cov is None else from_covariance(cov)
    validate.fits_dimension("loc", centre, dimension)
    validate.fits_dimension("cov", cov, dimension)
    return centre, scale


def _whitened_square(loc: Array | None, scale: Scale | None, x: Array) -> Array:
    loc, scale = cast((loc, scale), x.dtype)
    x = x if loc is None else x - loc
    return jnp.sum((x if scale is None else scale.solve(x)) ** 2)


def _coloured(loc: Array | None, scale: Scale | None, y: Array) -> Array:
    y = y if scale is None else scale.apply(y)
    return y if loc is None else y + loc


def _t_factor(key: Array, df: Array, num_draws: int) -> Array:
    return jnp.sqrt(df / jax.random.chisquare(key, df, (num_draws, 1)))


def _gaussian_logdensity(loc: Array, scale: Scale, x: Array) -> Array:
    return -_whitened_square(loc, scale, x) / 2


def _gaussian_draws(loc: Array, scale: Scale, key: Array, shape: tuple[int, int]) -> Array:
    return _coloured(loc, scale, jax.random.normal(key, shape))


def gaussian(dimension: int, loc: ArrayLike | None = None, cov: ArrayLike | None = None) -> Target:
    """N(loc, cov); ``cov`` is a variance, d variances or a matrix. The default is N(0, I)."""
    return _target(dimension, _gaussian_logdensity, _gaussian_draws, *_affine(dimension, loc, cov))


def _t_logdensity(df: Array, loc: Array | None, scale: Scale | None, x: Array) -> Array:
    df = jnp.asarray(df, x.dtype)
    return -(df + x.size) / 2 * jnp.log1p(_whitened_square(loc, scale, x) / df)


def _t_draws(df: Array, loc: Array, scale: Scale, key: Array, shape: tuple[int, int]) -> Array:
    normal_key, factor_key = jax.random.split(key)
    standard = jax.random.normal(normal_key, shape) * _t_factor(factor_key, df, shape[0])
    return _coloured(loc, scale, standard)


def student_t(
    dimension: int, df: ArrayLike, loc: ArrayLike | None = None, cov: ArrayLike | None = None
) -> Target:
    """The multivariate t with scale matrix ``cov``. ``df=1`` is the multivariate Cauchy."""
    df = validate.positive("df", df)
    return _target(dimension, _t_logdensity, _t_draws, df, *_affine(dimension, loc, cov))


def product(
    dimension: int,
    logpdf: Callable[[Array], Array],
    sampler: Callable[[Array, tuple[int, int]], Array] | None = None,
) -> Target:
    """Independent coordinates with an elementwise ``logpdf``.

    ``sampler(key, shape)`` gives exact draws, as ``jax.random.laplace`` does.
    """
    return _target(dimension, lambda x: jnp.sum(logpdf(x)), sampler)


def _product_t_logdensity(df: Array, scale: Array, x: Array) -> Array:
    df, scale = cast((df, scale), x.dtype)
    return -(df + 1) / 2 * jnp.sum(jnp.log1p((x / scale) ** 2 / df))


def _product_t_draws(df: Array, scale: Array, key: Array, shape: tuple[int, int]) -> Array:
    return scale * jax.random.t(key, df, shape)


def product_t(dimension: int, df: ArrayLike, scale: ArrayLike = 1.0) -> Target:
    """Independent Student t coordinates. ``scale=sqrt((df - 2) / df)`` gives unit variance."""
    parameters = validate.positive("df", df), validate.positive("scale", scale)
    return _target(dimension, _product_t_logdensity, _product_t_draws, *parameters)


def _funnel_logdensity(x: Array) -> Array:
    v, rest = x[0], x[1:]
    return -(v**2) / 18 - rest.size * v / 2 - jnp.sum(rest**2) * jnp.exp(-v) / 2


def _funnel_draws(key: Array, shape: tuple[int, int]) -> Array:
    normals = jax.random.normal(key, shape)
    v = 3 * normals[:, :1]
    return jnp.concatenate([v, jnp.exp(v / 2) * normals[:, 1:]], axis=1)


def funnel(dimension: int = 10) -> Target:
    """Neal's funnel: the first coordinate v is N(0, 3²), and the others are N(0, e^v)."""
    return _target(dimension, _funnel_logdensity, _funnel_draws)


def _banana_logdensity(curvature: Array, x: Array) -> Array:
    straight = x.at[1].add(-jnp.asarray(curvature, x.dtype) * (x[0] ** 2 - 1))
    return -jnp.sum(straight**2) / 2


def _banana_draws(curvature: Array, key: Array, shape: tuple[int, int]) -> Array:
    normals = jax.random.normal(key, shape)
    return normals.at[:, 1].add(curvature * (normals[:, 0] ** 2 - 1))


def banana(dimension: int = 2, curvature: ArrayLike = 1.0) -> Target:
    """N(0, I) with ``curvature * (x[0]² - 1)`` added to the second coordinate."""
    dimension = validate.count("dimension", dimension, 2)
    curvature = validate.real_array("curvature", curvature, 0)
    return _target(dimension, _banana_logdensity, _banana_draws, curvature)


def _skew_t_logdensity(df: Array, skew: Array, x: Array) -> Array:
    df, skew = cast((df, skew), x.dtype)
    total_df = df + x.size
    t = jnp.sum(skew * x) * jnp.sqrt(total_df / (df + jnp.sum(x**2)))
    # The t's distribution function, in the form that is smooth at zero and exact on the left.
    root = jnp.sqrt(total_df + t**2)
    share = jnp.where(t > 0, (root + t) / (2 * root), total_df / (2 * root * (root + jnp.abs(t))))
    return _t_logdensity(df, None, None, x) + jnp.log(betainc(total_df / 2, total_df / 2, share))


def _skew_t_draws(df: Array, skew: Array, key: Array, shape: tuple[int, int]) -> Array:
    normal_key, flip_key, factor_key = jax.random.split(key, 3)
    normals = jax.random.normal(normal_key, shape)
    stays = jax.random.normal(flip_key, shape[:1]) < matmul(normals, skew)
    return jnp.where(stays[:, None], normals, -normals) * _t_factor(factor_key, df, shape[0])


def skew_t(skew: ArrayLike, df: ArrayLike) -> Target:
    """Azzalini's skew t with identity scale; ``skew`` is his shape vector α, of length d."""
    shape = validate.real_array("skew", skew, 1)
    return _target(
        len(shape), _skew_t_logdensity, _skew_t_draws, validate.positive("df", df), shape
    )


def _regression_logdensity(design: Array, response: Array, a: Array, b: Array, x: Array) -> Array:
    design, response, a, b = cast((design, response, a, b), x.dtype)
    residuals, log_scale = response - x[0] - matmul(design, x[1:-1]), x[-1]
    # a, not a - 1: the Jacobian of sampling log γ.
    prior = a * log_scale - b * jnp.exp(log_scale)
    spread = jnp.logaddexp(2 * log_scale, jnp.log(residuals**2 + jnp.finfo(x.dtype).tiny))
    return prior + jnp.sum(log_scale - spread)


def cauchy_regression(
    design: ArrayLike | None = None,
    response: ArrayLike | None = None,
    a: ArrayLike = 0.1,
    b: ArrayLike = 0.1,
) -> Target:
    """The posterior of (α, β, log γ) for ``response ~ Cauchy(α + design β, γ)``.

    α and β have flat priors, and γ a Gamma prior with shape ``a`` and rate ``b``. With no data
    given, 15 rows are simulated as in the paper, from α = -2, β = (-4, ..., 4) and γ = 1.
    """
    if (design is None) != (response is None):
        raise ValueError("give both design and response, or neither")
    if design is None:
        generator = np.random.default_rng(0)
        design = generator.standard_normal((15, 9))
        response = -2 + design @ np.arange(-4, 5) + generator.standard_cauchy(15)
    rows, values = (
        validate.real_array("design", design, 2),
        validate.real_array("response", response, 1),
    )
    if len(rows) != len(values):
        raise ValueError(f"design has {len(rows)} rows, but response has {len(values)} values")
    prior = validate.positive("a", a), validate.positive("b", b)
    return _target(rows.shape[1] + 2, _regression_logdensity, None, rows, values, *prior)
