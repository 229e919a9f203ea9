"""The traced driver: warm-up as a fixed schedule in pure JAX, for ``jit`` and ``vmap``."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.adaptation.comparison import Misfit, evaluations_saved, misfit
from stereojax.adaptation.outcome import Tuned, conclude_uniformly
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import NOISE, SLICE_ROUGHNESS, STEP_MARGIN
from stereojax.adaptation.starts.cold import to_the_bulk
from stereojax.adaptation.tuning.moves import BOUNCY, HAMILTONIAN, exploring_options
from stereojax.adaptation.window import Window, make_window
from stereojax.core.pytree import cast, select
from stereojax.density.cloud import inside
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains
from stereojax.fitting import radial
from stereojax.fitting.family import LEARNERS
from stereojax.fitting.sphere import around, fit_sphere
from stereojax.fitting.training import is_trainable, train
from stereojax.geometry.layer import preimage_of
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DiagonalScale
from stereojax.geometry.sphere import direction_and_length
from stereojax.geometry.switch import Switched
from stereojax.kernels.base import State
from stereojax.numerics import affine
from stereojax.probe import tails


class Learned(NamedTuple):
    chains: Chains
    projection: Projection  # each learned layer is `Switched`
    choices: Array  # for each of those from the outside in, then for correlations and scores
    tuning: Tuning
    scales: Array
    tail: tails.Tail
    roughness: Any


class _Candidate(NamedTuple):
    projection: Projection
    misfit: Misfit
    choices: Array
    outermost: Array  # draws, inside the layers
    fits: list[Any]  # the latest of each layer, in use or not
    cost: Any


def drive(problem: Problem, chains: Chains) -> Tuned:
    plan, at = problem.plan, _arrive(problem, chains)
    # Two more windows tune the step and fit nothing, so that the kernel is compiled once.
    third, count = plan.settling_steps // 3, len(plan.windows)
    most_steps = at.tuning.max_steps
    lengths = jnp.array([*plan.windows, third, plan.settling_steps - third])

    def window(index: Any, at: Learned) -> tuple[Learned, State]:
        is_early = index < plan.num_early
        tuning, gain, repeats = exploring_options(at.tuning, is_early)
        tuning = select(index < count, tuning, tuning._replace(max_steps=most_steps))
        gain = jnp.where(index > count, gain / 4, gain)
        setting = Setting(plan.explorer, at.projection, tuning)
        taken = problem.programs.take_steps(at.chains, setting, lengths[index], gain, repeats)
        at = at._replace(chains=taken.chains, tuning=taken.tuning)
        if plan.family.scale == "none" or not count:
            return at, taken.states

        def refit() -> Learned:
            found = make_window(problem, taken, taken.trace.info, at.scales, index, is_early)
            return cast(_refit(problem, at, found), chains.x.dtype)

        return jax.lax.cond(index < count, refit, lambda: at), taken.states

    x, values, point = chains.x, chains.logdensity, jnp.pad(chains.x, ((0, 0), (0, 1)))
    states = State(x, values, point, values, point if plan.explorer.uses_gradient else None)
    at, states = jax.lax.fori_loop(0, count + 2, lambda i, carry: window(i, carry[0]), (at, states))
    tuning = at.tuning.scaled(STEP_MARGIN if plan.explorer is HAMILTONIAN else 1, 1)
    if plan.finalists == (BOUNCY,):
        tuning = BOUNCY.first_tuning(chains.x)
        states = problem.programs.state_at(Setting(BOUNCY, at.projection, tuning), *at.chains[:2])
    # There are no trials: the slice sampler comes first, and is taken where its steps are easy.
    is_rough = (plan.explorer is HAMILTONIAN) & (at.roughness > SLICE_ROUGHNESS)
    why = "Chosen under a JAX transformation, by a fixed schedule."
    if "flow" not in plan.family.learned:
        why += " There a flow is learned only if layers= names it."
    return conclude_uniformly(
        problem, at.chains, states, at.projection, tuning, is_rough.astype(int), why
    )


def _arrive(problem: Problem, chains: Chains) -> Learned:
    family, like = problem.plan.family, chains.x[0]
    sphere, own, scales = family.plain(like), cast(family.own, like.dtype), jnp.ones_like(like)
    if problem.score_cost and problem.plan.windows:
        chains, own, sizes, scales = to_the_bulk(problem, chains, own)
        if family.scale != "none":
            w = preimage_of(own, chains.x)
            sizes = jnp.full_like(sizes, jnp.median(sizes)) if family.scale == "scalar" else sizes
            loc, scale = jnp.median(w, axis=0), DiagonalScale(sizes)
            covering = jnp.median(direction_and_length(scale.solve(w - loc))[1])
            sphere = around(loc, scale, jnp.maximum(len(loc) ** 0.5, covering), family.radial)
    idle = [Switched(LEARNERS[name].blank(like), jnp.array(False)) for name in family.learned]
    sphere = sphere.replace(scale=affine.switched(family.scale, sphere.scale), layers=(*idle, *own))
    tuning = problem.plan.explorer.first_tuning(like)
    choices, tail = jnp.array([False] * (len(idle) + 1) + [True]), tails.unknown(like)
    return cast(Learned(chains, sphere, choices, tuning, scales, tail, jnp.nan), like.dtype)


def _refit(problem: Problem, at: Learned, window: Window) -> Learned:
    """Renew the fit, and then flip each choice in turn. One loop's body serves them all."""
    family, count = problem.plan.family, len(problem.plan.family.learned)
    evaluate, own = problem.scored(problem.values, window.scales), at.projection.layers[count:]
    trained, size = (
        train(own, window.training) if is_trainable(own) else own,
        len(window.training.draws),
    )

    def consider(flip: Array, best: _Candidate) -> _Candidate:
        """The first turn only judges the last fit, so that the judging is compiled once too."""
        choices, layers = (
            best.choices ^ (jnp.arange(1, count + 3) == flip),
            select(flip < 0, own, trained),
        )
        both, fits, cost = window.training.joined(window.held_out).inside(*layers), [*best.fits], 0
        for rank, name in enumerate(reversed(family.learned)):
            # A layer is fitted once, and again only after a flip outside it.
            learner, old, is_due = LEARNERS[name], fits[rank], (flip >= 0) & (flip <= rank)
            fit = functools.partial(learner.fit, both.part(0, size), inside(layers, evaluate), old)
            fits[rank], more = jax.lax.cond(is_due, fit, lambda old=old: (old, 0 * best.cost))
            layer = Switched(fits[rank], choices[rank] & ~jnp.asarray(learner.is_idle(fits[rank])))
            both, layers, cost = both.inside(layer), (layer, *layers), cost + more
        cloud = both.part(0, size)._replace(has_scores=both.has_scores & choices[-1])
        loc, scale = affine.fit_affine(family.scale, cloud, choices[-2] | (family.scale != "auto"))
        sphere = fit_sphere(cloud, loc, scale, family.radial)
        sphere = cast(radial.with_tail(sphere, at.tail, at.roughness), loc.dtype)
        sphere = select(flip < 0, at.projection.replace(layers=()), sphere)
        found = misfit(sphere, both.part(size, None))
        least, gain, most = evaluations_saved(found, best.misfit, window.has_walls, len(loc))
        is_renewed = (flip == 0) & (most > 0)
        is_fair = (flip < count + 2) | window.has_walls | ~window.is_early | choices[-1]
        new = _Candidate(sphere.replace(layers=layers), found, choices, cloud.draws[far], fits, 0)
        new = select((flip < 0) | is_renewed | ((least > 0) & (gain > NOISE) & is_fair), new, best)
        return new._replace(fits=select(flip == 0, fits, new.fits), cost=best.cost + cost)

    far = jnp.argsort(window.training.logdensity)[: tails.NUM_RAYS]
    fits = [layer.layer for layer in reversed(at.projection.layers[:count])]  # type: ignore[attr-defined]
    unknown = Misfit(window.held_out.logdensity, window.held_out.logdensity, jnp.array(False))
    first = at.projection, unknown, at.choices, window.training.draws[far], fits, jnp.zeros((), int)
    best = jax.lax.fori_loop(-1, count + 3, consider, _Candidate(*first))
    projection, roughness, tail, rays = best.projection, best.misfit.roughness, at.tail, 0
    if family.radial:
        density = inside(projection.layers, problem.values)
        tail, rays = tails.along_equator(projection.replace(layers=()), density, best.outermost)
        projection = radial.with_tail(projection, tail, roughness)
    chains = window.chains.charged(window.num_evaluations + best.cost * problem.score_cost + rays)
    return Learned(chains, projection, best.choices, at.tuning, window.scales, tail, roughness)
