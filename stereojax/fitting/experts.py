"""Fit each child's two experts, by robust Levenberg-Marquardt on all children at once.

With g the score, ``r = (v - m) / s + s g`` is zero at every point if the child is Gaussian given
its parents, whether or not the chains have mixed. The cost is the mean of ``log(1 + r²)``.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax.core.pytree import select
from stereojax.core.staging import among, cond, namespace, put, repeat
from stereojax.geometry.conditional import combine
from stereojax.geometry.scale import matmul
from stereojax.numerics import linear
from stereojax.numerics.least_squares import minimise_each

_MAX_ITERATIONS = 20  # an unfinished fit goes on in the next window
_RIDGE = 3e-3  # on the summed cost: it only pins weights that the draws say nothing about
_DEPENDENCE = 3.0  # draws of a chain that count as one
_PRUNING_ROUNDS = 5


class Children(NamedTuple):
    """Some children, standardised, over n draws. The first feature is the constant."""

    values: Array  # (child, n)
    scores: Array
    features: Array  # (child, feature, n), zero where a child does not use one
    sets_scale: Array  # (feature,) whether the precisions may follow it
    usual: Any = 0  # (child, 6, feature): the weights are departures from these


def _experts(weights: Array, children: Children) -> list[Array]:
    return list(matmul(children.usual + weights, children.features).swapaxes(0, 1))


def _cost(weights: Array, children: Children, ridge: Any = _RIDGE) -> Array:
    xp = namespace(weights, children)
    mean, scale, *_ = combine(_experts(weights, children))
    residual = (children.values - mean) / scale + scale * children.scores
    cost = xp.log1p(residual**2).sum(axis=1) + (ridge * weights**2).sum(axis=(1, 2))
    return xp.where(xp.isfinite(cost), cost, xp.inf)


def _definite(gram: Array) -> Array:
    """A ridge can be lost in rounding."""
    xp = namespace(gram)
    return gram * (1 + 16 * xp.finfo(gram.dtype).eps * xp.eye(gram.shape[-1], dtype=gram.dtype))


def regress(features: Array, targets: Array) -> Array:
    """Least squares for each child: (child, feature, n), (child, k, n) -> (child, k, feature)."""
    xp = namespace(features, targets)
    gram = matmul(features, features.swapaxes(1, 2))
    ridge = 1e-4 * gram[:, :1, :1] * xp.eye(gram.shape[1], dtype=gram.dtype)
    targets = xp.where(xp.isfinite(targets), targets, 0)
    return linear.solve(_definite(gram) + ridge, matmul(features, targets.swapaxes(1, 2))).swapaxes(
        1, 2
    )


def _first_guess(children: Children) -> Array:
    """One log scale by regression, split into a steeper expert and a flatter one."""
    xp, (values, scores, features, sets_scale, _) = namespace(children), children
    offsets = values - matmul(regress(features, values[:, None]), features)[:, 0]
    logs = xp.log((xp.abs(scores) + 1e-9) / (xp.abs(offsets) + 1e-9)) / 2
    slopes = regress(features * sets_scale[:, None], logs[:, None])
    root = xp.exp(xp.clip(matmul(slopes, features), -20, 20))
    location = regress(features * root, values[:, None] * root + scores[:, None] / root)
    is_constant = xp.arange(len(sets_scale)) == 0
    halves = [xp.where(is_constant, slopes - 0.35, factor * slopes) for factor in (1.5, 0.5)]
    return xp.concatenate([*halves, location, location, 0 * location, 0 * location], axis=1)


class _Quadratic(NamedTuple):
    """The cost near some weights, without the ridge. On the host, unused weights are left out."""

    gram: Array  # (child, used, used)
    gradient: Array
    places: Array  # of the used weights, among a child's flattened ones

    def used(self, weights: Array) -> Array:
        return weights.reshape(len(weights), -1)[:, self.places]

    def into(self, weights: Array, used: Array) -> Array:
        return put(weights.reshape(len(weights), -1).T, self.places, used.T).T.reshape(
            weights.shape
        )

    def plus(self, diagonal: Array) -> Array:
        xp = namespace(self)
        eye = xp.eye(len(self.places), dtype=self.gram.dtype)
        total = _definite(self.gram) + eye * diagonal[:, None]
        return xp.where(xp.all(xp.isfinite(total), axis=(1, 2), keepdims=True), total, eye)


def _linearised(weights: Array, children: Children) -> _Quadratic:
    xp, (values, scores, features, sets_scale, _) = namespace(weights, children), children
    mean, scale, *_ = moments = combine(_experts(weights, children))
    slopes, shares = moments.slopes()
    offset, pull = (values - mean) / scale, scale * scores
    trust = 1 / xp.sqrt(1 + (offset + pull) ** 2)
    parts = [-slope * (trust / scale) for slope in slopes]
    for k, share in enumerate(shares):
        parts[k] = parts[k] + share * (offset - pull) * trust
    size, scalers = len(sets_scale), among(sets_scale)
    in_scale = (features * sets_scale[:, None])[:, scalers]
    jacobian = xp.concatenate(
        [part[:, None] * (in_scale if k < 2 else features) for k, part in enumerate(parts)], axis=1
    )
    gradient = matmul(jacobian, ((offset + pull) * trust)[..., None])[..., 0]
    places = xp.concatenate([scalers, size + scalers, xp.arange(2 * size, 6 * size)])
    return _Quadratic(matmul(jacobian, jacobian.swapaxes(1, 2)), gradient, places)


def _step(weights: Array, children: Children, ridge: Array, damping: Array) -> Array:
    xp, near = namespace(weights, children), _linearised(weights, children)
    now, ridge = near.used(weights), near.used(ridge)
    stiffness = xp.diagonal(near.gram, axis1=1, axis2=2) + children.values.shape[1] / 10
    system = near.plus(ridge + damping[:, None] * stiffness)
    return near.into(
        weights, now - linear.solve(system, (near.gradient + ridge * now)[..., None])[..., 0]
    )


def _minimise(weights: Array, children: Children, ridge: Array, damping: Any) -> Array:
    xp, (values, scores, features, sets_scale, usual) = namespace(weights, children), children
    usual = xp.broadcast_to(usual, weights.shape)
    floor = 0.01 * children.values.shape[1]  # of the cost: a residual of 0.1 is as good as none

    def attempt(last: tuple[Array, Array], rows: Array, damping: Array) -> tuple[Any, Array, Array]:
        some = Children(values[rows], scores[rows], features[rows], sets_scale, usual[rows])
        trial = _step(last[0], some, ridge[rows], damping)
        cost = _cost(trial, some, ridge[rows])
        return (trial, cost), last[1], cost

    cost = _cost(weights, children, ridge)
    return minimise_each(
        attempt, (weights, cost), xp.full_like(cost, damping), floor, _MAX_ITERATIONS
    )[0]


def _pruning_ridge(weights: Array, children: Children) -> Array:
    """A ridge for each weight that all but removes it unless it stands out from the noise.

    This is MacKay's automatic relevance determination. Most true weights are zero, and the noise
    in them would grow without bound where a scale shrinks.
    """
    xp, near = namespace(weights, children), _linearised(weights, children)
    count = children.values.shape[1]
    noise = _DEPENDENCE * (_cost(weights, children, 0) / count)[:, None]
    target = matmul(near.gram, near.used(weights)[..., None]) - near.gradient[..., None]

    def update(_: Any, ridge: Array) -> Array:
        covariance = linear.inverse(near.plus(ridge))
        determined = 1 - ridge * xp.diagonal(covariance, axis1=1, axis2=2)
        wanted = (
            noise * xp.maximum(determined, 1e-3) / (matmul(covariance, target)[..., 0] ** 2 + 1e-12)
        )
        return xp.clip(xp.nan_to_num(wanted), _RIDGE, 1e3 * count)

    ridge = repeat(_PRUNING_ROUNDS, update, _RIDGE + xp.nan_to_num(noise) + 0 * near.gradient)
    return near.into(xp.full_like(weights, _RIDGE), ridge)


def fit_experts(children: Children, earlier: Array) -> tuple[Array, Array]:
    """Weights (child, 6, feature), and each child's cost. ``earlier`` may be a better start."""
    guess = _first_guess(children)
    return refined(
        children, select(_cost(earlier, children) < _cost(guess, children), earlier, guess)
    )


def refined(children: Children, weights: Array) -> tuple[Array, Array]:
    """The same, from these departures. Those that do not stand out from the noise are pruned."""
    xp = namespace(children)

    def stage(is_second: Any, weights: Array) -> Array:
        plain = xp.full_like(weights, _RIDGE)
        ridge = cond(is_second > 0, lambda: _pruning_ridge(weights, children), lambda: plain)
        return _minimise(weights, children, ridge, xp.where(is_second > 0, 1e-4, 1e-2))

    weights = repeat(2, stage, weights)
    return children.usual + weights, _cost(weights, children, 0) / children.values.shape[1]


def pooled(weights: Any, units: Any, local: int) -> tuple[Any, Any]:
    """The slopes that the children's log precisions share, and each child's constants.

    Few draws show a coefficient both near zero and far from it, but all follow one function of
    their local scales. ``local`` is that feature, and ``units`` (child, feature) standardised them.
    """
    is_swapped = abs(weights[:, 1, local]) > abs(weights[:, 0, local])
    weights = select(is_swapped, weights[:, [1, 0, 3, 2, 5, 4]], weights)
    is_constant, is_log = np.arange(weights.shape[2]) == 0, np.c_[:6] < 2
    slopes = np.median(weights / units[:, None], axis=0) * (is_log & ~is_constant)
    return slopes * units[:, None], weights * is_constant
