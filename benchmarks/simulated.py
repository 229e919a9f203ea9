"""Hierarchical models of other kinds, on simulated data. All are written in the centred form."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks import hierarchical
from benchmarks.model import Model, Parameters, half_normal, half_student, normal, wide_normal


def _with_effects(
    shapes: dict[str, tuple[int, ...]], priors: dict[str, Any], rest: Callable[[Parameters], Any]
) -> Model:
    def logdensity(p: Parameters) -> Any:
        return rest(p) + sum(normal(p[name], *moments(p)) for name, moments in priors.items())

    return Model(shapes, logdensity, priors)


def _crossed() -> Model:
    """Rows and columns each have a mean, and the data see only the sum of the two."""
    generator = np.random.default_rng(1)
    row, column = generator.integers(25, size=200), generator.integers(10, size=200)
    effects = generator.normal(1, 0.6, 25)[row] + generator.normal(2, 0.25, 10)[column]
    y = generator.normal(effects)

    def rest(p: Parameters) -> Any:
        prior = wide_normal(p["mu"], 5) + half_normal(p["sigma"], 1)
        return prior + normal(y, p["a"][row] + p["b"][column], p["sigma"][2])

    priors = {
        "a": lambda p: (p["mu"][0], p["sigma"][0]),
        "b": lambda p: (p["mu"][1], p["sigma"][1]),
    }
    return _with_effects({"a": (25,), "b": (10,), "mu": (2,), "sigma": (3,)}, priors, rest)


def _three_levels() -> Model:
    """Pupils in classes in schools."""
    generator = np.random.default_rng(2)
    school, room = np.repeat(np.arange(8), 5), generator.integers(40, size=240)
    y = generator.normal(generator.normal(generator.normal(3, 0.4, 8)[school], 0.3)[room])

    def rest(p: Parameters) -> Any:
        prior = wide_normal(p["mu"], 10) + half_normal(p["sigma"], 1)
        return prior + normal(y, p["room"][room], p["sigma"][2])

    priors = {
        "school": lambda p: (p["mu"], p["sigma"][0]),
        "room": lambda p: (p["school"][school], p["sigma"][1]),
    }
    return _with_effects({"mu": (), "room": (40,), "school": (8,), "sigma": (3,)}, priors, rest)


def _group_regression() -> Model:
    """Counts in groups whose means are a regression on three covariates."""
    generator = np.random.default_rng(3)
    design = np.column_stack([np.ones(40), generator.normal(size=(40, 3))])
    exposure = generator.uniform(1, 8, 40)
    y = generator.poisson(exposure * np.exp(generator.normal(design @ [0.5, 0.4, -0.3, 0], 0.2)))

    def rest(p: Parameters) -> Any:
        prior = wide_normal(p["gamma"], 5) + half_student(p["sigma"], 1, 1)
        return prior + jnp.sum(y * p["alpha"] - exposure * jnp.exp(p["alpha"]))

    priors = {"alpha": lambda p: (design @ p["gamma"], p["sigma"])}
    return _with_effects({"alpha": (40,), "gamma": (4,), "sigma": ()}, priors, rest)


def _horseshoe() -> Model:
    """A sparse regression, where each coefficient has a scale of its own."""
    generator = np.random.default_rng(4)
    design = generator.normal(size=(100, 20))
    y = generator.normal(design[:, :3] @ [2, -1, 0.4])

    def rest(p: Parameters) -> Any:
        prior = half_student(p["local"], 1, 1) + half_student(p["tau"], 1, 0.2)
        return prior + half_normal(p["sigma"], 2) + normal(y, design @ p["beta"], p["sigma"])

    priors = {"beta": lambda p: (0, p["local"] + p["tau"])}
    return _with_effects({"beta": (20,), "local": (20,), "sigma": (), "tau": ()}, priors, rest)


def _raw_units() -> Model:
    """Growth curves in grams and days, with no standardising."""
    generator = np.random.default_rng(5)
    days = np.arange(-14.0, 15, 7)
    y = generator.normal(
        generator.normal(480, 12, (20, 1)) + generator.normal(6, 0.3, (20, 1)) * days, 9
    )

    def rest(p: Parameters) -> Any:
        prior = wide_normal(p["mu"], 1000) + half_student(p["sigma"], 1, 25)
        return prior + normal(y, p["level"][:, None] + p["slope"][:, None] * days, p["sigma"][2])

    priors = {
        "level": lambda p: (p["mu"][0], p["sigma"][0]),
        "slope": lambda p: (p["mu"][1], p["sigma"][1]),
    }
    return _with_effects({"level": (20,), "mu": (2,), "sigma": (3,), "slope": (20,)}, priors, rest)


def radon_like(num_groups: int) -> Model:
    """The radon model, with eight houses a county on average."""
    generator = np.random.default_rng(6)
    county = generator.integers(num_groups, size=8 * num_groups)
    floor = 1.0 * (generator.random(len(county)) < 0.2)
    alpha, beta = generator.normal([[1.5], [-0.65]], [[0.33], [0.25]], (2, num_groups))
    y = generator.normal(alpha[county] + floor * beta[county], 0.72)
    data = {"J": num_groups, "county_idx": county + 1, "floor_measure": floor, "log_radon": y}
    return hierarchical.radon(data)


MODELS = {
    "crossed": _crossed,
    "three_levels": _three_levels,
    "group_regression": _group_regression,
    "horseshoe_regression": _horseshoe,
    "raw_units": _raw_units,
}
