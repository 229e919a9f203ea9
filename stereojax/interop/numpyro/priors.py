"""Points from a NumPyro model's priors, for the search for modes.

NumPyro's own samplers take longer to compile than a whole search may, so NumPy draws the common
laws. Each keeps the parameters that it had when the model was first run.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.density.identity import compiled_call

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


def prior(sites: dict[str, Any], direct: Collection[str]) -> Callable[[int, int], dict[str, Any]]:
    """`Described.prior`, with the ``direct`` sites on their own scale."""
    from numpyro.distributions import biject_to

    def free(name: str, values: Any) -> Array:
        if name in direct:
            return values
        support = sites[name]["fn"].support
        position, is_inside = biject_to(support).inv(values), support(values)
        extra = (1,) * (position.ndim - is_inside.ndim)
        return jnp.where(is_inside.reshape(*is_inside.shape, *extra), position, jnp.nan)

    def draw(seed: int, count: int) -> dict[str, Any]:
        generator = np.random.default_rng(seed)
        drawn = {
            name: _drawn(site["fn"], generator, (count, *np.shape(site["value"])))
            for name, site in sites.items()
        }

        def position(bases: dict[str, Array]) -> dict[str, Array]:
            return {name: free(name, each.finish(bases[name])) for name, each in drawn.items()}

        # One program for all of NumPyro's transforms, which a refit compiles no more.
        bases = {name: each.base for name, each in drawn.items()}
        return jax.device_get(compiled_call(position, bases))

    return draw


class _Drawn(NamedTuple):
    base: np.ndarray  # by NumPy
    finish: Callable[[Any], Any] = lambda x: x  # by the law's own transforms


def _drawn(law: Any, generator: np.random.Generator, shape: tuple[int, ...]) -> _Drawn:
    """NaN for a law that is improper, or not a common one."""
    kind = type(law).__name__
    if kind in _STANDARD:
        method, *names = _STANDARD[kind]
        x = getattr(generator, method)(*(np.asarray(getattr(law, n)) for n in names), size=shape)
        loc, scale, rate = (np.asarray(getattr(law, *each)) for each in _AFFINE)
        return _Drawn(loc + scale / rate * (np.abs(x) if kind.startswith("Half") else x))
    if kind == "MultivariateNormal":
        normals = generator.standard_normal((*shape, 1))
        return _Drawn(np.asarray(law.loc) + (np.asarray(law.scale_tril) @ normals)[..., 0])
    if kind == "Dirichlet":
        x = generator.standard_gamma(np.asarray(law.concentration), shape)
        return _Drawn(x / x.sum(axis=-1, keepdims=True))
    if kind == "MixtureSameFamily":  # its components alike, since the data may favour any
        axis = len(shape) - law.event_dim
        sizes = (*shape[:axis], law.mixture_size, *shape[axis:])
        parts = _drawn(law.component_distribution, generator, sizes)
        picks = generator.integers(law.mixture_size, size=shape[:axis])
        picks = picks.reshape(*picks.shape, *[1] * (1 + law.event_dim))
        return parts._replace(
            finish=lambda x: jnp.take_along_axis(parts.finish(x), picks, axis).reshape(shape)
        )
    transforms = getattr(law, "transforms", ())
    is_wrapper = kind in ("ExpandedDistribution", "Independent") or "Truncated" in kind
    if not (hasattr(law, "base_dist") and (is_wrapper or transforms)):
        return _Drawn(np.full(shape, np.nan))
    for transform in reversed(transforms):
        shape = transform.inverse_shape(shape)
    inner = _drawn(law.base_dist, generator, shape)
    return inner._replace(
        finish=lambda x: functools.reduce(lambda x, f: f(x), transforms, inner.finish(x))
    )
