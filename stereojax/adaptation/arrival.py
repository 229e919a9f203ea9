"""The first stage of warm-up: bring the chains to the bulk, and put a first sphere around them."""

from typing import Any

import numpy as np
from jax import Array

from stereojax._pytree import cast, select
from stereojax._staging import cond, is_traced, namespace
from stereojax.adaptation.climb import climb
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress
from stereojax.adaptation.start import outer_layers
from stereojax.engine.move import Setting
from stereojax.fitting import radial, tails
from stereojax.fitting.cloud import Cloud, Evaluate
from stereojax.fitting.curvature import fit_curvature, measure_scales
from stereojax.fitting.family import Family
from stereojax.fitting.fit import Fit, for_programs
from stereojax.fitting.refit import inside, with_probed_tail
from stereojax.geometry.layer import image_of, preimage_of
from stereojax.geometry.sphere import direction_and_length


def arrive(problem: Problem, _: Any, at: Progress) -> Progress:
    if not problem.score_cost:
        return at
    layers, x = outer_layers(problem), at.chains.x
    evaluate = inside(layers, problem.values)
    w, sizes, cost = climb(lambda sizes: problem.scored(evaluate, sizes), preimage_of(layers, x))
    x, projection = image_of(layers, w).x, at.fit.projection
    if problem.bounds is not None:
        bounds: Any = projection.layers[-1]
        # A user's layer expects the plain map, and so does a projection that learns no centre.
        may_shift = len(layers) == 1 and problem.plan.family.scale != "none"
        bounds = bounds.turned_to(x).anchored(namespace(x).median(x, axis=0), may_shift)
        x, projection = (
            bounds.inside(x),
            projection.replace(layers=(*projection.layers[:-1], bounds)),
        )
    logdensity = problem.values(x)[0]
    at = at._replace(fit=at.fit._replace(projection=projection))
    if problem.plan.family.scale != "none":
        fit, more = _first_sphere(problem, at.fit, x, logdensity, sizes)
        at, cost = at._replace(fit=cast(fit, x.dtype)), cost + more
        if fit.projection.radial is not None:
            x, logdensity = _off_the_peak(problem, at.fit, x, logdensity)
    chains = at.chains._replace(x=x, logdensity=logdensity).charged(cost * problem.score_cost)
    if not is_traced(chains):
        move = problem.plan.moves[0]
        lean = for_programs(problem.plan.family, at.fit)
        problem.programs.compile_ahead(Setting(move, lean, at.standings.tunings[move.name]), x)
    if layers:  # later differences are taken in the user's own coordinates
        moved = image_of(layers, w + sizes / 2).x - image_of(layers, w - sizes / 2).x
        sizes = namespace(x).median(abs(moved), axis=0)
    return at._replace(chains=chains, scales=sizes)


def _first_sphere(
    problem: Problem, fit: Fit, x: Array, logdensity: Array, guess: Array
) -> tuple[Fit, Any]:
    """The Gaussian with the curvature at the middle chain, widened to hold half of the chains."""
    xp, family, dimension = namespace(x), problem.plan.family, x.shape[1]
    own = fit.projection.layers[len(family.learners) :]
    plain, w = inside(own, problem.values), preimage_of(own, x)
    centre = w[xp.argsort(logdensity)[len(w) // 2]]
    (sizes, _), cost = measure_scales(lambda sizes: problem.scored(plain, sizes), centre, guess)
    evaluate = problem.scored(plain, sizes)
    scale, factor, more = fit_curvature(family.scale, evaluate, centre, sizes)
    loc = xp.median(w, axis=0)
    covering = xp.median(direction_and_length(scale.solve(w - loc))[1])
    radius, layer = xp.maximum(factor * (dimension - 2 / 3) ** 0.5, covering), None
    if family.radial:
        radius, layer = radial.gaussian(radius, dimension)
    projection = fit.projection.replace(loc=loc, scale=scale, radius=radius, radial=layer)
    is_correlated = fit.choices["correlations"] | getattr(scale, "on", False)
    choices = fit.choices | {"correlations": is_correlated}
    fit = fit._replace(projection=projection, choices=choices, num_draws=fit.num_draws + xp.inf)
    fit, probes = with_probed_tail(fit, problem.values, x)
    cost = cost + more + probes
    if family.radial:
        fit = cast(fit, x.dtype)
        is_power = (fit.tail.nu > 0) & xp.isfinite(fit.tail.nu)
        fit, more = cond(is_power, lambda: _around_the_mass(fit, plain, x), lambda: (fit, 0))
        cost = cost + more
    if not is_traced(x):
        enlisted, more = _wanted_layers(family, evaluate, loc, w - loc, sizes)
        if (last := family.last_resort) is not None:
            enlisted[last] &= ~fit.is_heavy
        fit, cost = fit._replace(is_enlisted=fit.is_enlisted | enlisted), cost + more
    return fit, cost


def _wanted_layers(
    family: Family, evaluate: Evaluate, centre: Array, offsets: Array, sizes: Array
) -> tuple[dict[str, Any], int]:
    """A guess at which costly layers to compile from the start, and its evaluations."""
    # The climb leaves chains at a mode, where the scores would show no scale.
    half = offsets[: len(offsets) // 2]
    half = half + sizes * np.random.default_rng(0).standard_normal(half.shape).astype(half.dtype)
    # In mirrored pairs, whatever is only the chance of one place cancels.
    points: Any = centre + np.concatenate([half, -half[::-1]])
    tests = {each.name: each.is_wanted for each in family.learners if each.is_wanted is not None}
    cloud = Cloud(points, *evaluate(points), True) if tests else None
    guesses = {test: test(cloud, evaluate) for test in set(tests.values())}  # type: ignore[arg-type]
    flags = {name: guesses[test][0] for name, test in tests.items()}
    return flags, sum(cost for _, cost in guesses.values())


def _around_the_mass(fit: Fit, evaluate: Evaluate, x: Array) -> tuple[Fit, int]:
    """The first sphere of a heavy-tailed density, whose radial layer follows it along one ray."""
    projection: Any = fit.projection
    xp, dimension, ray = namespace(x), x.shape[1], tails.to_equator(projection, x[:1])[0]

    def along(logs: Array) -> Array:
        return evaluate(projection.loc + xp.exp(logs)[:, None] * ray)[0]

    length = direction_and_length(projection.scale.solve(ray))[1]
    radius, layer, cost = radial.by_quadrature(along, length, fit.tail.nu, dimension)
    layer = radial.with_tail(layer, fit.tail, fit.roughness, dimension)
    found = cast(projection.replace(radius=radius, radial=layer), x.dtype)
    is_sound = xp.isfinite(radius) & xp.all(xp.isfinite(layer.slopes))
    return fit._replace(projection=select(is_sound, found, cast(projection, x.dtype))), cost


def _off_the_peak(problem: Problem, fit: Fit, x: Array, logdensity: Array) -> tuple[Array, Array]:
    """Chains that climbed far inside a heavy-tailed density's mass, put back on the equator.

    The sphere gives that peak so little room that they would never leave it.
    """
    projection: Any = fit.projection
    xp, height = namespace(x), projection._preimage(x)[:, -1]
    is_inside = (height < xp.tanh(projection.radial.knots[0])) & xp.isfinite(fit.tail.nu)
    moved = image_of(projection.layers, projection.loc + tails.to_equator(projection, x)).x
    moved = select(is_inside, moved.astype(x.dtype), x)
    there = problem.values(moved)[0]
    return select(is_inside & xp.isfinite(there), (moved, there), (x, logdensity))
