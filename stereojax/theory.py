"""The paper's limits for SPS on product targets, and its formulas for the latitude.

A target has d independent coordinates with mean m, standard deviation s and Fisher information
I. The radius is R = sqrt(λ (s² + m²) d), with λ called ``radius_ratio`` here; ``math.inf`` gives
Euclidean random-walk Metropolis. The step is set by ℓ. Limits are for d → ∞, and are approached
slowly unless ℓ²/d is small. Table 1 and Corollary 5.1 are corrected. Arguments broadcast.

>>> fisher = sj.theory.student_t_fisher_information(10)
>>> round(float(sj.theory.acceptance(5.0, fisher)), 3)
0.548
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from stereojax.core import validate

__all__ = [
    "acceptance",
    "diffusion_speed",
    "efficiency_ratio",
    "ell_from_step_size",
    "esjd",
    "esjd_at_acceptance",
    "fisher_information",
    "g",
    "optimal_ell",
    "optimal_step_size",
    "proposed_latitude",
    "step_size_from_ell",
    "student_t_fisher_information",
]

_OPTIMAL_SCALE = 2.381202  # maximises x² Φ(-x / 2), at an acceptance of 0.234


def _positive(name: str, value: ArrayLike) -> np.ndarray:
    return validate.real_array(name, value, positive=True).astype(float)


def _alpha(radius_ratio: ArrayLike) -> np.ndarray:
    """4λ / (1 + λ)², in a form that takes λ = inf."""
    ratio = np.asarray(radius_ratio, float)
    if not np.all(ratio > 0):
        raise ValueError(f"radius_ratio must be positive, got {radius_ratio!r}")
    return 4 / (ratio + 2 + 1 / ratio)


def _second_moment(mean: ArrayLike, sd: ArrayLike) -> np.ndarray:
    return _positive("sd", sd) ** 2 + validate.real_array("mean", mean) ** 2


def _roughness(fisher: ArrayLike, mean: ArrayLike, sd: ArrayLike, ratio: ArrayLike) -> np.ndarray:
    """The paper's Ĩ."""
    information = _positive("fisher", fisher)
    if np.any(information * _positive("sd", sd) ** 2 < 1 - 1e-4):
        raise ValueError("fisher must be at least 1 / sd², as it is for every distribution")
    return np.maximum(_second_moment(mean, sd) * information - _alpha(ratio), 0)


def _other_dimensions(dimension: ArrayLike) -> np.ndarray:
    if np.any((others := _positive("dimension", dimension) - 1) < 1):
        raise ValueError(f"dimension must be at least 2, got {dimension!r}")
    return others


def step_size_from_ell(ell: ArrayLike, dimension: ArrayLike, radius_ratio: ArrayLike = 1) -> Any:
    """The step size h for ℓ. No h reaches ℓ² = 2d (1 + λ)² / 4λ or more; those give inf."""
    others = _other_dimensions(dimension)
    cosine = 1 - _positive("ell", ell) ** 2 * _alpha(radius_ratio) / (2 * (others + 1))
    with np.errstate(divide="ignore"):
        return np.sqrt((np.maximum(cosine, 0) ** -2.0 - 1) / others)


def ell_from_step_size(
    step_size: ArrayLike, dimension: ArrayLike, radius_ratio: ArrayLike = 1
) -> Any:
    """ℓ for the step size h."""
    others = _other_dimensions(dimension)
    cosine = (1 + _positive("step_size", step_size) ** 2 * others) ** -0.5
    return np.sqrt((1 - cosine) * 2 * (others + 1) / _alpha(radius_ratio))


def acceptance(
    ell: ArrayLike,
    fisher: ArrayLike,
    mean: ArrayLike = 0,
    sd: ArrayLike = 1,
    radius_ratio: ArrayLike = 1,
) -> Any:
    """The limiting acceptance rate, 2 Φ(-ℓ sqrt(Ĩ) / 2) with Ĩ = (s² + m²) I - 4λ / (1 + λ)²."""
    roughness = _roughness(fisher, mean, sd, radius_ratio)
    return 2 * special.ndtr(-_positive("ell", ell) * np.sqrt(roughness) / 2)


def esjd(
    ell: ArrayLike,
    fisher: ArrayLike,
    mean: ArrayLike = 0,
    sd: ArrayLike = 1,
    radius_ratio: ArrayLike = 1,
) -> Any:
    """The limiting expected squared jump distance: (s² + m²) ℓ² times the acceptance rate."""
    rate = acceptance(ell, fisher, mean, sd, radius_ratio)
    return _second_moment(mean, sd) * np.square(ell) * rate


def esjd_at_acceptance(
    rate: ArrayLike,
    fisher: ArrayLike,
    mean: ArrayLike = 0,
    sd: ArrayLike = 1,
    radius_ratio: ArrayLike = 1,
) -> Any:
    """`esjd` at the ℓ whose acceptance rate is A: 4 (s² + m²) A Φ⁻¹(A / 2)² / Ĩ."""
    if np.any((share := _positive("rate", rate)) > 1):
        raise ValueError(f"rate must be at most 1, got {rate!r}")
    roughness = _roughness(fisher, mean, sd, radius_ratio)
    return 4 * _second_moment(mean, sd) * share * special.ndtri(share / 2) ** 2 / roughness


def diffusion_speed(ell: ArrayLike, fisher: ArrayLike) -> Any:
    """The speed of the Langevin limit of one coordinate, in units of d steps (Theorem 5.2)."""
    return esjd(ell, fisher)


def optimal_ell(
    fisher: ArrayLike, mean: ArrayLike = 0, sd: ArrayLike = 1, radius_ratio: ArrayLike = 1
) -> Any:
    """The ℓ that maximises `esjd`; inf for a Gaussian under its own projection."""
    with np.errstate(divide="ignore"):
        return _OPTIMAL_SCALE / np.sqrt(_roughness(fisher, mean, sd, radius_ratio))


def optimal_step_size(
    dimension: ArrayLike,
    fisher: ArrayLike,
    mean: ArrayLike = 0,
    sd: ArrayLike = 1,
    radius_ratio: ArrayLike = 1,
) -> Any:
    """The h for `optimal_ell`; inf where the largest step is the best."""
    ell = np.minimum(optimal_ell(fisher, mean, sd, radius_ratio), 1e100)
    return step_size_from_ell(ell, dimension, radius_ratio)


def efficiency_ratio(
    fisher: ArrayLike, mean: ArrayLike = 0, sd: ArrayLike = 1, radius_ratio: ArrayLike = 1
) -> Any:
    """The best ESJD of SPS over that of random-walk Metropolis: 1 / (1 - αβγ)."""
    with np.errstate(divide="ignore"):
        return _second_moment(mean, sd) * fisher / _roughness(fisher, mean, sd, radius_ratio)


def student_t_fisher_information(df: ArrayLike) -> Any:
    """I for a Student t scaled to unit variance: ν (ν + 1) / ((ν - 2) (ν + 3))."""
    if np.any((nu := _positive("df", df)) <= 2):
        raise ValueError(f"df must exceed 2 for a variance to exist, got {df!r}")
    return nu * (nu + 1) / ((nu - 2) * (nu + 3))


def fisher_information(logpdf: Callable[[Any], Any], loc: float = 0.0, scale: float = 1.0) -> float:
    """I for a JAX log density of one scalar, up to a constant, by quadrature.

    ``loc`` and ``scale`` say roughly where its mass is, within a factor of 100 or so.
    """
    # The trapezoid rule in asinh(x) converges geometrically, whether tails are light or heavy.
    grid = np.linspace(-30, 30, 200_000)
    x = validate.real_array("loc", loc, 0) + validate.positive("scale", scale) * np.sinh(grid)
    values, scores = (np.asarray(a, float) for a in jax.vmap(jax.value_and_grad(logpdf))(x))
    usable = np.isfinite(values) & np.isfinite(scores)
    if not usable.any():
        raise ValueError("logpdf is nowhere finite; check loc and scale")
    weights = special.softmax((values + np.log(np.cosh(grid)))[usable])
    return float(weights @ scores[usable] ** 2)


def g(k: ArrayLike, latitude: ArrayLike) -> Any:
    """The paper's g_k: a t with ν = k d has log density -d g_k on the sphere, if R = sqrt(d).

    ``k=math.inf`` is the Gaussian, without the constant that diverges.
    """
    ratio, z = np.asarray(k, float), validate.real_array("latitude", latitude)
    if not np.all(ratio > 0):
        raise ValueError(f"k must be positive, got {k!r}")
    finite = np.where(np.isinf(ratio), 1, ratio)
    heavy = (finite + 1) / 2 * np.log(finite + (1 + z) / (1 - z))
    return np.where(np.isinf(ratio), 1 / (1 - z) - 0.5, heavy) + np.log(1 - z)


def proposed_latitude(
    latitude: ArrayLike,
    step_size: ArrayLike,
    dimension: ArrayLike,
    normal: ArrayLike,
    chi_square: ArrayLike,
    form: str = "exact",
) -> Any:
    """The latitude that SPS proposes, by Lemma 3.1.

    ``normal`` is U ~ N(0, 1), taken as positive northward in every form, and ``chi_square`` has
    d - 1 degrees of freedom. ``form`` is ``"exact"`` or one of the approximations: ``"general"``,
    ``"transient"`` near a pole, and ``"stationary"`` near the equator.
    """
    validate.one_of("form", form, ("exact", "general", "transient", "stationary"))
    z, h, u = np.asarray(latitude), _positive("step_size", step_size), np.asarray(normal)
    rise, shrunk = np.sqrt(1 - z**2) * h * u, (1 - h**2 * u**2 / 2) * z
    if form == "exact":
        return (z + rise) / np.sqrt(1 + h**2 * (u**2 + chi_square))
    if form == "general":
        return (shrunk + rise) / np.sqrt(1 + h**2 * np.asarray(chi_square))
    typical = np.sqrt(1 + h**2 * _other_dimensions(dimension))
    return (shrunk if form == "transient" else z + h * u) / typical
