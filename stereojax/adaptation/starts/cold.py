"""The first stage of warm-up: bring the chains to the bulk, and put a first sphere around them."""

from typing import Any

import numpy as np
from jax import Array

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.starts.dispersal import outer_layers
from stereojax.adaptation.state import Fit, Progress
from stereojax.core.pytree import cast, select
from stereojax.core.staging import namespace
from stereojax.density.cloud import Evaluate, inside
from stereojax.engine.programs import Chains
from stereojax.fitting import conditional, radial
from stereojax.fitting.field.learner import start_in_field
from stereojax.fitting.sphere import around
from stereojax.geometry.layer import Layer, image_of, preimage_of
from stereojax.geometry.sphere import direction_and_length
from stereojax.modes.decisions import starts_in_one_mode
from stereojax.probe import tails
from stereojax.probe.climb import climb
from stereojax.probe.curvature import fit_curvature, measure_scales


def to_the_bulk(
    problem: Problem, chains: Chains, own: tuple[Layer, ...]
) -> tuple[Chains, tuple[Layer, ...], Array, Array]:
    """The chains after a climb, and the user's layers with any bounds anchored among them.

    Also the density's scales there, inside those layers and outside them.
    """
    layers, xp = outer_layers(problem), namespace(chains)
    evaluate, w = inside(layers, problem.values), preimage_of(layers, chains.x)
    w, sizes, cost = climb(lambda sizes: problem.scored(evaluate, sizes), w)
    x, scales = image_of(layers, w).x, sizes
    if layers:
        moved = image_of(layers, w + sizes / 2).x - image_of(layers, w - sizes / 2).x
        scales = xp.median(abs(moved), axis=0)
    if problem.bounds is not None:
        bounds: Any = own[-1]
        # A user's layer expects the plain map, and so does a projection that learns no centre.
        may_shift = len(layers) == 1 and problem.plan.family.scale != "none"
        bounds = bounds.turned_to(x).anchored(xp.median(x, axis=0), may_shift)
        x, own = bounds.inside(x), (*own[:-1], bounds)
    chains = chains._replace(x=x, logdensity=problem.values(x)[0])
    return chains.charged(cost * problem.score_cost), own, sizes, scales


def arrive(at: Progress) -> Array | None:
    """Climb. Returns the density's scales there, unless it cannot."""
    problem, at.has_arrived = at.problem, True
    if not (problem.score_cost and problem.plan.windows):
        return None
    at.chains, own, sizes, at.scales = to_the_bulk(problem, at.chains, at.fit.own)
    if (x := starts_in_one_mode(at, at.chains.x, sizes)) is not None:
        again = to_the_bulk(problem, at.chains._replace(x=x), at.fit.own)
        at.chains, own, sizes, at.scales = again
    at.fit = at.fit._replace(own=own)
    at.charge(0, at.chains.num_evaluations * problem.prices.evaluation(None, True))
    return sizes


def first_fit(at: Progress, sizes: Array | None) -> None:
    """From the curvature where the chains have arrived."""
    problem, plan = at.problem, at.problem.plan
    spare = {"marginal"} & set(plan.family.learned)  # it is cheap to compile, and often needed
    if sizes is not None:
        if plan.family.scale != "none" and _first_sphere(at, sizes):
            spare = set(plan.family.learned) - ({"flow"} if at.is_heavy else set())
        # A field is in the model's structure, so the first mode has shown whether there is one.
        if "field" in plan.family.learned and all("field" in x.fit.learned for x in at.found.held):
            start_in_field(at, sizes)
        spare = spare & {"marginal"} if "field" in at.fit.learned else spare - {"field"}
    if plan.windows and not at.compiled:
        problem.programs.compile_ahead(at.setting(plan.moves[0], at.tuning, spare), at.chains.x)


def _first_sphere(at: Progress, guess: Array) -> bool:
    """The Gaussian with the curvature at the middle chain, widened to hold half of the chains.

    Also say whether the curvature changes from place to place, which calls for the dear layers.
    """
    problem, family, x = at.problem, at.problem.plan.family, at.chains.x
    plain, w = inside(at.fit.own, problem.values), preimage_of(at.fit.own, x)
    centre = w[np.argsort(at.chains.logdensity)[len(w) // 2]]
    (sizes, _), cost = measure_scales(lambda sizes: problem.scored(plain, sizes), centre, guess)
    evaluate = problem.scored(plain, sizes)
    scale, factor, more = fit_curvature(family.scale, evaluate, centre, sizes)
    loc = np.median(w, axis=0)
    covering = np.median(direction_and_length(scale.solve(w - loc))[1])
    radius = np.maximum(factor * (len(loc) - 2 / 3) ** 0.5, covering)
    sphere = cast(around(loc, scale, radius, family.radial), x.dtype)
    at.fit = Fit(sphere, {}, at.fit.own, num_draws=np.inf)
    at.probe_tail(x)
    if 0 < at.tail.nu < np.inf:
        _around_the_mass(at, plain)
    if np.isfinite(at.tail.nu):
        off_the_peak(at)
    is_wanted, probes = False, 0
    if {"conditional", "flow"} & set(family.learned):
        is_wanted, probes = conditional.is_wanted(evaluate, loc, w - loc, sizes)
    at.charge((cost + more + probes) * problem.score_cost)
    return is_wanted


def _around_the_mass(at: Progress, evaluate: Evaluate) -> None:
    """The first sphere of a heavy-tailed density, whose radial layer follows it along one ray."""
    sphere: Any = at.fit.sphere
    ray = tails.to_equator(at.fit.projection, at.chains.x[:1])[0]

    def along(logs: Array) -> Array:
        return evaluate(sphere.loc + np.exp(logs)[:, None] * ray)[0]

    length = direction_and_length(sphere.scale.solve(ray))[1]
    radius, layer, cost = radial.by_quadrature(along, length, at.tail.nu, len(ray))
    at.charge(cost)
    if np.isfinite(radius) and np.isfinite(layer.slopes).all():
        sphere = radial.with_tail(sphere.replace(radius=radius, radial=layer), at.tail, np.nan)
        at.fit = at.fit._replace(sphere=cast(sphere, ray.dtype))


def off_the_peak(at: Progress) -> None:
    """Chains that climbed far inside a heavy-tailed density's mass, put back on the equator.

    The sphere gives that peak so little room that they would never leave it.
    """
    projection: Any = at.fit.projection
    x, logdensity = at.chains[:2]
    is_inside = projection._preimage(x)[:, -1] < np.tanh(projection.radial.knots[0])
    moved = image_of(projection.layers, projection.loc + tails.to_equator(projection, x)).x
    moved = select(is_inside, moved.astype(x.dtype), x)
    there = at.problem.values(moved)[0]
    x, logdensity = select(is_inside & np.isfinite(there), (moved, there), (x, logdensity))
    at.chains = at.chains._replace(x=x, logdensity=logdensity)
