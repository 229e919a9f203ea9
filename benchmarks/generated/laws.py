"""Normalised laws with exact samplers, from which a generated target starts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from stereojax.core.staging import namespace


class Law(NamedTuple):
    draw: Callable[[Generator, int], np.ndarray]  # (count, d)
    logdensity: Callable[[Any], Any]  # of NumPy or JAX points (..., d); NaN or -inf outside
    low: np.ndarray  # bounds that hold the support
    high: np.ndarray
    recipe: tuple[str, ...]
    # Draws (n, d) -> the largest basin, as a share of a region, among the modes that they lack.
    missed_basin: Callable[[np.ndarray], float] | None = None


def log_uniform(generator: Generator, low: float, high: float, size: Any = None) -> Any:
    return low * (high / low) ** generator.random(size)


def _independent(
    name: str, size: int, draw: Any, log_each: Any, low: float = -np.inf, high: float = np.inf
) -> Law:
    def logdensity(x: Any) -> Any:
        xp = namespace(x)
        return xp.where((x > low) & (x < high), log_each(xp, x), -xp.inf).sum(axis=-1)

    lows, highs = np.full(size, low), np.full(size, high)
    return Law(lambda g, n: draw(g, (n, size)), logdensity, lows, highs, (f"{size} {name}",))


def log_t(xp: Any, squares: Any, df: float, size: int) -> Any:
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
    return constant - size / 2 * math.log(df * math.pi) - (df + size) / 2 * xp.log1p(squares / df)


def normal(generator: Generator, size: int) -> Law:
    constant = math.log(2 * math.pi) / 2
    return _independent(
        "normal", size, Generator.standard_normal, lambda xp, x: -(x**2) / 2 - constant
    )


def _joint_t(generator: Generator, size: int) -> Law:
    df = log_uniform(generator, 0.8, 30)
    return normal(generator, size)._replace(
        draw=lambda g, n: g.normal(size=(n, size)) * np.sqrt(df / g.chisquare(df, (n, 1))),
        logdensity=lambda x: log_t(namespace(x), (x**2).sum(axis=-1), df, size),
        recipe=(f"{size} jointly t({df:.2g})",),
    )


def _two_piece_t(generator: Generator, size: int) -> Law:
    """Its right half is ``skew`` times as wide as its left."""
    df = log_uniform(generator, 1, 30)
    skew = log_uniform(generator, 0.2, 5) if generator.random() < 0.5 else 1.0

    def draw(g: Generator, shape: Any) -> np.ndarray:
        return np.abs(g.standard_t(df, shape)) * np.where(
            g.random(shape) * (1 + skew) < 1, -1, skew
        )

    def log_each(xp: Any, x: Any) -> Any:
        return log_t(xp, xp.where(x > 0, x / skew, x) ** 2, df, 1) + math.log(2 / (1 + skew))

    return _independent(f"t({df:.2g}) with skew {skew:.2g}", size, draw, log_each)


def _exponential_power(generator: Generator, size: int) -> Law:
    power = float(generator.choice([1, 1.5, 4, 8]))
    constant = math.log(2) + math.lgamma(1 + 1 / power)
    return _independent(
        f"exp(-abs(x)^{power:g})",
        size,
        lambda g, shape: g.gamma(1 / power, size=shape) ** (1 / power) * g.choice([-1, 1], shape),
        lambda xp, x: -(xp.abs(x) ** power) - constant,
    )


def _log_gamma(generator: Generator, size: int) -> Law:
    a = log_uniform(generator, 0.3, 5)
    return _independent(
        f"log-gamma({a:.2g})",
        size,
        lambda g, shape: np.log(g.gamma(a, size=shape)),
        lambda xp, x: a * x - xp.exp(x) - math.lgamma(a),
    )


def _gamma(generator: Generator, size: int) -> Law:
    a = log_uniform(generator, 0.7, 10)
    return _independent(
        f"gamma({a:.2g})",
        size,
        lambda g, shape: g.gamma(a, size=shape),
        lambda xp, x: (a - 1) * xp.log(x) - x - math.lgamma(a),
        low=0,
    )


def _beta(generator: Generator, size: int) -> Law:
    a, b = log_uniform(generator, 0.7, 8, 2).tolist() if generator.random() < 0.7 else (1, 1)
    constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return _independent(
        f"beta({a:.2g}, {b:.2g})",
        size,
        lambda g, shape: g.beta(a, b, shape),
        lambda xp, x: (a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x) + constant,
        low=0,
        high=1,
    )


BLOCKS = {
    normal: 4,
    _joint_t: 2,
    _two_piece_t: 2,
    _exponential_power: 1,
    _log_gamma: 1,
    _gamma: 1,
    _beta: 1,
}


def weighted_choice(generator: Generator, weights: dict[Any, float]) -> Any:
    chances = np.array(list(weights.values()), float)
    return list(weights)[generator.choice(len(chances), p=chances / chances.sum())]


def random_base(generator: Generator, dimension: int) -> Law:
    """Up to three independent blocks."""
    cuts = np.unique(generator.integers(dimension, size=generator.integers(3)))
    edges = np.unique([0, *cuts, dimension])
    blocks = [weighted_choice(generator, BLOCKS)(generator, int(n)) for n in np.diff(edges)]
    spans = list(zip(blocks, edges[:-1], edges[1:], strict=True))
    return Law(
        lambda g, n: np.hstack([block.draw(g, n) for block in blocks]),
        lambda x: sum(block.logdensity(x[..., start:end]) for block, start, end in spans),
        np.concatenate([block.low for block in blocks]),
        np.concatenate([block.high for block in blocks]),
        tuple(block.recipe[0] for block in blocks),
    )
