"""Start the chains from a latent field's nested Gaussian approximation.

A field holds its hubs so tightly that chains would take many windows to reach their bulk.
"""

import contextlib
from typing import Any

import numpy as np

from stereojax._pytree import cast
from stereojax.adaptation.comparison import misfit
from stereojax.adaptation.progress import Fit, Progress
from stereojax.adaptation.settings import VERY_ROUGH
from stereojax.fitting.affine import fit_affine
from stereojax.fitting.cloud import Cloud, Counted, Evaluate, inside
from stereojax.fitting.curvature import measure_scales
from stereojax.fitting.field import fit_in_basis
from stereojax.fitting.hub_marginal import approximate
from stereojax.fitting.sphere import fit_sphere
from stereojax.geometry.layer import image_of, preimage_of

_DRAWS = 128  # ten for each of the most hubs


def start_in_field(at: Progress) -> None:
    """Nothing changes unless there is a field, and its approximation is fair."""
    problem, own, dtype = at.problem, at.fit.own, at.chains.x.dtype
    evaluate = Counted(inside(own, problem.values))
    highest = preimage_of(own, at.chains.x)[np.argmax(at.chains.logdensity)]
    with contextlib.suppress(np.linalg.LinAlgError):  # from overflow, far from any Gaussian
        if found := _fitted(at, np.asarray(highest, float), evaluate):
            at.fit, draws = cast(found, dtype)
            x = image_of(own, draws[np.arange(len(at.chains.x)) % len(draws)]).x
            at.chains = at.chains._replace(x=x, logdensity=problem.values(x)[0])
            at.probe_tail(x)
    at.charge(evaluate.count, problem.prices.fit("field", _DRAWS))
    at.last_fitted["field"] = at.work


def _fitted(at: Progress, point: Any, evaluate: Evaluate) -> tuple[Fit, Any] | None:
    """A projection, and draws from the approximation."""
    generator = np.random.default_rng(0)
    (sizes, _), _ = measure_scales(lambda _: evaluate, point, np.ones_like(point))
    points = point + sizes * generator.standard_normal((_DRAWS, len(point)))
    if (found := approximate(Cloud(points, *evaluate(points), True), evaluate, generator)) is None:
        return None
    layer = fit_in_basis(found.basis, found.cloud, evaluate, generator)
    within, family = found.cloud.inside(layer), at.problem.plan.family
    sphere = fit_sphere(within, *fit_affine(family.scale, within, False), family.radial)
    judged = misfit(sphere, within)
    if not (judged.is_sound and judged.roughness < VERY_ROUGH):
        return None
    return Fit(sphere, {"field": layer}, at.fit.own), found.cloud.draws
