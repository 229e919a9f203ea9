"""Regress many outputs on a few inputs, through one layer of gated units that they share.

The output weights are linear, so they are solved for, and Levenberg-Marquardt moves only the
hidden ones: Golub and Pereyra's variable projection, with Kaufman's Jacobian.
"""

from typing import Any, NamedTuple

import numpy as np

from stereojax.geometry.field import features
from stereojax.numerics.least_squares import minimise

_SIZES = 4, 8, 16, 32  # the numbers of units that are tried
_EXACT = 0.01  # in a row's squares, which more units would not repay
_MOST_OUTPUTS = 256  # that the hidden weights are fitted to
_MOST_STEPS = 24
_RIDGE = 1e-6  # on each weight, for each row; it keeps units from cancelling with huge weights
_OWN_RIDGE = 1e-3  # an output's own input is left out where the units can stand in for it
_SMALL_ERROR = 0.3  # in a row's squares, which does not mark it as an outlier
# The spread of a gate's sum over the rows. A share of precision has the slope 2 in the log of a
# scale, and that log's spread is seldom over 5.
_STEEPEST = 10.0


class Units(NamedTuple):
    """Hidden weights, with the rows that they were fitted to."""

    hidden: Any  # (inputs, 2 units)
    features: Any  # (row, inputs + units)
    roots: Any  # (row, 1), of the rows' weights

    def regress(self, targets: Any, own: Any = None) -> tuple[Any, Any]:
        """The output weights (inputs + units, outputs), and each output's on its ``own`` input."""
        inverse, shift = _inverse(self.features, self.roots), np.zeros(targets.shape[1])
        if own is not None:
            shift = _own_weights(
                self.features * self.roots, inverse, targets * self.roots, own * self.roots
            )
            targets = targets - shift * own
        return inverse @ (targets * self.roots), shift


def _inverse(found: Any, roots: Any) -> Any:
    found, ridge = found * roots, _RIDGE * np.sum(roots**2) * np.eye(found.shape[1])
    return np.linalg.solve(found.T @ found + ridge, found.T)


def _own_weights(found: Any, inverse: Any, targets: Any, own: Any) -> Any:
    left = own - found @ (inverse @ own)
    return np.sum(left * targets, 0) / (np.sum(left**2 + _OWN_RIDGE * own**2, 0) + 1e-300)


def fit_units(
    inputs: Any, targets: Any, weights: Any, generator: Any, start: Any = None, own: Any = None
) -> Units:
    """The first input is 1, and the others are standardised. ``weights`` has one for each row.

    ``own`` is one more input for each output, on which that output alone depends, linearly.
    It has as few units as will do, since each one slows every step of the sampler; or it goes on
    from the hidden weights ``start``.
    """
    width = inputs.shape[1]
    spreads = np.r_[1, np.full(width - 1, (width - 1) ** -0.5)][:, None]
    fresh = (spreads * generator.standard_normal((width, 2 * size)) for size in _SIZES)
    best: Any = None
    least = np.inf
    for hidden in fresh if start is None else [start]:
        units = _trained(inputs, targets, weights, own, hidden, generator)
        output, shift = units.regress(targets, own)
        left = targets - units.features @ output - (0 if own is None else shift * own)
        # Generalised cross-validation; a row that no network can follow counts for little.
        freedom = max(1 - len(output) / len(inputs), 0.1)
        loss = np.average(np.log1p(np.sum(left**2, axis=1) / freedom**2), weights=weights**2)
        if best is None or loss < 0.9 * least - _EXACT:
            best, least = units, loss
        if least < _EXACT:
            break
    return best


def _trained(
    inputs: Any, targets: Any, weights: Any, own: Any, hidden: Any, generator: Any
) -> Units:
    (count, width), roots = inputs.shape, np.sqrt(weights)[:, None]
    if targets.shape[1] > _MOST_OUTPUTS:  # those that are far from linear are taken most often
        left = targets - inputs @ (_inverse(inputs, roots) @ (targets * roots))
        sizes = np.linalg.norm(left * roots, axis=0) / generator.exponential(size=left.shape[1])
        chosen = np.argsort(-sizes)[:_MOST_OUTPUTS]
        targets, own = targets[:, chosen], None if own is None else own[:, chosen]

    def solved(hidden: Any, targets: Any, roots: Any) -> tuple[Any, ...]:
        found, slopes = features(inputs, hidden)
        output = (inverse := _inverse(found, roots)) @ (targets * roots)
        return targets - found @ output, output, found * roots, inverse, slopes

    def attempt(last: tuple[Any, Any, Any], damping: float) -> tuple[Any, float, float]:
        hidden, targets, roots = last
        residual, output, found, inverse, slopes = solved(*last)
        errors = np.sum(residual**2, axis=1)
        if own is not None:
            targets = targets - own * _own_weights(found, inverse, residual * roots, own * roots)
        # Rows that the network cannot follow must not spoil the rest.
        roots = np.sqrt(weights / (1 + errors / (4 * np.median(errors) + _SMALL_ERROR)))[:, None]
        residual, output, found, inverse, slopes = solved(hidden, targets, roots)
        loss = np.sum((residual := residual * roots) ** 2)
        units = np.tile(output[width:], (2, 1))
        moves = (inputs[:, :, None] * (slopes * roots)[:, None]).reshape(count, -1)
        moves -= found @ (inverse @ moves)
        normal = (moves.T @ moves) * np.tile(units @ units.T, (width, width))
        gradient = (inputs.T @ (slopes * roots * (residual @ units.T))).ravel()
        ridge = (loss + np.trace(normal) / len(normal) + 1e-30) * np.eye(len(normal))
        step = np.linalg.solve(normal + damping * ridge, gradient).reshape(hidden.shape)
        new = _with_gentle_gates(hidden + step, inputs), targets, roots
        return new, loss, np.sum((solved(*new)[0] * roots) ** 2)

    hidden, _, roots = minimise(attempt, (hidden, targets, roots), 1e-2, _MOST_STEPS)
    return Units(hidden, features(inputs, hidden)[0], roots)


def _with_gentle_gates(hidden: Any, inputs: Any) -> Any:
    """A gate that turns between two rows may fit them well, but no leapfrog step can follow it."""
    gates, values = np.split(hidden, 2, axis=1)
    return np.hstack([gates / np.maximum((inputs @ gates).std(axis=0) / _STEEPEST, 1), values])
