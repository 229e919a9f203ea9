"""Start the chains from a latent field's nested Gaussian approximation.

A field holds its hubs so tightly that chains would take many windows to reach their bulk.
"""

import contextlib
from typing import Any

import numpy as np

from stereojax._pytree import cast, select
from stereojax.adaptation.comparison import misfit
from stereojax.adaptation.progress import Fit, Progress
from stereojax.adaptation.settings import NEGLIGIBLE, SLICE_ROUGHNESS
from stereojax.fitting import horizon
from stereojax.fitting.affine import fit_affine
from stereojax.fitting.cloud import Cloud, Counted, Evaluate, inside
from stereojax.fitting.curvature import measure_scales
from stereojax.fitting.field import fit_field, with_hub_marginal
from stereojax.fitting.hub_marginal import Approximation, approximate
from stereojax.fitting.sphere import fit_sphere
from stereojax.geometry.layer import image_of, preimage_of

_DRAWS = 256  # ten for each of the most hubs
_STOPS = 7  # on the way from a chain to the bulk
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
        found = approximate(evaluate, point, sizes, start, generator)
        is_wanted = found and not found.roughness(evaluate, generator, False) < SLICE_ROUGHNESS
        if found and is_wanted and (fitted := _fitted(at, found, evaluate, generator)):
            batches = np.split(w, range(_BATCH, len(w), _BATCH))
            w = np.concatenate([_moved(each, found, evaluate, generator) for each in batches])
            x, at.fit = image_of(own, cast(w, dtype)).x, cast(fitted, dtype)
            at.chains = at.chains._replace(x=x, logdensity=problem.values(x)[0])
            at.unused["field"] = at.fit.learned["field"]
            at.probe_tail(x)
    at.charge(evaluate.count, problem.prices.table(evaluate.count))
    at.last_fitted["field"] = at.work


def _fitted(at: Progress, found: Approximation, evaluate: Evaluate, generator: Any) -> Fit | None:
    points = found.points(generator.standard_normal((_DRAWS, len(found.axes))))
    layer = fit_field(found, points, evaluate, generator)
    normals = generator.standard_normal(points.shape)
    normals[:, layer.hubs] = (points - layer.centre)[:, layer.hubs]
    cloud = Cloud(points := layer.forward(normals), *evaluate(points), True)
    if (is_finite := np.isfinite(cloud.logdensity + cloud.scores.sum(axis=1))).mean() < 0.9:
        return None
    cloud = cloud.part_where(is_finite)
    layer = with_hub_marginal(layer, cloud)
    within, family = cloud.inside(layer), at.problem.plan.family
    sphere = fit_sphere(within, *fit_affine(family.scale, within, False), family.radial)
    return Fit(sphere, {"field": layer}, at.fit.own) if misfit(sphere, within).is_sound else None


def _moved(chains: Any, found: Approximation, evaluate: Evaluate, generator: Any) -> Any:
    """Each chain's hubs go toward a draw's, and stop on the first peak that is not negligible.

    It solves for its field from where it was. So it keeps to its mode, in either.
    """
    hubs, count = found.pattern.hubs, len(chains)
    draws = found.points(generator.standard_normal((count, len(hubs))))
    path = np.concatenate([np.tile(chains, (_STOPS, 1, 1)), draws[None]])
    path[:-1, :, hubs] += np.linspace(0, 1, _STOPS)[:, None, None] * (draws - chains)[:, hubs]
    table = found.tabulate(evaluate, path.reshape(-1, chains.shape[1]))
    logs = table.log_marginal.reshape(-1, count)
    shortfalls = np.minimum(logs[-1], found.centre.log_marginal) - logs
    is_peak = shortfalls < NEGLIGIBLE
    is_peak[:-2] &= logs[:-2] > logs[1:-1]
    # Before a deep valley a chain may be low only because its other hubs are far from their bulk.
    valleys = np.minimum(logs[0], logs[-2]) - logs[:-1].min(axis=0)
    is_peak[0] |= (valleys > NEGLIGIBLE) & (shortfalls[0] < NEGLIGIBLE + chains.shape[1])
    stops = table.rows(is_peak.argmax(axis=0) * count + np.arange(count))
    moved = stops.points + stops.spread(generator.standard_normal(chains.shape))
    return select(np.isfinite(evaluate(moved)[0]), moved, chains)
