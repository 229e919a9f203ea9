"""Scores by central differences, for the fits to a density that has no usable gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from stereojax.core.staging import namespace

MAX_DIMENSION = 128  # beyond it the differences would cost more than all the steps of warm-up
_STEP = 0.03  # of the density's own scale: long enough to ride over noise and rounding


def with_differences(
    evaluate: Callable[[Array], tuple[Array, Array]], x: Array, scales: Array, columns: Any = None
) -> tuple[Array, Array]:
    """The log densities and scores at points (n, d), for 2 d more evaluations each.

    On the host, ``columns`` are the only coordinates that need differences.
    """
    xp, (count, dimension) = namespace(x, scales), x.shape
    steps = xp.maximum(_STEP * scales, 16 * xp.finfo(x.dtype).eps * xp.abs(x)).astype(x.dtype)
    along = np.arange(dimension) if columns is None else columns
    moves = steps[:, None] * (along[:, None] == xp.arange(dimension))
    points = xp.concatenate([x[:, None], x[:, None] + moves, x[:, None] - moves], axis=1)
    values, scores = evaluate(points.reshape(-1, dimension))
    values, spans = values.reshape(count, -1), (x + steps) - (x - steps)
    rises = values[:, 1 : 1 + len(along)] - values[:, 1 + len(along) :]
    if columns is None:
        return values[:, 0], rises / spans
    completed: Any = np.array(scores[:: values.shape[1]])
    completed[:, columns] = rises / spans[:, columns]
    return values[:, 0], completed
