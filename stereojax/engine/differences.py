"""Scores by central differences, for the fits to a density that has no usable gradient."""

from collections.abc import Callable

from jax import Array

from stereojax._staging import namespace

MAX_DIMENSION = 128  # beyond it the differences would cost more than all the steps of warm-up
_STEP = 0.03  # of the density's own scale: long enough to ride over noise and rounding


def with_differences(
    evaluate: Callable[[Array], tuple[Array, Array]], scales: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """``evaluate`` with scores, for 2 d more evaluations a point. ``scales`` has length d."""

    def scored(x: Array) -> tuple[Array, Array]:
        xp, (count, dimension) = namespace(x, scales), x.shape
        steps = xp.maximum(_STEP * scales, 16 * xp.finfo(x.dtype).eps * xp.abs(x)).astype(x.dtype)
        moves = steps[:, None] * xp.eye(dimension, dtype=x.dtype)
        points = xp.concatenate([x[:, None], x[:, None] + moves, x[:, None] - moves], axis=1)
        values = evaluate(points.reshape(-1, dimension))[0].reshape(count, -1)
        up, down = values[:, 1 : 1 + dimension], values[:, 1 + dimension :]
        return values[:, 0], (up - down) / ((x + steps) - (x - steps))

    return scored
