"""How far out a light-tailed density may be asked for its value, outside the learned layers.

In a few dimensions proposals reach the sphere's far north often, and a marginal layer that was
fitted to a few draws could carry them from there to absurd points.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stereojax.density.target import Target
from stereojax.geometry.layer import Layer, image_of, preimage_of
from stereojax.numerics.quantiles import spread
from stereojax.probe import tails

_MAX_DIMENSION = 12  # beyond it no proposal comes near the North Pole
_MARGIN = 2.0  # on where the rays ended, since they may have missed the longest way out
_PAST_THE_DRAWS = 4.0  # times the farthest one's distance, which is no absurd place
_RAREST = 5.0  # standard deviations: about the farthest proposal of a whole run


class Tails(NamedTuple):
    """What rays have shown of a density."""

    inner: tails.Tail  # inside every layer but the radial one
    safe_radii: Any = np.inf  # along each coordinate, outside the learned layers
    is_heavy: bool = False  # whether any ray has met a power tail


def probe_tails(projection: Any, num_learned: int, target: Target, draws: Any) -> Tails:
    """Walk rays toward the draws, outside the learned layers and inside them."""
    learned, own = projection.layers[:num_learned], projection.layers[num_learned:]
    target, centre = target.inside(own), image_of(learned, projection.loc).x
    if len(centre) > _MAX_DIMENSION:
        tail = tails.along_equator(projection, target.inside(learned), draws)
        return Tails(tail, np.inf, bool(np.isfinite(tail.nu)))
    some = tails.one_a_ray(draws)
    rays: Any = preimage_of(own, some) - centre if learned else tails.to_equator(projection, some)
    # One heavy coordinate among light ones shows only along its axis.
    axes = np.diag(np.abs(rays).max(axis=0))
    rays = np.concatenate([rays, axes, -axes])
    found = tails.walk(target, centre, rays, len(centre))
    tail = tails.heaviest(tails.Tail(*(each[: len(some)] for each in found)))
    is_heavy = np.isfinite(tail.nu)
    radii = _MARGIN * np.where(rays == 0, 0, np.exp(found.reach)[:, None] * np.abs(rays)).max(0)

    if learned:
        tail = tails.along_equator(projection, target.within(radii, centre).inside(learned), draws)
        # A tail that only the layers make light has ridges that they miss, and no absurd points.
        tail = tail if np.isfinite(radii).all() else tail._replace(reach=tail.reach + np.inf)
    return Tails(tail, radii, bool(is_heavy or np.isfinite(tail.nu)))


def stay_within(layers: Sequence[Layer], draws: Any, radii: Any) -> bool:
    """Whether the layers keep each coordinate's rarest proposals within the safe radii.

    ``draws`` are those inside the layers.
    """
    if not layers or np.isinf(radii).all():
        return True
    middle: Any = np.median(draws, axis=0)
    moves, centre = np.diag(_RAREST * spread(draws)), image_of(layers, middle).x
    far = np.stack([np.diagonal(image_of(layers, middle + side * moves).x) for side in (1, -1)])
    # The rays may have missed a coordinate altogether, but the draws have not.
    seen = np.abs(image_of(layers, draws).x - centre).max(axis=0)
    return not np.any(np.abs(far - centre) > np.maximum(radii, _PAST_THE_DRAWS * seen))
