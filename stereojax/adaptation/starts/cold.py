"""Starts from nothing but the density: a first sphere, or a layer that has a start of its own."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax.adaptation.problem import Problem
from stereojax.core.pytree import cast, select
from stereojax.core.staging import namespace
from stereojax.density.target import Target
from stereojax.engine.programs import Chains
from stereojax.fitting import radial
from stereojax.fitting.fit import Fit, with_probed_tail
from stereojax.fitting.learner import Arrival, Learner, Started
from stereojax.fitting.sphere import around
from stereojax.geometry.layer import Layer, image_of, preimage_of
from stereojax.geometry.scale import DiagonalScale
from stereojax.geometry.sphere import direction_and_length
from stereojax.numerics.quantiles import spread
from stereojax.probe.climb import climb
from stereojax.probe.curvature import fit_curvature, measure_scales
from stereojax.probe.safe_radius import Tails
from stereojax.probe.tails import Tail, to_equator

_APART = 4.0  # times the first Gaussian's radius, beyond which the chains are not its draws


class Start(NamedTuple):
    """Chains, and a first fit."""

    chains: Chains
    fit: Fit
    tails: Tails


def to_the_bulk(
    problem: Problem, chains: Chains, own: tuple[Layer, ...], sizes: Any = None
) -> tuple[Chains, tuple[Layer, ...], Array, Array]:
    """The chains after a climb, and the user's layers with any bounds anchored among them.

    Also the density's scales there, inside those layers and outside them. Chains that are in the
    bulk already come with the first, as ``sizes``, and do not climb.
    """
    layers, xp = problem.outer_layers, namespace(chains)
    w = preimage_of(layers, chains.x)
    w, sizes = climb(problem.target.inside(layers), w) if sizes is None else (w, sizes)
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
    return chains.moved_to(x, problem.target), own, sizes, scales


def from_curvature(problem: Problem, before: Start, guess: Array) -> Start:
    """The Gaussian with the curvature at the middle chain, widened to hold half of the chains."""
    family, (x, logdensity, _), own = problem.plan.family, before.chains, before.fit.own
    target, w = problem.target.inside(own), preimage_of(own, x)
    centre = w[np.argsort(logdensity)[len(w) // 2]]
    sizes = measure_scales(target, centre, guess).sizes
    scale, factor = fit_curvature(family.scale, target, centre, sizes)
    loc = np.median(w, axis=0)
    covering = np.median(direction_and_length(scale.solve(w - loc))[1])
    radius = np.maximum(factor * (len(loc) - 2 / 3) ** 0.5, covering)
    fit = Fit(cast(around(loc, scale, radius, family.radial), x.dtype), (), own, num_draws=np.inf)
    fit, tails = with_probed_tail(problem.target, fit, before.tails, x)
    if 0 < tails.inner.nu < np.inf:
        fit = _around_the_mass(target, fit, tails.inner, x[:1])
    elif family.scale == "auto" and covering > _APART * factor * len(loc) ** 0.5:
        # So wide a Gaussian would reach absurd places along the directions that bend least.
        widths: Any = np.maximum(sizes, spread(w))
        sphere = around(loc, DiagonalScale(widths), np.sqrt(len(loc)), family.radial)
        fit = fit._replace(sphere=cast(sphere, x.dtype))
        fit, near = with_probed_tail(problem.target, fit, before.tails, x)
        tails = tails._replace(inner=near.inner)  # a field may lie as far off as the first reached
    return off_the_peak(problem.target, Start(before.chains, fit, tails))


def _around_the_mass(target: Target, fit: Fit, tail: Tail, toward: Any) -> Fit:
    """The first sphere of a heavy-tailed density, whose radial layer follows it along one ray."""
    sphere: Any = fit.sphere
    ray = to_equator(fit.projection, toward)[0]

    def along(logs: Array) -> Array:
        return target(sphere.loc + np.exp(logs)[:, None] * ray)[0]

    length = direction_and_length(sphere.scale.solve(ray))[1]
    radius, layer = radial.by_quadrature(along, length, tail.nu, len(ray))
    if not (np.isfinite(radius) and np.isfinite(layer.slopes).all()):
        return fit
    sphere = radial.with_tail(sphere.replace(radius=radius, radial=layer), tail, np.nan)
    return fit._replace(sphere=cast(sphere, ray.dtype))


def off_the_peak(target: Target, start: Start) -> Start:
    """Chains that climbed far inside a heavy-tailed density's mass, put back on the equator.

    The sphere gives that peak so little room that they would never leave it.
    """
    if not np.isfinite(start.tails.inner.nu):
        return start
    projection: Any = start.fit.projection
    x, logdensity, _ = start.chains
    is_inside = projection._preimage(x)[:, -1] < np.tanh(projection.radial.knots[0])
    moved = image_of(projection.layers, projection.loc + to_equator(projection, x)).x
    moved = select(is_inside, moved.astype(x.dtype), x)
    there = target(moved)[0]
    x, logdensity = select(is_inside & np.isfinite(there), (moved, there), (x, logdensity))
    return start._replace(chains=start.chains._replace(x=x, logdensity=logdensity))


def from_layer(
    problem: Problem, before: Start, learner: Learner, sizes: Any, origins: Any
) -> tuple[Start, Started]:
    """Inside the layer that a learner starts. Nothing changes if it makes none.

    The chains have climbed from ``origins``.
    """
    (chains, fit, tails), dtype = before, before.chains.x.dtype
    points = np.asarray(preimage_of(fit.own, chains.x), float)
    highest = int(np.argmax(chains.logdensity))
    origin = np.asarray(preimage_of(fit.own, origins[highest]), dtype)
    shapes = problem.programs.density.layout.shapes
    owners = np.repeat(np.arange(len(shapes)), [math.prod(shape) for shape in shapes])
    arrival = Arrival(
        points,
        highest,
        origin,
        sizes,
        owners,
        problem.is_logit,
        fit.own[0] if len(fit.own) == 1 and problem.bounds is not None else None,
        fit.sphere.loc,
        # Radii that were probed in a funnel's neck would cut off its mouth.
        np.inf if problem.is_harmless else tails.safe_radii,
    )
    started = learner.start(problem.target.inside(fit.own), arrival)
    if started.layer is None:
        return before, started
    zeros: Any = np.zeros(points.shape[1])
    radius, x = np.sqrt(len(zeros) - 2 / 3), image_of(fit.own, cast(started.points, dtype)).x
    sphere = around(zeros, DiagonalScale(zeros + 1), radius, problem.plan.family.radial)
    fit = Fit(sphere, (started.layer,), fit.own).as_dtype(dtype)
    chains = chains.moved_to(x, problem.target)
    return Start(chains, *with_probed_tail(problem.target, fit, tails, x)), started
