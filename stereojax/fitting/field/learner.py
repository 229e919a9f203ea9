"""Learn the field layer before the first window, and bring the chains to its bulk.

A field holds its hubs so tightly that chains would take many windows to reach their bulk.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from stereojax.core.pytree import select
from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.fitting.field.hub_map import depth
from stereojax.fitting.field.hub_marginal import Approximation
from stereojax.fitting.field.refinement import fit_field
from stereojax.fitting.field.search import Report, approximate
from stereojax.fitting.field.table import Table
from stereojax.fitting.field.untruncated import clipped, find_truncations, untruncated
from stereojax.fitting.learner import PLAIN_ROUND, Arrival, Call, Learner, Memory, Occasion, Started
from stereojax.geometry.field import Field
from stereojax.geometry.layer import image_of, preimage_of
from stereojax.geometry.truncation import Truncation
from stereojax.probe.curvature import measure_scales

_NEEDLESS = 0.25  # a roughness of one fixed Gaussian, under which slice steps need no field layer
_DRAWS = 128  # ten for each of the most hubs
_STOPS, _SWEEPS = 4, 2  # on each leg of a chain's way to the bulk; and over the hubs
_STRIDE = 3.0  # spreads between stops, at which a like mode cannot be missed by much
_LEAST_INSIDE = 0.05  # of the draws of a field with no bounds; with fewer, HMC on the logs wins
_BATCH = 16  # chains, whose paths are tabulated at once


class FieldLearner(Learner):
    name, layer, finds = "field", Field, "hierarchy or latent field"
    rival, has_start = "conditional", True

    def blank(self, like: Any) -> None:
        return None

    def fit(self, cloud: Cloud, target: Target, last: Field) -> Field:
        return last  # the windows leave it as it is

    def fit_price(self, dimension: int, score_price: float) -> float:
        return 0

    def pass_price(self, layer: Field, dimension: int) -> float:
        skewed = 0 if layer.skews is None else layer.skews.columns.size
        maps = dimension * (1 + len(layer.truncations)) + skewed  # of single coordinates
        return 500 + 40 * maps + 3 * layer.links.children.size + 0.15 * layer.link_weights.size

    def round_price(self, layer: Field) -> float:
        return PLAIN_ROUND * (5 + len(layer.links.children) / 4)

    def is_available(self, call: Call) -> bool:
        if call.has_gradient and not call.is_traced:
            return True
        if self.name in call.named:
            why = "cannot be learned under jit or vmap"
            why = why if call.is_traced else "needs the density's gradient"
            raise ValueError(f"layers names 'field', which {why}. Leave it out.")
        return False

    def is_due(self, occasion: Occasion, memory: Memory) -> bool:
        return memory.layer is not None

    def start(self, target: Target, arrival: Arrival) -> Started:
        before, limits = target.ledger.count, list[str]()
        started = _with_bounds(target, arrival, limits.append) or _found(
            target, arrival, limits.append
        )
        # Each evaluation brings its share of the factorisations and fits.
        work = (target.ledger.count - before) * (5000 + 150 * arrival.points.shape[1])
        layer, points, has_jumped = started or (None, arrival.points, False)
        return Started(layer, points, has_jumped, tuple(limits), work)


def _found(
    target: Target, arrival: Arrival, report: Report, truncations: Sequence[Truncation] = ()
) -> Any:
    """The layer, the chains, and whether each has jumped; or ``None``."""
    target = target.within(arrival.safe_radii, arrival.centre)
    point, generator = arrival.points[arrival.highest], np.random.default_rng(0)
    with contextlib.suppress(np.linalg.LinAlgError):  # from overflow, far from any Gaussian
        sizes = measure_scales(target, point, arrival.sizes).sizes
        found = approximate(target, point, sizes, arrival.origin, generator, report)
        if not found or (truncations and _share_inside(found, truncations) < _LEAST_INSIDE):
            return None
        if not found.roughness(target, generator, False) < _NEEDLESS:
            return _layer_and_chains(found, arrival.points, target, generator)
    return None


def _with_bounds(target: Target, arrival: Arrival, report: Report) -> Any:
    """As `_found`, for a field that is Gaussian but for its bounds."""
    if not (truncations := find_truncations(target, arrival)):
        return None
    point, is_bounded = arrival.points[arrival.highest], sum(x.is_bounded for x in truncations)
    high, low = (preimage_of(truncations, point + side * arrival.sizes / 2) for side in (1, -1))
    inner = arrival._replace(
        points=preimage_of(truncations, arrival.points),
        origin=preimage_of(truncations, arrival.origin).astype(arrival.origin.dtype),
        sizes=high - low,
        safe_radii=np.where(is_bounded, np.inf, arrival.safe_radii),
    )
    limits = list[str]()
    if not (found := _found(untruncated(truncations, target), inner, limits.append, truncations)):
        return None  # the search that follows reports its own limits
    for limit in limits:
        report(limit)
    layer, chains, has_jumped = found
    chains = image_of(truncations, clipped(truncations, chains)).x
    return layer.replace(truncations=truncations), chains, has_jumped


def _share_inside(found: Approximation, truncations: Sequence[Truncation]) -> float:
    normals = np.random.default_rng(0).standard_normal((_DRAWS, found.centre.points.size))
    draws = found.centre.points + found.centre.spread(normals)
    return 1 - np.any([each.is_beyond(draws) for each in truncations], axis=0).mean()


def _layer_and_chains(found: Approximation, chains: Any, target: Target, generator: Any) -> Any:
    batches = np.split(chains, range(_BATCH, len(chains), _BATCH))
    moves = (_moved(each, found, target, generator) for each in batches)
    chains, has_jumped = map(np.concatenate, zip(*moves, strict=True))
    points = found.points(generator.standard_normal((_DRAWS, len(found.axes))))
    layer = fit_field(found, np.vstack([points, chains[:_DRAWS]]), target, generator)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(layer)):
        raise np.linalg.LinAlgError("the field's fit overflowed")
    return layer, chains, has_jumped


def _moved(chains: Any, found: Approximation, target: Target, generator: Any) -> Any:
    """Each chain's hubs climb their marginal, so that it keeps to its mode.

    Only a chain that is then still too low for the layer to serve it jumps to a draw. Also
    a flag for each that did.
    """
    hubs, bulk = found.pattern.hubs, found.centre.log_marginal[0]
    normals = generator.standard_normal((len(chains), len(hubs)))
    draws, reached = (found.tabulate(target, each) for each in (found.points(normals), chains))

    def climb(leg: list[int], ends: Any, drop: float) -> None:
        if len(low := np.flatnonzero(reached.log_marginal < bulk - drop)):
            reached.put(low, _uphill(reached.rows(low), ends[low], leg, found, target))

    # Straight toward a draw, and past a corner one hub at a time.
    for leg in [hubs, *([hub] for hub in hubs)] * _SWEEPS:
        climb(leg, draws.points, len(hubs))
    # Another mode may lie in any direction.
    strides = _STRIDE * _STOPS * np.linalg.norm(found.axes, axis=0)
    for hub, side in itertools.product(hubs * _SWEEPS, (1, -1)):
        climb([hub], reached.points + side * strides, depth(hubs))
    is_lost = reached.log_marginal < bulk - depth(hubs)
    reached.put(is_lost, draws.rows(is_lost))
    moved = reached.points + reached.spread(generator.standard_normal(chains.shape))
    is_finite = np.isfinite(target(moved)[0])
    return select(is_finite, moved, chains), is_lost & is_finite


def _uphill(
    start: Table, ends: Any, hubs: list[int], found: Approximation, target: Target
) -> Table:
    """The first peak on the way of some hubs. Each field is solved for from where it was."""
    count, path = len(ends), np.tile(start.points, (_STOPS, 1, 1))
    shares = np.linspace(0, 1, _STOPS + 1)[1:, None, None]
    path[..., hubs] += shares * (ends - start.points)[:, hubs]
    table = start.joined(found.tabulate(target, path.reshape(-1, ends.shape[1])))
    falls = np.diff(table.log_marginal.reshape(-1, count), axis=0, append=-np.inf) < 0
    return table.rows(falls.argmax(axis=0) * count + np.arange(count))
