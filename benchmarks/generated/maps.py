"""Random invertible maps, and the laws that they make of other laws.

A map acts on some coordinates z, which are first brought to about unit size. It may depend on
others, its parents, which it leaves alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import stats

from benchmarks.generated.laws import Law, log_uniform, weighted_choice
from stereojax.core.staging import namespace

_PILOT = 2000  # draws that show each coordinate's size


class Map(NamedTuple):
    name: str
    forward: Callable[[Any, Any], Any]  # (z, parents) -> x
    inverse: Callable[[Any, Any, Any], tuple[Any, Any]]  # (xp, x, parents) -> z, log |dz / dx|
    low: Any = -np.inf
    high: Any = np.inf


def _rotation(generator: Generator, size: int, num_parents: int) -> Map:
    scales = log_uniform(generator, 1 / (ratio := log_uniform(generator, 1, 1000)), 1, size)
    turn = stats.ortho_group.rvs(size, random_state=generator) if size > 1 else np.ones((1, 1))
    return Map(
        f"rotation, scales within {ratio:.2g}",
        lambda z, _: (z * scales) @ turn,
        lambda xp, x, _: (x @ xp.asarray(turn.T / scales, x.dtype), -float(np.log(scales).sum())),
    )


def funnel(generator: Generator, size: int, num_parents: int) -> Map:
    strength = log_uniform(generator, 0.3, 1.5)
    weights = strength * generator.uniform(generator.choice([-1, 0.9]), 1, (num_parents, size))

    def inverse(xp: Any, x: Any, parents: Any) -> tuple[Any, Any]:
        log_scales = parents @ xp.asarray(weights, x.dtype)
        return x * xp.exp(-log_scales), -log_scales.sum(axis=-1)

    return Map(f"funnel {strength:.2g}", lambda z, parents: z * np.exp(parents @ weights), inverse)


_CURVES = {
    "parabola": lambda xp, t: t**2,
    "wave": lambda xp, t: 2 * xp.sin(2 * t),
    "step": lambda xp, t: 2 * xp.tanh(3 * t),
    "corner": lambda xp, t: 2 * xp.sqrt(0.01 + t**2),
}


def _shear(generator: Generator, size: int, num_parents: int) -> Map:
    name, strength = str(generator.choice(list(_CURVES))), log_uniform(generator, 0.3, 3)
    weights = generator.normal(size=(num_parents, size))
    weights /= np.linalg.norm(weights, axis=0)
    heights = strength * generator.uniform(-1, 1, size)

    def shift(xp: Any, parents: Any) -> Any:
        along = parents @ xp.asarray(weights, parents.dtype)
        return xp.asarray(heights, parents.dtype) * _CURVES[name](xp, along)

    return Map(
        f"shear along a {name} {strength:.2g}",
        lambda z, parents: z + shift(np, parents),
        lambda xp, x, parents: (x - shift(xp, parents), 0.0),
    )


def _twist(generator: Generator, size: int, num_parents: int) -> Map:
    """Pairs are squeezed and wound into spirals, which none of our layers can undo exactly."""
    half, rate, squeeze = size // 2, generator.uniform(0.2, 1), log_uniform(generator, 0.2, 1)
    scales = np.where(np.arange(size) < half, squeeze, 1)

    def wound(xp: Any, x: Any, sign: int) -> Any:
        a, b = x[..., :half], x[..., half : 2 * half]
        angle = sign * rate * xp.log1p(a**2 + b**2)
        cos, sin = xp.cos(angle), xp.sin(angle)
        return xp.concatenate([a * cos - b * sin, a * sin + b * cos, x[..., 2 * half :]], axis=-1)

    return Map(
        f"twist {rate:.2g}",
        lambda z, _: wound(np, z * scales, 1),
        lambda xp, x, _: (
            wound(xp, x, -1) / xp.asarray(scales, x.dtype),
            -float(np.log(scales).sum()),
        ),
    )


def _constraint(name: str, power: float, forward: Any, inverse: Any, *bounds: Any) -> Map:
    """``forward`` acts on a multiple of asinh z, so that a heavy tail does not overflow it."""

    def whole_inverse(xp: Any, x: Any, _: Any) -> tuple[Any, Any]:
        y, log_jacobian = inverse(xp, x)
        slopes = xp.logaddexp(y / power, -y / power) - float(np.log(2 * power))
        return xp.sinh(y / power), log_jacobian + slopes.sum(axis=-1)

    return Map(name, lambda z, _: forward(power * np.arcsinh(z)), whole_inverse, *bounds)


def _from_positive(xp: Any, x: Any) -> tuple[Any, Any]:
    return xp.log(x), -xp.log(x).sum(axis=-1)


def _positive(generator: Generator, size: int, num_parents: int) -> Map:
    return _constraint("positive", log_uniform(generator, 0.3, 1.5), np.exp, _from_positive, 0)


def _box(generator: Generator, size: int, num_parents: int) -> Map:
    def inverse(xp: Any, x: Any) -> tuple[Any, Any]:
        return xp.log(x) - xp.log1p(-x), -(xp.log(x) + xp.log1p(-x)).sum(axis=-1)

    power = log_uniform(generator, 0.1, 1.2)
    return _constraint("box", power, lambda y: 1 / (1 + np.exp(-y)), inverse, 0, 1)


def _simplex(generator: Generator, size: int, num_parents: int) -> Map:
    """All shares but the last, so that their sum has a wall which no bound can declare."""

    def forward(y: Any) -> Any:
        return np.exp(y) / (1 + np.exp(y).sum(axis=-1, keepdims=True))

    def inverse(xp: Any, x: Any) -> tuple[Any, Any]:
        last = xp.log1p(-x.sum(axis=-1))
        return xp.log(x) - last[..., None], -xp.log(x).sum(axis=-1) - last

    return _constraint("simplex", log_uniform(generator, 0.2, 1), forward, inverse, 0, 1)


def _ordered(generator: Generator, size: int, num_parents: int) -> Map:
    return _constraint(
        "ordered",
        log_uniform(generator, 0.3, 1),
        lambda y: np.exp(y).cumsum(axis=-1),
        lambda xp, x: _from_positive(xp, xp.diff(x, axis=-1, prepend=xp.zeros_like(x[..., :1]))),
        0,
    )


SHAPES = {_rotation: 3, funnel: 2, _shear: 2, _twist: 1}
CONSTRAINTS = {_positive: 2, _box: 3, _simplex: 1, _ordered: 1}
_WITH_PARENTS = (funnel, _shear)


def centres_and_sizes(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, middle, high = np.quantile(draws, stats.norm.cdf([-1, 0, 1]), axis=0)
    return middle, (high - low) / 2


def _free_columns(law: Law) -> np.ndarray:
    return np.flatnonzero(np.isinf(law.low) & np.isinf(law.high))


def mapped(generator: Generator, law: Law, make: Callable[[Generator, int, int], Map]) -> Law:
    """The law after a random map of one kind. Bounded coordinates are left alone."""
    order = generator.permutation(_free_columns(law))
    num_parents = int(generator.integers(1, 4)) * (make in _WITH_PARENTS)
    num_parents = min(num_parents, len(order) // 2)
    room = len(order) - num_parents
    if room < 1 + (make is _twist) or (make in _WITH_PARENTS and not num_parents):
        return law
    size = room if generator.random() < 0.5 else round(log_uniform(generator, min(2, room), room))
    size = min(size, 8) if make in (_simplex, _ordered) else size
    columns, parents = order[:size], order[room:]
    others = np.setdiff1d(np.arange(len(law.low)), columns)
    restore, chosen = np.argsort([*columns, *others]), make(generator, size, num_parents)
    centres, sizes = centres_and_sizes(pilot := law.draw(generator, _PILOT))
    # A parent acts linearly over its usual range, and as its log beyond, or a scale would overflow.
    reach = np.abs((pilot - centres) / sizes).max(axis=0)[parents]
    knees = np.clip(20 / reach, 0.5, 5)

    def unit(x: Any, which: np.ndarray) -> Any:
        centre, size = (namespace(x).asarray(each[which], x.dtype) for each in (centres, sizes))
        return (x[..., which] - centre) / size

    def context(x: Any) -> Any:
        xp = namespace(x)
        return xp.asarray(knees, x.dtype) * xp.arcsinh(
            unit(x, parents) / xp.asarray(knees, x.dtype)
        )

    def draw(g: Generator, count: int) -> np.ndarray:
        x = law.draw(g, count)
        x[:, columns] = chosen.forward(unit(x, columns), context(x))
        return x

    def logdensity(x: Any) -> Any:
        xp = namespace(x)
        z, log_jacobian = chosen.inverse(xp, x[..., columns], context(x))
        old = xp.asarray(centres[columns], x.dtype) + xp.asarray(sizes[columns], x.dtype) * z
        whole = xp.concatenate([old, x[..., others]], axis=-1)[..., restore]
        return law.logdensity(whole) + log_jacobian + float(np.log(sizes[columns]).sum())

    low, high = law.low.copy(), law.high.copy()
    low[columns], high[columns] = chosen.low, chosen.high
    return Law(draw, logdensity, low, high, (*law.recipe, f"{chosen.name} on {size}"))


def moved(law: Law, shift: np.ndarray, scale: np.ndarray) -> Law:
    def logdensity(x: Any) -> Any:
        offset, factor = (namespace(x).asarray(each, x.dtype) for each in (shift, scale))
        return law.logdensity((x - offset) / factor) - float(np.log(np.abs(scale)).sum())

    low, high = np.sort([shift + scale * law.low, shift + scale * law.high], axis=0)
    return Law(lambda g, n: shift + scale * law.draw(g, n), logdensity, low, high, law.recipe)


def in_other_units(generator: Generator, law: Law) -> Law:
    """Scales over up to eight orders of magnitude, and centres up to 300 spreads from zero."""
    count, orders = len(law.low), generator.uniform(0, 4)
    scale = 10 ** generator.uniform(-orders, orders, count if generator.random() < 0.7 else 1)
    scale = scale * generator.choice([1, 1, 1, -1], count)
    distance = log_uniform(generator, 1, 300) * (generator.random() < 0.6)
    sizes = np.abs(scale) * centres_and_sizes(law.draw(generator, _PILOT))[1]
    # A bound is often zero, and float32 holds a pile of mass against no other.
    is_shifted = np.isinf(law.low) | (generator.random() < 0.3)
    shift = distance * sizes * generator.uniform(-1, 1, count) * is_shifted
    name = f"units within 1e±{orders:.1f}, shifts within {distance:.0f}"
    return moved(law, shift, scale)._replace(recipe=(*law.recipe, name))


def mixed(generator: Generator, law: Law) -> Law:
    """With a copy that is up to ten spreads away, in a direction in which the law itself varies."""
    if not len(free := _free_columns(law)):
        return law
    centres, sizes = centres_and_sizes(pilot := law.draw(generator, _PILOT))
    lengths = np.linalg.norm(((pilot - centres) / sizes)[:, free], axis=1)
    typical = np.argsort(lengths)[_PILOT // 2]
    distance, weight = generator.uniform(2, 10), generator.uniform(0.1, 0.9)
    shift, scale = np.zeros_like(centres), np.ones_like(centres)
    scale[free] = log_uniform(generator, 0.3, 3) ** (len(free) ** -0.5)
    direction = (pilot[typical] - centres) / lengths[typical]
    shift[free] = (centres * (1 - scale) + distance * direction)[free]
    copy, logs = moved(law, shift, scale), np.log([1 - weight, weight]).tolist()

    def draw(g: Generator, count: int) -> np.ndarray:
        x = law.draw(g, count)
        return np.where(g.random((count, 1)) < weight, shift + scale * x, x)

    def logdensity(x: Any) -> Any:
        return namespace(x).logaddexp(law.logdensity(x) + logs[0], copy.logdensity(x) + logs[1])

    name = f"mixture, {weight:.0%} at {distance:.1f} spreads"
    return Law(draw, logdensity, law.low, law.high, (*law.recipe, name))


def reshaped(generator: Generator, law: Law) -> Law:
    """After up to three maps, and perhaps a mixture among them, a constraint and other units."""
    count = generator.integers(4)
    mixed_at = generator.integers(count + 1) if generator.random() < 0.12 else None
    for number in range(count + 1):
        law = mixed(generator, law) if number == mixed_at else law
        if number < count:
            law = mapped(generator, law, weighted_choice(generator, SHAPES))
    if generator.random() < 0.3:
        law = mapped(generator, law, weighted_choice(generator, CONSTRAINTS))
    return in_other_units(generator, law) if generator.random() < 0.7 else law
