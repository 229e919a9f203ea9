"""Fit a field's skews to the scores at draws of the layer, by Fisher scoring on its divergence.

Inside the layer the coordinates are nearly independent, so one evaluation informs them all.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from stereojax.density.target import Target
from stereojax.geometry.field import Field
from stereojax.geometry.skews import LARGEST_LOG, Shape, Skews

_MOST_ROUNDS = 8  # a slope grows by a factor of at most about 1.6 in each
_WORTHWHILE = 0.03  # a fall in the roughness
_PROGRESS = 0.05  # the least share of the loss that a round must remove
_LEFT_OUT = 0.01  # of roughness, in all the coordinates that get no skew
_TOO_ROUGH = 20.0  # in squared errors of the score; HMC then runs, and hardly minds a skew
_CLIFF = 4.0  # an error in a score, beyond which it pulls no harder
_LONGEST_STEP = 4.0  # that one pair of draws may ask for
_RIDGE = 1e-3
_BLOCK = 2**18  # numbers that pass through the layer at once
_LOG_RATIOS = np.linspace(-2 * LARGEST_LOG, 2 * LARGEST_LOG, 65)  # of the two slopes


class _Design(NamedTuple):
    """A weighted regression on the features of some values of the hubs."""

    hubs: Any  # inside their map
    features: Any
    weights: Any
    solver: Any  # (features, row)


class _Round(NamedTuple):
    errors: Any  # each row's squares, in the score
    step: Any  # for the weights of the skews
    noise: Any  # the roughness that chance puts in each column's step


def with_skews(layer: Field, offsets: Any, weights: Any, target: Target, generator: Any) -> Field:
    """Fitted at these offsets of the hubs, each with a weight. Without, if they gain too little."""
    found, weights = layer._moments(offsets).features[0], weights / weights.sum()
    normal = (found.T * weights) @ found + _RIDGE * np.eye(found.shape[1])
    solver = np.linalg.solve(normal, found.T * weights)
    design = _Design(layer.hub_map.preimage(offsets), found, weights, solver)
    columns = np.delete(np.arange(len(layer.centre), dtype=np.int32), layer.hubs)
    skews: Any = Skews(columns, np.zeros((len(normal), 3 * len(columns))))  # type: ignore[arg-type]
    errors, step, noise = _scored(layer, skews, design, target, generator)
    steps = np.array(np.split(np.linalg.cholesky(normal).T @ step, 3, axis=1))
    gains = np.maximum(_roughness(steps).sum(axis=0) - noise, 0)
    if not gains.sum() > _WORTHWHILE:
        return layer
    order = np.argsort(gains)
    kept = np.sort(order[np.cumsum(gains[order]) > _LEFT_OUT])
    step = np.hstack([each[:, kept] for each in np.split(step, 3, axis=1)])
    skews = skews.replace(columns=columns[kept], weights=step)
    best, last = layer, weights @ np.log1p(errors)
    for _ in range(_MOST_ROUNDS):
        layer = layer.replace(skews=skews)
        errors, step, _ = _scored(layer, skews, design, target, generator)
        if not (loss := weights @ np.log1p(errors)) < (1 - _PROGRESS) * last:
            break
        if np.median(errors) < _TOO_ROUGH:
            best = layer
        skews, last = skews.replace(weights=skews.weights + step), loss
    return best


def _scored(layer: Field, skews: Any, design: _Design, target: Target, generator: Any) -> _Round:
    hubs, found, weights, solver = design
    squares, step, noise = np.zeros(len(hubs)), np.zeros_like(skews.weights), 0
    leverages = np.sum(found * solver.T, axis=1)
    count = min(1 + len(hubs) * len(layer.centre) // _BLOCK, len(hubs))
    for rows in np.array_split(np.arange(len(hubs)), count):
        w, errors = _score_errors(layer, hubs[rows], target, generator)
        steps = _steps(skews.shape(found[rows]), w[..., skews.columns], errors[..., skews.columns])
        squares[rows] = np.mean(errors**2, axis=0).sum(axis=1)
        step += solver[:, rows] @ np.hstack(steps)
        noise += (weights * leverages)[rows] @ _roughness(steps)
    return _Round(squares, step, noise)


def _score_errors(layer: Field, hubs: Any, target: Target, generator: Any) -> tuple[Any, Any]:
    """Pairs of opposite draws (2, row, d), and their scores less a standard normal's."""
    w = generator.standard_normal((len(hubs), len(layer.centre))) * np.c_[[1, -1]][:, None]
    w[..., layer.hubs] = hubs
    errors = target.inside([layer])(w.reshape(-1, w.shape[2]))[1].reshape(w.shape) + w
    errors[..., layer.hubs] = 0
    errors[:, ~np.isfinite(errors).all(axis=(0, 2))] = 0  # as beyond a bound
    return w, errors / np.hypot(1, errors / _CLIFF)


def _moves(shape: Shape, w: Any) -> Any:
    """Of w, that equal a change of the shift by the mean slope, or of a slope's log by one."""
    _, slope, root = shape.at(w)
    sides = shape.left * (w - root + 1), shape.right * (w + root - 1)
    return np.array([shape.left + shape.right + 0 * w, *sides]) / (2 * slope)


@functools.cache
def _informations() -> Any:
    """Fisher's, (3, 3) for each ratio of the slopes."""
    w = np.linspace(-6, 6, 481)
    moves = _moves(Shape(0, *np.exp(np.multiply.outer([0, 1], _LOG_RATIOS))[..., None]), w)
    scores, masses = np.gradient(moves, w, axis=-1) - w * moves, np.exp(-(w**2) / 2)
    return np.einsum("akw,bkw,w->kab", scores, scores, masses / masses.sum())


def _steps(shape: Shape, w: Any, errors: Any) -> Any:
    """In the shift and the log slopes, (3, row, column)."""
    gradient = np.mean(_moves(shape, w) * errors, axis=1)
    places = (np.log(shape.right / shape.left) - _LOG_RATIOS[0]) / np.diff(_LOG_RATIOS)[0]
    inverses = np.linalg.inv(_informations())[np.rint(places).astype(int)]
    steps = np.einsum("rcab,brc->arc", inverses, gradient)
    steps[0] *= (shape.left + shape.right) / 2
    return steps / np.hypot(1, np.linalg.norm(steps, axis=0) / _LONGEST_STEP)


def _roughness(steps: Any) -> Any:
    """That steps from no skew would remove, (row, column)."""
    return np.sum(steps * np.tensordot(_informations()[len(_LOG_RATIOS) // 2], steps, 1), axis=0)
