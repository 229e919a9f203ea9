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
from stereojax.core.staging import namespace
from stereojax.density.target import Evaluate, Target
from stereojax.geometry.scale import DiagonalScale, Scale
from stereojax.geometry.sphere import direction_and_length, dot
from stereojax.probe.curvature import first_sizes, fit_curvature, measure_scales

_GROWTH = 3.0  # times the longest move that has paid, which no move exceeds
MAX_STEPS = 100  # of a round; chains that need more are left to the learning windows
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


def climb(
    target: Target,
    x: Array,
    most_rounds: int = 4,
    most_steps: int = MAX_STEPS,
    to_top: bool = False,
) -> tuple[Array, Array]:
    """The new points, and the density's scales near them.

    Each round is whitened by the curvature where the middle chain begins it. Under a trace,
    where that fit is costly to compile, the scale along each coordinate has to do.
    With ``to_top``, for a density that has no neck, the aim is the mode after all.
    """
    xp, dimension = namespace(x), x.shape[1]
    probe = np.random.default_rng(0).standard_normal(dimension).astype(x.dtype)

    def one_round(state: _Round) -> _Round:
        centre = state.x[xp.argsort(state.logdensity)[len(x) // 2]]
        sizes = measure_scales(target, centre, state.sizes).sizes
        scale, factor = (
            fit_curvature("auto", target, centre, sizes) if xp is np else (DiagonalScale(sizes), 1)
        )
        nudge = xp.maximum(0.03 * sizes, 100 * xp.finfo(x.dtype).eps * xp.abs(centre)) * probe
        scored = _only_where_moved(target.scored(sizes)) if xp is np else target.scored(sizes)
        best = _lbfgs(scored, state.x, scale, factor, nudge, most_steps, to_top)
        # A chain from the bulk gains about d / 2 on its way to the mode, which calls for no more.
        is_busy = xp.max(best.logdensity - state.logdensity) > 10 * dimension + 100
        return _Round(best.x, best.logdensity, sizes, is_busy, state.count + 1)

    sizes = first_sizes(xp.abs(x).mean(axis=0))
    start = _Round(x, target.scored(sizes)(x)[0], sizes, xp.asarray(True), 0)
    end = target.ledger.while_loop(
        lambda state: state.is_busy & (state.count < most_rounds), one_round, start
    )
    return end.x, end.sizes


def _only_where_moved(target: Target) -> Target:
    """On the host, it asks nothing again for rows that are as in the call before."""
    last: list[Any] = []

    def remembering(evaluate: Evaluate, w: Any) -> tuple[Any, Any]:
        if not last:
            values, scores = evaluate(w)
        else:
            values, scores = last[1].copy(), last[2].copy()
            if (has_moved := np.any(w != last[0], axis=1)).any():
                values[has_moved], scores[has_moved] = evaluate(w[has_moved])
        last[:] = w, values, scores
        return values, scores

    return target.through(remembering)


def _lbfgs(
    target: Target, x: Array, scale: Scale, factor: Any, nudge: Array, most_steps: int, to_top: bool
) -> _Best:
    xp, (num_chains, dimension) = namespace(x), x.shape

    def measure(x: Array) -> tuple[Array, Array, Array]:
        """The log density, the whitened score, and the curvature along the nudge."""
        logdensity, scores = target(xp.concatenate([x, x + nudge]))
        here, beside = factor * scale.transpose(scores).reshape(2, num_chains, -1)
        return logdensity[:num_chains], here, direction_and_length(beside - here)[1]

    def is_climbing(state: _Climber) -> Array:
        return state.recent_gain > 0.1 * dimension

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, best, count, idle = carry
        heading, length = direction_and_length(_direction(state))
        length = xp.where(is_climbing(state), xp.minimum(state.stride * length, state.limit), 0)
        move = length[:, None] * heading
        x = state.x + factor * scale.apply(move)
        logdensity, score, bend = measure(x)
        change = state.score - score
        # Heavy tails are convex, where curvature misleads: forget it and stride on instead.
        concave = dot(move, change) > 0
        moves, changes = (
            xp.concatenate([new[:, None], old[:, :-1]], axis=1) * concave[:, None, None]
            for new, old in ((move, state.moves), (change, state.changes))
        )
        stride, limit = xp.where(concave, 1, 2 * length), xp.maximum(state.limit, _GROWTH * length)
        gain = xp.minimum(0.6 * state.recent_gain + logdensity - state.logdensity, 10 * dimension)
        advanced = _Climber(x, logdensity, score, moves, changes, stride, limit, gain)
        shortened = state._replace(limit=length / 4, recent_gain=0.8 * state.recent_gain)
        better = (logdensity > state.logdensity) & xp.all(xp.isfinite(score), axis=1)
        sharper = xp.where((first_bend > 0) & (bend > first_bend), bend / first_bend, 1)
        here = _Best(
            x, logdensity, logdensity if to_top else logdensity - dimension / 2 * xp.log(sharper)
        )
        is_best = better & (here.log_mass > best.log_mass)
        state = select(is_climbing(state), select(better, advanced, shortened), state)
        return state, select(is_best, here, best), count + 1, xp.where(is_best.any(), 0, idle + 1)

    logdensity, score, first_bend = measure(x)
    ones, memory = xp.ones_like(logdensity), xp.zeros((len(x), _MEMORY, dimension), x.dtype)
    limit = _GROWTH * dimension**0.5 * ones
    start = _Climber(x, logdensity, score, memory, memory, ones, limit, 10 * dimension * ones)
    return target.ledger.while_loop(
        lambda c: xp.any(is_climbing(c[0])) & (c[2] < most_steps) & (c[3] < _PATIENCE),
        iterate,
        (start, _Best(x, logdensity, logdensity), 1, 0),
    )[1]


def _direction(state: _Climber) -> Array:
    """The two-loop recursion; with an empty memory, the unit vector along the score."""
    xp = namespace(state)
    curvatures = dot(state.moves, state.changes)
    inverses = xp.where(curvatures > 0, 1 / curvatures, 0)
    direction, weights = state.score, []
    for age in range(_MEMORY):
        weights.append(inverses[:, age] * dot(state.moves[:, age], direction))
        direction = direction - weights[age][:, None] * state.changes[:, age]
    direction = (
        direction * (curvatures[:, 0] / dot(state.changes[:, 0], state.changes[:, 0]))[:, None]
    )
    for age in reversed(range(_MEMORY)):
        back = inverses[:, age] * dot(state.changes[:, age], direction)
        direction = direction + (weights[age] - back)[:, None] * state.moves[:, age]
    usable = (curvatures[:, 0] > 0) & xp.all(xp.isfinite(direction), axis=1)
    return select(usable, direction, direction_and_length(state.score)[0])
