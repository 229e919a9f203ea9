"""Mixtures of two laws that are not alike: a slab round a spike, a funnel, or any two shapes."""

from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.generated.laws import Law, log_uniform, normal, random_base, weighted_choice
from benchmarks.generated.maps import (
    SHAPES,
    centres_and_sizes,
    funnel,
    mapped,
    moved,
)
from stereojax.core.staging import namespace

_PILOT = 2000  # draws that show each coordinate's size
_MOST_TRIES = 100
_NUM_FAR = 100_000  # points that measure a basin


def random_unlike(generator: Generator) -> Law:
    dimension = round(log_uniform(generator, 2, 40))
    make = weighted_choice(generator, {_spike_and_slab: 1, _with_a_funnel: 1, _any_two: 1})
    first, second, name = make(generator, dimension)
    if generator.random() < 0.5:
        scale, shift = (
            log_uniform(generator, 0.01, 100, dimension),
            generator.uniform(-20, 20, dimension),
        )
        first, second = (moved(each, scale * shift, scale) for each in (first, second))
        name += ", in other units"
    weight = generator.uniform(0.1, 0.9)
    logs = np.log([1 - weight, weight]).tolist()

    def draw(g: Generator, count: int) -> np.ndarray:
        return np.where(g.random((count, 1)) < weight, second.draw(g, count), first.draw(g, count))

    def logdensity(x: Any) -> Any:
        return namespace(x).logaddexp(first.logdensity(x) + logs[0], second.logdensity(x) + logs[1])

    @np.errstate(all="ignore")
    def missed_basin(x: np.ndarray) -> float:
        """With no box, it is a share of the draws, moved 2 to 64 times as far from their middle."""

        def shares(x: np.ndarray) -> np.ndarray:
            share = np.mean(second.logdensity(x) + logs[1] > first.logdensity(x) + logs[0])
            return np.array([1 - share, share])

        g, middle = np.random.default_rng(0), np.median(x, axis=0)
        far = middle + (g.choice(x, _NUM_FAR) - middle) * log_uniform(g, 2, 64, (_NUM_FAR, 1))
        is_missed = shares(x) < np.exp(logs) / 4
        return float(shares(far)[is_missed].max()) if is_missed.any() else np.nan

    recipe = *first.recipe, f"and {weight:.0%} in {name}"
    return Law(draw, logdensity, first.low, first.high, recipe, missed_basin)


def _unbounded(generator: Generator, dimension: int) -> Law:
    for _ in range(_MOST_TRIES):
        if np.isinf((law := random_base(generator, dimension)).low).all():
            return (
                mapped(generator, law, weighted_choice(generator, SHAPES))
                if generator.random() < 0.5
                else law
            )
    raise RuntimeError("every law that was drawn had bounds")


def _spike_and_slab(generator: Generator, dimension: int) -> tuple[Law, Law, str]:
    spike, ratio = _unbounded(generator, dimension), log_uniform(generator, 3, 1000)
    count = dimension if generator.random() < 0.5 else int(generator.integers(1, dimension + 1))
    scale = np.where(generator.permutation(dimension) < count, ratio, 1)
    centres = centres_and_sizes(spike.draw(generator, _PILOT))[0]
    slab = moved(spike, centres * (1 - scale), scale)
    return spike, slab, f"a slab {ratio:.2g} times as wide in {count}"


def _with_a_funnel(generator: Generator, dimension: int) -> tuple[Law, Law, str]:
    first = normal(generator, dimension)
    return _apart(generator, first, mapped(generator, first, funnel))


def _any_two(generator: Generator, dimension: int) -> tuple[Law, Law, str]:
    return _apart(generator, _unbounded(generator, dimension), _unbounded(generator, dimension))


def _apart(generator: Generator, first: Law, second: Law) -> tuple[Law, Law, str]:
    """The second, of about the first's size, and some of its spreads away in every coordinate."""
    (centres, sizes), (own, own_sizes) = (
        centres_and_sizes(x.draw(generator, _PILOT)) for x in (first, second)
    )
    scale, distance = log_uniform(generator, 0.5, 2) * sizes / own_sizes, generator.uniform(4, 12)
    shift = centres - scale * own + distance * sizes * generator.choice([-1, 1], len(sizes))
    return (
        first,
        moved(second, shift, scale),
        f"{', '.join(second.recipe)}, at {distance:.1f} spreads",
    )
