"""Points from a NumPyro model's priors, for the search for modes.

NumPyro's own samplers take longer to compile than a whole search may, so NumPy draws the common
laws. Each keeps the parameters that it had when the model was first run.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

# The generator's method, and the law's attributes that are its arguments.
_STANDARD = {
    "Normal": ("standard_normal",),
    "Cauchy": ("standard_cauchy",),
    "StudentT": ("standard_t", "df"),
    "Laplace": ("laplace",),
    "Logistic": ("logistic",),
    "Gumbel": ("gumbel",),
    "HalfNormal": ("standard_normal",),
    "HalfCauchy": ("standard_cauchy",),
    "Exponential": ("standard_exponential",),
    "Gamma": ("standard_gamma", "concentration"),
    "Chi2": ("standard_gamma", "concentration"),
    "Weibull": ("weibull", "concentration"),
    "Beta": ("beta", "concentration1", "concentration0"),
    "Uniform": ("uniform", "low", "high"),
}
_AFFINE = ("loc", 0), ("scale", 1), ("rate", 1)  # attributes, and their values where there is none
_TRANSFORMS: dict[str, Callable[[Any, Any], Any]] = {
    "AffineTransform": lambda f, x: np.asarray(f.loc) + np.asarray(f.scale) * x,
    "ExpTransform": lambda f, x: np.exp(x),
    "PowerTransform": lambda f, x: x ** np.asarray(f.exponent),
    "SigmoidTransform": lambda f, x: 1 / (1 + np.exp(-x)),
    "OrderedTransform": lambda f, x: np.concatenate([x[..., :1], np.exp(x[..., 1:])], -1).cumsum(
        -1
    ),
}


def prior(sites: dict[str, Any], direct: Collection[str]) -> Callable[[int, int], dict[str, Any]]:
    """`Described.prior`, with the ``direct`` sites on their own scale."""

    def draw(seed: int, count: int) -> dict[str, Any]:
        generator, position = np.random.default_rng(seed), {}
        for name, site in sites.items():
            values = _drawn(site["fn"], generator, (count, *np.shape(site["value"])))
            position[name] = values if name in direct else _free(site["fn"].support, values)
        return position

    return draw


def _drawn(law: Any, generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """NaN for a law that is improper, or not a common one."""
    kind = type(law).__name__
    if kind in _STANDARD:
        method, *names = _STANDARD[kind]
        x = getattr(generator, method)(*(np.asarray(getattr(law, n)) for n in names), size=shape)
        loc, scale, rate = (np.asarray(getattr(law, *each)) for each in _AFFINE)
        return loc + scale / rate * (np.abs(x) if kind.startswith("Half") else x)
    if kind == "MultivariateNormal":
        normals = generator.standard_normal((*shape, 1))
        return np.asarray(law.loc) + (np.asarray(law.scale_tril) @ normals)[..., 0]
    if kind == "Dirichlet":
        x = generator.standard_gamma(np.asarray(law.concentration), shape)
        return x / x.sum(axis=-1, keepdims=True)
    if kind == "MixtureSameFamily":  # its components alike, since the data may favour any
        axis = len(shape) - law.event_dim
        sizes = (*shape[:axis], law.mixture_size, *shape[axis:])
        parts = _drawn(law.component_distribution, generator, sizes)
        picks = generator.integers(law.mixture_size, size=shape[:axis])
        picks = picks.reshape(*picks.shape, *[1] * (1 + law.event_dim))
        return np.take_along_axis(parts, picks, axis).reshape(shape)
    transforms = getattr(law, "transforms", ())
    is_wrapper = kind in ("ExpandedDistribution", "Independent") or "Truncated" in kind
    is_known = bool(transforms) and all(type(f).__name__ in _TRANSFORMS for f in transforms)
    if not (hasattr(law, "base_dist") and (is_wrapper or is_known)):
        return np.full(shape, np.nan)
    x = _drawn(law.base_dist, generator, shape)
    for transform in transforms:
        x = _TRANSFORMS[type(transform).__name__](transform, x)
    return x


def _free(support: Any, x: np.ndarray) -> np.ndarray:
    """As NumPyro unconstrains ``x``; NaN outside the support."""
    from numpyro.distributions import biject_to, constraints

    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    low, high = (getattr(support, f"{end}_bound", None) for end in ("lower", "upper"))
    if low is not None or high is not None:
        above = 1 if low is None else x - np.asarray(low)
        below = 1 if high is None else np.asarray(high) - x
        return np.log(below) if low is None else np.log(above) - np.log(below)
    if isinstance(support, type(constraints.real)):
        return x
    if isinstance(support, type(constraints.ordered_vector)):
        return np.concatenate([x[..., :1], np.log(np.diff(x))], axis=-1)
    if isinstance(support, type(constraints.simplex)):
        rest = np.cumsum(x[..., :0:-1], axis=-1)[..., ::-1]
        return np.log(x[..., :-1] / rest * np.arange(x.shape[-1] - 1, 0, -1))
    return np.full(biject_to(support).inverse_shape(x.shape), np.nan)
