"""How far out a light-tailed density may be asked for its value, outside the learned layers.

In a few dimensions proposals reach the sphere's far north often, and a marginal layer that was
fitted to a few draws could carry them from there to absurd points.
"""

from collections.abc import Sequence
from typing import Any

from jax import Array

from stereojax._pytree import select
from stereojax._staging import namespace
from stereojax.fitting import tails
from stereojax.fitting.cloud import Evaluate
from stereojax.fitting.quantiles import spread
from stereojax.geometry.layer import Layer, image_of, preimage_of

MAX_DIMENSION = 12  # beyond it no proposal comes near the North Pole
_MARGIN = 2.0  # on where the rays ended, since they may have missed the longest way out
_RAREST = 5.0  # standard deviations: about the farthest proposal of a whole run


def find(
    projection: Any, count: int, evaluate: Evaluate, draws: Array
) -> tuple[Array, tails.Tail, Any]:
    """Walk rays outside the first ``count`` layers.

    Returns the horizon, which is inf if a ray is heavy; the heaviest tail; and the evaluations.
    """
    xp, learned, own = namespace(draws), projection.layers[:count], projection.layers[count:]
    centre = image_of(learned, projection.loc).x
    draws = tails.one_a_ray(draws)
    toward = preimage_of(own, draws) - centre, tails.to_equator(projection, draws)
    directions = select(any_on(learned), *toward)
    rays, cost = tails.walk(lambda x: evaluate(x)[0], centre, directions, len(centre))
    ends = xp.exp(rays.reach)[:, None] * xp.abs(directions)
    horizon = xp.where(xp.isinf(rays.reach).any(), xp.inf, _MARGIN * ends.max(axis=0))
    return horizon, tails.heaviest(rays), cost


def any_on(layers: Sequence[Any]) -> Any:
    return namespace(tuple(layers)).stack([layer.on for layer in layers]).any()


def guarded(evaluate: Evaluate, centre: Array, horizon: Array) -> Evaluate:
    """``evaluate``, which says -inf for a point beyond the horizon without asking."""

    def within(x: Array) -> tuple[Array, Array]:
        xp = namespace(x, horizon)
        is_beyond = xp.any(xp.abs(x - centre) > horizon, axis=1)
        logdensity, scores = evaluate(xp.where(is_beyond[:, None], centre, x))
        return xp.where(is_beyond, -xp.inf, logdensity), scores

    return within


def holds(layers: Sequence[Layer], draws: Array, horizon: Array) -> Any:
    """Whether the layers keep each coordinate's rarest proposals inside the horizon.

    ``draws`` are those inside the layers.
    """
    xp, dimension = namespace(draws), draws.shape[1]
    if dimension > MAX_DIMENSION or not layers:
        return True
    middle, moves = xp.median(draws, axis=0), xp.diag(_RAREST * spread(draws))
    centre = image_of(layers, middle).x
    far = xp.stack([xp.diagonal(image_of(layers, middle + side * moves).x) for side in (1, -1)])
    return ~any_on(layers) | ~xp.any(xp.abs(far - centre) > horizon)
