"""Start the chains from a latent field's nested Gaussian approximation.

A field holds its hubs so tightly that chains would take many windows to reach their bulk.
"""

import contextlib
from typing import Any

import numpy as np

from stereojax._pytree import cast, select
from stereojax.adaptation.comparison import misfit
from stereojax.adaptation.progress import Fit, Progress
from stereojax.adaptation.settings import NEGLIGIBLE, VERY_ROUGH
from stereojax.fitting.affine import fit_affine
from stereojax.fitting.cloud import Cloud, Counted, Evaluate, inside
from stereojax.fitting.curvature import measure_scales
from stereojax.fitting.field import fit_in_basis
from stereojax.fitting.hub_marginal import Approximation, approximate
from stereojax.fitting.sphere import fit_sphere
from stereojax.fitting.table import draw, tabulate
from stereojax.geometry.layer import image_of, preimage_of

_DRAWS = 128  # ten for each of the most hubs
_STOPS = 9  # on the way from a chain to the bulk
_VALLEY = 8.0  # nats, which stand out from the noise of one draw in a fair approximation


def start_in_field(at: Progress) -> None:
    """Nothing changes unless there is a field, and its approximation is fair."""
    problem, own, dtype = at.problem, at.fit.own, at.chains.x.dtype
    evaluate = Counted(inside(own, problem.values))
    w: Any = np.asarray(preimage_of(own, at.chains.x), float)
    generator = np.random.default_rng(0)
    with contextlib.suppress(np.linalg.LinAlgError):  # from overflow, far from any Gaussian
        found = _around(w[np.argmax(at.chains.logdensity)], evaluate, generator)
        if found and (fit := _fitted(at, found, evaluate, generator)):
            batches = np.split(w, range(_DRAWS, len(w), _DRAWS))
            w = np.concatenate([_moved(each, found, evaluate, generator) for each in batches])
            x, at.fit = image_of(own, cast(w, dtype)).x, cast(fit, dtype)
            at.chains = at.chains._replace(x=x, logdensity=problem.values(x)[0])
            at.probe_tail(x)
    at.charge(evaluate.count, problem.prices.fit("field", _DRAWS))
    at.last_fitted["field"] = at.work


def _around(point: Any, evaluate: Evaluate, generator: Any) -> Approximation | None:
    (sizes, _), _ = measure_scales(lambda _: evaluate, point, np.ones_like(point))
    points = point + sizes * generator.standard_normal((_DRAWS, len(point)))
    return approximate(Cloud(points, *evaluate(points), True), evaluate, generator)


def _fitted(at: Progress, found: Approximation, evaluate: Evaluate, generator: Any) -> Fit | None:
    layer = fit_in_basis(found.basis, found.cloud, evaluate, generator)
    within, family = found.cloud.inside(layer), at.problem.plan.family
    sphere = fit_sphere(within, *fit_affine(family.scale, within, False), family.radial)
    judged = misfit(sphere, within)
    is_fair = judged.is_sound and judged.roughness < VERY_ROUGH
    return Fit(sphere, {"field": layer}, at.fit.own) if is_fair else None


def _moved(chains: Any, found: Approximation, evaluate: Evaluate, generator: Any) -> Any:
    """Each chain goes to a draw's hubs, unless it seems to be in another mode that matters.

    It takes its own field along, unless that turns out negligible. It stays where it is if the
    hubs' marginal has a valley on the way.
    """
    basis, draws = found.basis, generator.choice(found.cloud.draws, len(chains))
    shares = np.linspace(0, 1, _STOPS)[:, None, None]
    path = np.concatenate([np.tile(chains, (_STOPS, 1, 1)), draws[None]])
    path[:-1, :, basis.hubs] += shares * (draws - chains)[:, basis.hubs]
    table = tabulate(basis, evaluate, path.reshape(-1, chains.shape[1]), generator)
    table = tabulate(basis, evaluate, basis.points(table.offsets, table.mean), generator)
    cloud, logs = draw(basis, table, evaluate, generator)
    own, logs = cloud.draws.reshape(path.shape)[-2], logs.reshape(path.shape[:2])
    may_matter = logs > logs[-1] - NEGLIGIBLE - chains.shape[1] / 4
    is_apart = np.minimum(logs[0], logs[-2]) - logs[:-1].min(axis=0) > _VALLEY
    return select(is_apart & may_matter[0], chains, select(may_matter[-2], own, draws))
