"""How far out a light-tailed density may be asked for its value, outside the learned layers.

In a few dimensions proposals reach the sphere's far north often, and a marginal layer that was
fitted to a few draws could carry them from there to absurd points.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stereojax.density.cloud import Evaluate, inside
from stereojax.geometry.layer import Layer, image_of, preimage_of
from stereojax.numerics.quantiles import spread
from stereojax.probe import tails

_MAX_DIMENSION = 12  # beyond it no proposal comes near the North Pole
_MARGIN = 2.0  # on where the rays ended, since they may have missed the longest way out
_PAST_THE_DRAWS = 4.0  # times the farthest one's distance, which is no absurd place
_RAREST = 5.0  # standard deviations: about the farthest proposal of a whole run


def probe(
    projection: Any, num_learned: int, evaluate: Evaluate, draws: Any
) -> tuple[tails.Tail, Any, bool, int]:
    """Walk rays toward the draws, outside the learned layers and inside them.

    Returns the tail inside; each coordinate's horizon, or inf; whether any tail was a power; and
    the evaluations.
    """
    learned, own = projection.layers[:num_learned], projection.layers[num_learned:]
    density, centre = inside(own, evaluate), image_of(learned, projection.loc).x
    if len(centre) > _MAX_DIMENSION:
        tail, cost = tails.along_equator(projection, inside(learned, density), draws)
        return tail, np.inf, bool(np.isfinite(tail.nu)), cost
    some = tails.one_a_ray(draws)
    rays: Any = preimage_of(own, some) - centre if learned else tails.to_equator(projection, some)
    # One heavy coordinate among light ones shows only along its axis.
    axes = np.diag(np.abs(rays).max(axis=0))
    rays = np.concatenate([rays, axes, -axes])
    found, cost = tails.walk(density, centre, rays, len(centre))
    tail = tails.heaviest(tails.Tail(*(each[: len(some)] for each in found)))
    is_heavy = np.isfinite(tail.nu)
    horizon = _MARGIN * np.where(rays == 0, 0, np.exp(found.reach)[:, None] * np.abs(rays)).max(0)

    if learned:
        guarded = inside(learned, within(horizon, centre, density))
        tail, more = tails.along_equator(projection, guarded, draws)
        # A tail that only the layers make light has ridges that they miss, and no absurd points.
        tail, cost = (
            tail if np.isfinite(horizon).all() else tail._replace(reach=tail.reach + np.inf),
            cost + more,
        )
    return tail, horizon, bool(is_heavy or np.isfinite(tail.nu)), cost


def within(horizon: Any, centre: Any, evaluate: Evaluate) -> Evaluate:
    """``evaluate``, which is never asked beyond the horizon. There the density is zero."""

    def guarded(x: Any) -> Any:
        is_beyond = ~np.all(np.abs(x - centre) <= horizon, axis=1)
        logdensity, scores = evaluate(np.where(is_beyond[:, None], centre, x))  # type: ignore[arg-type]
        return np.where(is_beyond, -np.inf, logdensity), scores

    return guarded


def holds(layers: Sequence[Layer], draws: Any, horizon: Any) -> bool:
    """Whether the layers keep each coordinate's rarest proposals inside the horizon.

    ``draws`` are those inside the layers.
    """
    if not layers or np.isinf(horizon).all():
        return True
    middle: Any = np.median(draws, axis=0)
    moves, centre = np.diag(_RAREST * spread(draws)), image_of(layers, middle).x
    far = np.stack([np.diagonal(image_of(layers, middle + side * moves).x) for side in (1, -1)])
    # The rays may have missed a coordinate altogether, but the draws have not.
    seen = np.abs(image_of(layers, draws).x - centre).max(axis=0)
    return not np.any(np.abs(far - centre) > np.maximum(horizon, _PAST_THE_DRAWS * seen))
