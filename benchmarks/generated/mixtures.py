"""Mixtures in a box, whose components differ in weight, shape and tails."""

import functools
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.generated.laws import Law, log_t, log_uniform
from stereojax.core.staging import namespace

_NUM_NORMALISING = 100_000  # draws that give the mass inside the box
_NUM_UNIFORM = 200_000  # points that measure a basin


def random_mixture(generator: Generator) -> Law:
    """Two to five rotated t laws, some all but normal. Each has 2 % of the mass or more."""
    size, count = round(log_uniform(generator, 1, 40)), int(generator.integers(2, 6))
    weights = 0.02 + (1 - 0.02 * count) * generator.dirichlet(np.ones(count))
    unit, middle = log_uniform(generator, 0.01, 100, size), generator.uniform(-20, 20, size)
    centres = generator.uniform(-7, 7, (count, size))
    scales = log_uniform(generator, 0.2, 1, (count, 1)) * log_uniform(
        generator, 0.2, 1, (count, size)
    )
    rotations = np.linalg.qr(generator.standard_normal((count, size, size)))[0]
    dfs = log_uniform(generator, 3, 300, count)

    def uncut(g: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        k, y = g.choice(count, n, p=weights), g.standard_normal((n, size))
        y *= scales[k] * np.sqrt(dfs[k] / g.chisquare(dfs[k]))[:, None]
        for each in range(count):
            y[k == each] = centres[each] + y[k == each] @ rotations[each].T
        return y, np.abs(y).max(axis=1) < 10

    def draw(g: Generator, n: int) -> np.ndarray:
        y, is_inside = uncut(g, 2 * n + 100)  # nearly all are inside
        return unit * (middle + y[is_inside][:n])

    kept = uncut(generator, _NUM_NORMALISING)[1].mean()
    heights = np.log(weights / kept) - np.log(scales * unit).sum(axis=1)

    def terms(y: Any) -> list[Any]:
        return [
            heights[k]
            + log_t(namespace(y), (((y - centres[k]) @ whiten) ** 2).sum(-1), dfs[k], size)
            for k, whiten in enumerate(rotations / scales[:, None])
        ]

    def logdensity(x: Any) -> Any:
        xp, y = namespace(x), x / unit - middle
        return xp.where(abs(y).max(axis=-1) < 10, functools.reduce(xp.logaddexp, terms(y)), -xp.inf)

    def shares(y: np.ndarray) -> np.ndarray:
        """Of the points, where each component's density is the greatest."""
        return np.bincount(np.argmax(terms(y), axis=0), minlength=count) / len(y)

    def missed_basin(x: np.ndarray) -> float:
        uniform = np.random.default_rng(0).uniform(-10, 10, (_NUM_UNIFORM, size))
        is_missed = shares(x / unit - middle) < weights / 4
        return float(shares(uniform)[is_missed].max()) if is_missed.any() else np.nan

    recipe = (f"{count} modes in {size} dimensions",)
    return Law(draw, logdensity, unit * (middle - 10), unit * (middle + 10), recipe, missed_basin)
