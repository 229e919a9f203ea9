"""Bring chains from their starts toward the bulk, by L-BFGS.

The aim is the bulk and not the mode, which in a funnel is a trap. So each chain keeps the point
of its path with the most mass nearby: the log density, less the volume lost to growing curvature.
This is not ``optax.lbfgs``, which took 3 s to compile for a trivial density: most of a small call.
SciPy's moves one point at a time, and so would wait for the device 16 times as often.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax.core.pytree import select
from stereojax.core.staging import namespace, while_loop
from stereojax.density.cloud import Evaluate
from stereojax.geometry.scale import DiagonalScale, Scale
from stereojax.geometry.sphere import direction_and_length, dot
from stereojax.probe.curvature import Scored, first_sizes, fit_curvature, measure_scales

_GROWTH = 3.0  # times the longest move that has paid, which no move exceeds
_MAX_STEPS = 100  # of a round; chains that need more are left to the learning windows
_MEMORY = 6
_PATIENCE = 10  # steps that bring no chain nearer to the mass, as on the way down a funnel


class _Best(NamedTuple):
    x: Array
    logdensity: Array
    log_mass: Array


class _Round(NamedTuple):
    x: Array
    logdensity: Array
    sizes: Array
    is_busy: Any
    cost: Any
    count: Any


class _Climber(NamedTuple):
    x: Array
    logdensity: Array
    score: Array  # in whitened coordinates, like the next two
    moves: Array  # (chain, memory, d): the last steps, newest first
    changes: Array  # and the fall in the score over each
    stride: Array
    limit: Array  # on the length of the next move
    recent_gain: Array


def climb(scored: Scored, x: Array, most_rounds: int = 4) -> tuple[Array, Array, Any]:
    """The new points, the density's scales near them, and the points that were evaluated.

    Each round is whitened by the curvature where the middle chain begins it. Under a trace,
    where that fit is dear to compile, the scale along each coordinate has to do.
    """
    xp, dimension = namespace(x), x.shape[1]
    probe = np.random.default_rng(0).standard_normal(dimension).astype(x.dtype)

    def one_round(at: _Round) -> _Round:
        centre = at.x[xp.argsort(at.logdensity)[len(x) // 2]]
        (sizes, _), measuring = measure_scales(scored, centre, at.sizes)
        whitening: Any = DiagonalScale(sizes), 1.0, 0
        if xp is np:
            whitening = fit_curvature("auto", scored(sizes), centre, sizes)
        scale, factor, fitting = whitening
        nudge = xp.maximum(0.03 * sizes, 100 * xp.finfo(x.dtype).eps * xp.abs(centre)) * probe
        best, count = _lbfgs(scored(sizes), at.x, scale, factor, nudge)
        cost = at.cost + measuring + fitting + 2 * count * len(x)
        # A chain from the bulk gains about d / 2 on its way to the mode, which calls for no more.
        is_busy = xp.max(best.logdensity - at.logdensity) > 10 * dimension + 100
        return _Round(best.x, best.logdensity, sizes, is_busy, cost, at.count + 1)

    sizes = first_sizes(xp.abs(x).mean(axis=0))
    start = _Round(x, scored(sizes)(x)[0], sizes, xp.asarray(True), xp.asarray(len(x), int), 0)
    end = while_loop(lambda at: at.is_busy & (at.count < most_rounds), one_round, start)
    return end.x, end.sizes, end.cost


def _lbfgs(
    evaluate: Evaluate, x: Array, scale: Scale, factor: Array, nudge: Array
) -> tuple[_Best, Any]:
    xp, (num_chains, dimension) = namespace(x), x.shape

    def measure(x: Array) -> tuple[Array, Array, Array]:
        """The log density, the whitened score, and the curvature along the nudge."""
        logdensity, scores = evaluate(xp.concatenate([x, x + nudge]))
        here, beside = factor * scale.transpose(scores).reshape(2, num_chains, -1)
        return logdensity[:num_chains], here, direction_and_length(beside - here)[1]

    def is_climbing(at: _Climber) -> Array:
        return at.recent_gain > 0.1 * dimension

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        at, best, count, idle = carry
        heading, length = direction_and_length(_direction(at))
        length = xp.where(is_climbing(at), xp.minimum(at.stride * length, at.limit), 0)
        move = length[:, None] * heading
        x = at.x + factor * scale.apply(move)
        logdensity, score, bend = measure(x)
        change = at.score - score
        # Heavy tails are convex, where curvature misleads: forget it and stride on instead.
        concave = dot(move, change) > 0
        moves, changes = (
            xp.concatenate([new[:, None], old[:, :-1]], axis=1) * concave[:, None, None]
            for new, old in ((move, at.moves), (change, at.changes))
        )
        stride, limit = xp.where(concave, 1, 2 * length), xp.maximum(at.limit, _GROWTH * length)
        gain = xp.minimum(0.6 * at.recent_gain + logdensity - at.logdensity, 10 * dimension)
        advanced = _Climber(x, logdensity, score, moves, changes, stride, limit, gain)
        shortened = at._replace(limit=length / 4, recent_gain=0.8 * at.recent_gain)
        better = (logdensity > at.logdensity) & xp.all(xp.isfinite(score), axis=1)
        sharper = xp.where((first_bend > 0) & (bend > first_bend), bend / first_bend, 1)
        here = _Best(x, logdensity, logdensity - dimension / 2 * xp.log(sharper))
        is_best = better & (here.log_mass > best.log_mass)
        at = select(is_climbing(at), select(better, advanced, shortened), at)
        return at, select(is_best, here, best), count + 1, xp.where(is_best.any(), 0, idle + 1)

    logdensity, score, first_bend = measure(x)
    ones, memory = xp.ones_like(logdensity), xp.zeros((len(x), _MEMORY, dimension), x.dtype)
    limit = _GROWTH * dimension**0.5 * ones
    start = _Climber(x, logdensity, score, memory, memory, ones, limit, 10 * dimension * ones)
    return while_loop(
        lambda c: xp.any(is_climbing(c[0])) & (c[2] < _MAX_STEPS) & (c[3] < _PATIENCE),
        iterate,
        (start, _Best(x, logdensity, logdensity), 1, 0),
    )[1:3]


def _direction(at: _Climber) -> Array:
    """The two-loop recursion; with an empty memory, the unit vector along the score."""
    xp = namespace(at)
    curvatures = dot(at.moves, at.changes)
    inverses = xp.where(curvatures > 0, 1 / curvatures, 0)
    direction, weights = at.score, []
    for age in range(_MEMORY):
        weights.append(inverses[:, age] * dot(at.moves[:, age], direction))
        direction = direction - weights[age][:, None] * at.changes[:, age]
    direction = direction * (curvatures[:, 0] / dot(at.changes[:, 0], at.changes[:, 0]))[:, None]
    for age in reversed(range(_MEMORY)):
        back = inverses[:, age] * dot(at.changes[:, age], direction)
        direction = direction + (weights[age] - back)[:, None] * at.moves[:, age]
    usable = (curvatures[:, 0] > 0) & xp.all(xp.isfinite(direction), axis=1)
    return select(usable, direction, direction_and_length(at.score)[0])
