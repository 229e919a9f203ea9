"""Bring chains from their starts toward the bulk, by L-BFGS.

The aim is the bulk and not the mode, which in a funnel is a trap. So each chain keeps the point
of its path with the most mass nearby: the log density, less the volume lost to growing curvature.
This is not ``optax.lbfgs``, which takes seconds to compile, because on the host it can reuse a
program that warm-up compiles anyway.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax._pytree import select
from stereojax._staging import namespace, repeat, while_loop
from stereojax.adaptation import fit_affine
from stereojax.adaptation.programs import Programs
from stereojax.geometry.scale import DiagonalScale, Scale
from stereojax.geometry.sphere import direction_and_length, dot

_ROUNDS = 3
_MAX_STEPS = 100  # of a round; chains that need more are left to the learning windows
_MEMORY = 6


class _Best(NamedTuple):
    x: Array
    logdensity: Array
    log_mass: Array


class _Climber(NamedTuple):
    x: Array
    logdensity: Array
    score: Array  # in whitened coordinates, like the next two
    moves: Array  # (chain, memory, d): the last steps, newest first
    changes: Array  # and the fall in the score over each
    stride: Array
    recent_gain: Array


def climb(programs: Programs, x: Array, logdensity: Array) -> tuple[Array, Array, Any]:
    """The new points, their log densities, and the evaluations that each chain made.

    Rounds after the first are whitened by the curvature where the one before ended.
    """
    xp, (num_chains, dimension) = namespace(x), x.shape
    dense = dimension <= fit_affine.MAX_DENSE_DIMENSION
    # Any fixed directions in general position will do.
    num_probes = -(-(2 * dimension + 16 if dense else 64) // num_chains)
    shape = num_chains, num_probes, dimension
    directions = np.random.default_rng(0).standard_normal(shape).astype(x.dtype)

    def one_round(_: Any, carry: tuple[Array, Array, Any, Any]) -> tuple[Array, Array, Any, Any]:
        x, _, scale, cost = carry
        best, count = _lbfgs(programs, x, scale, directions[0, 0])
        centre = best.x[xp.argsort(best.logdensity)[num_chains // 2]]
        probes = centre + _nudge(centre) * directions
        scores = programs.evaluate(probes)[1].reshape(-1, dimension)
        # Less their mean, the scores are those of a Gaussian with this curvature.
        offsets = (probes - centre).reshape(-1, dimension)
        cloud = fit_affine.Cloud(offsets - offsets.mean(axis=0), scores - scores.mean(axis=0), True)
        usable = xp.all(xp.isfinite(cloud.scores)) & xp.any(cloud.scores != 0)
        cloud = cloud._replace(scores=xp.where(usable, cloud.scores, -cloud.draws))
        loc, diagonal = fit_affine.fit_diagonal(cloud)
        scale = fit_affine.fit_dense(cloud, loc, diagonal)[1] if dense else DiagonalScale(diagonal)
        return best.x, best.logdensity, scale, cost + 2 * count + num_probes

    ones = xp.ones_like(x[0])
    identity = fit_affine.dense_from_diagonal(ones) if dense else DiagonalScale(ones)
    x, logdensity, _, cost = repeat(_ROUNDS, one_round, (x, logdensity, identity, 0))
    return x, logdensity, cost


def _nudge(x: Array) -> Array:
    """A step for finite differences that float32 can still resolve."""
    return 1e-3 * (1 + abs(x).mean(axis=-1, keepdims=True))


def _lbfgs(programs: Programs, x: Array, scale: Scale, probe: Array) -> tuple[_Best, Any]:
    xp, dimension = namespace(x), x.shape[1]

    def measure(x: Array) -> tuple[Array, Array, Array]:
        """The log density, the whitened score, and the curvature along the probe."""
        logdensity, scores = programs.evaluate(xp.stack([x, x + _nudge(x) * probe], axis=1))
        bend = direction_and_length((scores[:, 1] - scores[:, 0]) / _nudge(x))[1]
        return logdensity[:, 0], scale.transpose(scores[:, 0]), bend

    def is_climbing(at: _Climber) -> Array:
        return at.recent_gain > 0.1 * dimension

    def iterate(carry: tuple[_Climber, _Best, Any]) -> tuple[_Climber, _Best, Any]:
        at, best, count = carry
        move = at.stride[:, None] * _direction(at)
        x = at.x + scale.apply(move)
        logdensity, score, bend = measure(x)
        change = at.score - score
        # Heavy tails are convex, where curvature misleads: forget it and stride on instead.
        concave = dot(move, change) > 0
        moves, changes = (
            xp.concatenate([new[:, None], old[:, :-1]], axis=1) * concave[:, None, None]
            for new, old in ((move, at.moves), (change, at.changes))
        )
        stride = xp.where(concave, 1, 2 * direction_and_length(move)[1])
        gain = xp.minimum(0.6 * at.recent_gain + logdensity - at.logdensity, 10 * dimension)
        advanced = _Climber(x, logdensity, score, moves, changes, stride, gain)
        shortened = at._replace(stride=at.stride / 4, recent_gain=0.8 * at.recent_gain)
        better = (logdensity > at.logdensity) & xp.all(xp.isfinite(score), axis=1)
        sharper = xp.where((first_bend > 0) & (bend > first_bend), bend / first_bend, 1)
        here = _Best(x, logdensity, logdensity - dimension / 2 * xp.log(sharper))
        best = select(better & (here.log_mass > best.log_mass), here, best)
        return select(is_climbing(at), select(better, advanced, shortened), at), best, count + 1

    logdensity, score, first_bend = measure(x)
    ones, memory = xp.ones_like(logdensity), xp.zeros((len(x), _MEMORY, dimension), x.dtype)
    start = _Climber(x, logdensity, score, memory, memory, ones, 10 * dimension * ones)
    return while_loop(
        lambda carry: xp.any(is_climbing(carry[0])) & (carry[2] < _MAX_STEPS),
        iterate,
        (start, _Best(x, logdensity, logdensity), 1),
    )[1:]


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
