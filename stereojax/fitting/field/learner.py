"""Start the chains from a latent field's nested Gaussian approximation.

A field holds its hubs so tightly that chains would take many windows to reach their bulk.
"""

import contextlib
import itertools
from typing import Any

import jax
import numpy as np

from stereojax.adaptation.settings import SLICE_ROUGHNESS
from stereojax.adaptation.state import Fit, Progress
from stereojax.core.pytree import cast, select
from stereojax.density.cloud import Counted, Evaluate, inside
from stereojax.fitting.field.hub_map import depth
from stereojax.fitting.field.hub_marginal import Approximation
from stereojax.fitting.field.regression import fit_field
from stereojax.fitting.field.search import approximate
from stereojax.fitting.field.table import Table
from stereojax.fitting.sphere import around
from stereojax.geometry.layer import image_of, preimage_of
from stereojax.geometry.scale import DiagonalScale
from stereojax.probe import safe_radius as horizon
from stereojax.probe.curvature import measure_scales

_DRAWS = 128  # ten for each of the most hubs
_STOPS, _SWEEPS = 4, 2  # on each leg of a chain's way to the bulk; and over the hubs
_STRIDE = 3.0  # spreads between stops, at which a like mode cannot be missed by much
_BATCH = 16  # chains, whose paths are tabulated at once


def start_in_field(at: Progress, guess: Any) -> None:
    """Nothing changes unless there is a field. ``guess`` is of the density's scales."""
    problem, own, dtype = at.problem, at.fit.own, at.chains.x.dtype
    evaluate = Counted(horizon.within(at.horizon, at.fit.sphere.loc, inside(own, problem.values)))
    w: Any = np.asarray(preimage_of(own, at.chains.x), float)
    generator, highest = np.random.default_rng(0), np.argmax(at.chains.logdensity)
    point, start = w[highest], np.asarray(preimage_of(own, problem.centres[highest]), dtype)
    with contextlib.suppress(np.linalg.LinAlgError):  # from overflow, far from any Gaussian
        (sizes, _), _ = measure_scales(lambda _: evaluate, point, guess)
        found = approximate(evaluate, point, sizes, start, generator, at.field_limits.append)
        if found and not found.roughness(evaluate, generator, False) < SLICE_ROUGHNESS:
            batches = np.split(w, range(_BATCH, len(w), _BATCH))
            moves = (_moved(each, found, evaluate, generator) for each in batches)
            w, has_jumped = map(np.concatenate, zip(*moves, strict=True))
            fitted = _fitted(at, found, w, evaluate, generator)
            x, at.fit = image_of(own, cast(w, dtype)).x, cast(fitted, dtype)
            at.chains = at.chains._replace(x=x, logdensity=problem.values(x)[0])
            at.was_moved = at.was_moved | has_jumped
            at.unused["field"] = at.fit.learned["field"]
            at.probe_tail(x)
    at.charge(evaluate.count, problem.prices.table(evaluate.count))
    at.last_fitted["field"] = at.work


def _fitted(
    at: Progress, found: Approximation, chains: Any, evaluate: Evaluate, generator: Any
) -> Fit:
    points = found.points(generator.standard_normal((_DRAWS, len(found.axes))))
    layer = fit_field(found, np.vstack([points, chains[:_DRAWS]]), evaluate, generator)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(layer)):
        raise np.linalg.LinAlgError("the field's fit overflowed")
    zeros, radius = np.zeros_like(layer.centre), np.sqrt(points.shape[1] - 2 / 3)
    sphere = around(zeros, DiagonalScale(zeros + 1), radius, at.problem.plan.family.radial)
    return Fit(sphere, {"field": layer}, at.fit.own)


def _moved(chains: Any, found: Approximation, evaluate: Evaluate, generator: Any) -> Any:
    """Each chain's hubs climb their marginal, so that it keeps to its mode.

    Only a chain that is then still too low for the layer to serve it jumps to a draw. Also
    a flag for each that did.
    """
    hubs, bulk = found.pattern.hubs, found.centre.log_marginal[0]
    normals = generator.standard_normal((len(chains), len(hubs)))
    draws, reached = (found.tabulate(evaluate, each) for each in (found.points(normals), chains))

    def climb(leg: list[int], ends: Any, drop: float) -> None:
        if len(low := np.flatnonzero(reached.log_marginal < bulk - drop)):
            reached.put(low, _uphill(reached.rows(low), ends[low], leg, found, evaluate))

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
    is_finite = np.isfinite(evaluate(moved)[0])
    return select(is_finite, moved, chains), is_lost & is_finite


def _uphill(
    start: Table, ends: Any, hubs: list[int], found: Approximation, evaluate: Evaluate
) -> Table:
    """The first peak on the way of some hubs. Each field is solved for from where it was."""
    count, path = len(ends), np.tile(start.points, (_STOPS, 1, 1))
    shares = np.linspace(0, 1, _STOPS + 1)[1:, None, None]
    path[..., hubs] += shares * (ends - start.points)[:, hubs]
    table = start.joined(found.tabulate(evaluate, path.reshape(-1, ends.shape[1])))
    falls = np.diff(table.log_marginal.reshape(-1, count), axis=0, append=-np.inf) < 0
    return table.rows(falls.argmax(axis=0) * count + np.arange(count))
