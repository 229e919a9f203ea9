"""Random models that no Gaussian layer fits, with data simulated from their priors.

A position is the effects' block, then an intercept, then the response's block.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from benchmarks.generated.laws import log_uniform
from benchmarks.generated.models import ScalePrior, log_normal
from stereojax.core.staging import namespace

_MOST_TRIES = 10_000
_LARGEST = 300  # datum
_SLAB = 2.0  # the largest scale under a regularised horseshoe
_VISITS = 4  # to a site


class Block(NamedTuple):
    """Some effects with their hyperparameters. The first entry is the log of a scale."""

    name: str
    size: int  # of the effects
    draw: Callable[[Generator], np.ndarray]
    read: Callable[[Any], tuple[Any, Any]]  # the effects, and the normalised log prior
    low: float = -np.inf  # of the entries after the first


class Simulation(NamedTuple):
    logdensity: Callable[[Any], Any]
    low: np.ndarray
    simulated: np.ndarray  # the position that gave the data
    intercept: int  # its place
    recipe: tuple[str, ...]


def _log_laplace(values: Any, log_scale: Any) -> Any:
    return -(abs(values) * namespace(values).exp(-log_scale) + log_scale + np.log(2)).sum(axis=-1)


def local_scales(kind: str, size: int, is_centred: bool) -> Block:
    """Each coefficient has a scale of its own; or, with "many scales", each of 16 groups has."""
    count = 16 if kind == "many scales" else size
    overall = ScalePrior("half-normal", 0.2 if "horseshoe" in kind else 1)
    local = ScalePrior("half-Cauchy" if "horseshoe" in kind else "half-normal", 1)

    def log_scales(x: Any) -> Any:
        xp, logs = namespace(x), x[..., 1 : 1 + count]
        if kind == "R2D2":  # the squares of normals, normalised, are Dirichlet
            logs = logs - xp.log(xp.exp(2 * logs).sum(axis=-1, keepdims=True)) / 2
        logs = x[..., :1] + logs[..., np.arange(size) % count]
        return -xp.logaddexp(-2 * logs, -2 * np.log(_SLAB)) / 2 if "regularised" in kind else logs

    def draw(generator: Generator) -> np.ndarray:
        x = np.log([each.draw(generator) for each in (overall, *[local] * count)])
        return np.append(x, generator.normal(0, np.exp(log_scales(x) * is_centred)))

    def read(x: Any) -> tuple[Any, Any]:
        values, logs = x[..., 1 + count :], log_scales(x)
        prior = overall.log_density(x[..., 0]) + local.log_density(x[..., 1 : 1 + count]).sum(-1)
        effects = values if is_centred else values * namespace(x).exp(logs)
        return effects, prior + log_normal(values, logs if is_centred else 0 * logs)

    return Block(
        f"{kind} of {size}, {'centred' if is_centred else 'non-centred'}", size, draw, read
    )


def one_scale(kind: str, size: int) -> Block:
    """Independent effects, or the steps of a walk from zero. A bounded walk is reflected there."""
    is_walk, is_bounded = "walk" in kind, "bounded" in kind
    overall = ScalePrior("log-normal", 0.5 / size**0.5 if is_walk else 0.5)

    def draw(generator: Generator) -> np.ndarray:
        scale = overall.draw(generator)
        steps = (generator.laplace if "Laplace" in kind else generator.normal)(0, scale, size)
        values = np.cumsum(steps) if is_walk else steps
        return np.append(np.log(scale), abs(values) if is_bounded else values)

    def read(x: Any) -> tuple[Any, Any]:
        xp, log_scale, values = namespace(x), x[..., :1], x[..., 1:]
        before = xp.concatenate([0 * log_scale, values[..., :-1]], axis=-1) * is_walk
        prior = (_log_laplace if "Laplace" in kind else log_normal)(values - before, log_scale)
        if is_bounded:
            mirrored = xp.logaddexp(0, -2 * values * before * xp.exp(-2 * log_scale))
            prior += xp.where(values >= 0, mirrored, -np.inf).sum(axis=-1)
        return values, prior + overall.log_density(x[..., 0])

    return Block(f"{kind} of {size}", size, draw, read, 0 if is_bounded else -np.inf)


def _effects(generator: Generator) -> tuple[Block, np.ndarray, str]:
    """Also their design, and the kind of response."""
    size, choice = round(log_uniform(generator, 16, 100)), generator.choice
    if generator.random() < 0.5:
        kind = str(choice(["horseshoe", "regularised horseshoe", "R2D2", "Laplace"]))
        is_centred, count = generator.random() < 0.4, round(size * log_uniform(generator, 0.5, 5))
        block = one_scale(kind, size) if kind == "Laplace" else local_scales(kind, size, is_centred)
        shared = generator.uniform(0, 0.6)
        design = (1 - shared) ** 0.5 * generator.normal(size=(count, size))
        design += shared**0.5 * generator.normal(size=(count, 1))
        return block, design, str(choice(["Gaussian", "Gaussian", "binary"]))
    kind = str(choice(["Laplace walk", "bounded walk", "walk", "many scales", "groups"]))
    is_many = kind == "many scales"
    block = local_scales(kind, 2 * size, True) if is_many else one_scale(kind, size)
    places = np.sort(generator.integers(block.size, size=3 * block.size))
    response = {"walk": "varying noise", "groups": str(choice(["binary", "occupancy"]))}
    return block, np.eye(block.size)[places], response.get(kind, "Gaussian")


def random_simulation(generator: Generator) -> Simulation:
    """Data are drawn again until they are plausible. A choice by the data alone biases no rank."""
    block, design, response = _effects(generator)
    count, width = len(design), 12 if response == "varying noise" else 1
    noise, places = one_scale("walk", width), np.arange(count) * width // count
    split = len(block.draw(generator))

    def parts(x: Any) -> tuple[Any, Any, Any]:
        """The linear predictor, that of the noise or the detection, and the log prior."""
        xp, (effects, prior) = namespace(x), block.read(x[..., :split])
        intercept, rest = x[..., split : split + 1], x[..., split + 1 :]
        predictor = intercept + effects @ xp.asarray(design.T, x.dtype)
        prior += log_normal(intercept, 0 * intercept)
        if response == "varying noise":
            levels, more = noise.read(rest)
            return predictor, levels[..., places] - 1, prior + more
        return predictor, rest + 0 * predictor, prior + log_normal(rest, 0 * rest)

    for _ in range(_MOST_TRIES):
        rest = noise.draw(generator) if response == "varying noise" else generator.normal(size=1)
        simulated = np.concatenate([block.draw(generator), generator.normal(size=1), rest])
        y = _simulated(generator, response, *parts(simulated)[:2])
        if np.ptp(y) > 0 and abs(y).max() < _LARGEST:
            break
    else:
        raise RuntimeError(f"no plausible data in {_MOST_TRIES} tries for {block.name}")

    def logdensity(x: Any) -> Any:
        predictor, other, prior = parts(x)
        return prior + _log_likelihood(response, namespace(x).asarray(y, x.dtype), predictor, other)

    low = np.full(len(simulated), -np.inf)
    low[1:split] = block.low
    return Simulation(logdensity, low, simulated, split, (block.name, f"{count} {response} data"))


def _simulated(generator: Generator, response: str, predictor: Any, other: Any) -> np.ndarray:
    if response not in ("binary", "occupancy"):
        return generator.normal(predictor, np.exp(other))
    is_there = 1.0 * (generator.random(len(predictor)) < special.expit(predictor))
    detections = generator.binomial(_VISITS, special.expit(other))
    return is_there * detections if response == "occupancy" else is_there


def _log_likelihood(response: str, y: Any, predictor: Any, other: Any) -> Any:
    xp = namespace(predictor)
    if response not in ("binary", "occupancy"):
        return log_normal(y - predictor, other)
    if response == "binary":
        return (y * predictor - xp.logaddexp(0, predictor)).sum(axis=-1)
    seen = predictor + y * other - _VISITS * xp.logaddexp(0, other)
    return (xp.where(y > 0, seen, xp.logaddexp(0, seen)) - xp.logaddexp(0, predictor)).sum(axis=-1)
