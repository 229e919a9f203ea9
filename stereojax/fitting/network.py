"""Regress many outputs on a few inputs, through one layer of gated units that they share.

The output weights are linear, so they are solved for, and Levenberg-Marquardt moves only the
hidden ones: Golub and Pereyra's variable projection, with Kaufman's Jacobian.
"""

from typing import Any, NamedTuple

import numpy as np

from stereojax.geometry.field import features

NUM_UNITS = 16
_ROUNDS = 12
_RIDGE = 1e-6  # on each weight, for each row; it keeps units from cancelling with huge weights
_OWN_RIDGE = 1e-3  # an output's own input is left out where the units can stand in for it
_SMALL_ERROR = 0.3  # in a row's squares, which does not mark it as an outlier


class Network(NamedTuple):
    hidden: Any  # (inputs, 2 units)
    output: Any  # (inputs + units, outputs)
    own_weights: Any  # (outputs,)

    def __call__(self, inputs: Any) -> Any:
        return features(inputs, self.hidden)[0] @ self.output


def fit_network(
    inputs: Any, targets: Any, weights: Any, generator: Any, own: Any = None
) -> Network:
    """The first input is 1, and the others are standardised. ``weights`` has one for each row.

    ``own`` is one more input for each output, on which that output alone depends, linearly.
    """
    count, width = inputs.shape
    hidden = generator.standard_normal((width, 2 * NUM_UNITS))
    hidden[1:] /= np.sqrt(width - 1)
    damping, own_weights = 1e-2, np.zeros(targets.shape[1])

    def solved(hidden: Any, roots: Any) -> tuple[Any, ...]:
        found, slopes = features(inputs, hidden)
        found = found * roots
        inverse = np.linalg.solve(
            found.T @ found + _RIDGE * np.sum(roots**2) * np.eye(found.shape[1]), found.T
        )
        output = inverse @ (targets * roots)
        residual = targets * roots - found @ output
        return np.sum(residual**2), output, residual, found, inverse, slopes

    roots = np.sqrt(weights)[:, None]
    for _ in range(_ROUNDS):
        _, output, residual, found, inverse, _ = solved(hidden, roots)
        errors = np.sum((targets - features(inputs, hidden)[0] @ output) ** 2, 1)
        if own is not None:
            left = own * roots - found @ (inverse @ (own * roots))
            shift = np.sum(left * residual, 0) / (
                np.sum(left**2, 0) + _OWN_RIDGE * np.sum((own * roots) ** 2, 0)
            )
            own_weights, targets = own_weights + shift, targets - shift * own
        # Rows that the network cannot follow must not spoil the rest.
        roots = np.sqrt(weights / (1 + errors / (4 * np.median(errors) + _SMALL_ERROR)))[:, None]
        loss, output, residual, found, inverse, slopes = solved(hidden, roots)
        units = np.tile(output[width:], (2, 1))
        moves = (inputs[:, :, None] * (slopes * roots)[:, None]).reshape(count, -1)
        moves -= found @ (inverse @ moves)
        normal = (moves.T @ moves) * np.tile(units @ units.T, (width, width))
        gradient = (inputs.T @ (slopes * roots * (residual @ units.T))).ravel()
        size = (loss + np.trace(normal) / len(normal) + 1e-30) * np.eye(len(normal))
        step = np.linalg.solve(normal + damping * size, gradient).reshape(hidden.shape)
        is_better = solved(hidden + step, roots)[0] < loss
        hidden, damping = (hidden + step, damping / 4) if is_better else (hidden, damping * 8)
    return Network(hidden, solved(hidden, roots)[1], own_weights)
