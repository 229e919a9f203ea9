"""The traced driver: warm-up as a fixed schedule in pure JAX, for ``jit`` and ``vmap``."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stereojax.adaptation.comparison import Misfit, evaluations_saved, misfit
from stereojax.adaptation.outcome import Tuned, conclude_uniformly
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import NOISE, SLICE_ROUGHNESS, STEP_MARGIN
from stereojax.adaptation.starts.cold import to_the_bulk
from stereojax.adaptation.tuning.moves import BOUNCY, HAMILTONIAN, exploring_options
from stereojax.adaptation.window import Window, make_window
from stereojax.core.position import listed
from stereojax.core.pytree import cast, select
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains
from stereojax.fitting import radial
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


class _Carry(NamedTuple):
    chains: Chains
    projection: Projection  # each learned layer is `Switched`
    choices: Array  # for each of those from the outside in, then for correlations and scores
    tuning: Tuning
    scales: Array
    tail: tails.Tail
    roughness: Any


class _Option(NamedTuple):
    projection: Projection
    misfit: Misfit
    choices: Array
    outermost: Array  # draws, inside the layers
    fits: list[Any]  # the latest of each layer, in use or not


def drive(problem: Problem, chains: Chains) -> Tuned:
    plan, state = problem.plan, _arrive(problem, chains)
    # Two more windows tune the step and fit nothing, so that the kernel is compiled once.
    third, count = plan.settling_steps // 3, len(plan.windows)
    most_steps = state.tuning.max_steps
    lengths = jnp.array([*plan.windows, third, plan.settling_steps - third])

    def window(index: Any, state: _Carry) -> tuple[_Carry, State]:
        is_early = index < plan.num_early
        tuning, gain, repeats = exploring_options(state.tuning, is_early)
        tuning = select(index < count, tuning, tuning._replace(max_steps=most_steps))
        gain = jnp.where(index > count, gain / 4, gain)
        setting = Setting(plan.explorer, state.projection, tuning)
        taken = problem.programs.take_steps(
            problem.target, state.chains, setting, lengths[index], gain, repeats
        )
        state = state._replace(chains=taken.chains, tuning=taken.tuning)
        if plan.family.scale == "none" or not count:
            return state, taken.states

        def refit() -> _Carry:
            found = make_window(problem, taken, taken.trace.info, state.scales, index, is_early)
            return cast(_refit(problem, state, found), chains.x.dtype)

        return problem.ledger.cond(index < count, refit, lambda: state), taken.states

    x, values, point = chains.x, chains.logdensity, jnp.pad(chains.x, ((0, 0), (0, 1)))
    states = State(x, values, point, values, point if plan.explorer.uses_gradient else None)
    state, states = problem.ledger.repeat(
        count + 2, lambda i, carry: window(i, carry[0]), (state, states)
    )
    tuning = state.tuning.scaled(STEP_MARGIN if plan.explorer is HAMILTONIAN else 1, 1)
    if plan.finalists == (BOUNCY,):
        tuning = BOUNCY.first_tuning(chains.x)
        states = problem.programs.state_at(
            Setting(BOUNCY, state.projection, tuning), state.chains, problem.target
        )
    # There are no trials: the slice sampler comes first, and is taken where its steps are easy.
    is_rough = (plan.explorer is HAMILTONIAN) & (state.roughness > SLICE_ROUGHNESS)
    why = "Chosen under a JAX transformation, by a fixed schedule."
    if plan.family.learners:
        why += f" It tried the layers {listed(plan.family.names)}."
    return conclude_uniformly(problem, states, state.projection, tuning, is_rough.astype(int), why)


def _arrive(problem: Problem, chains: Chains) -> _Carry:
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
    idle = [Switched(learner.blank(like), jnp.array(False)) for learner in family.learners]
    sphere = sphere.replace(scale=affine.switched(family.scale, sphere.scale), layers=(*idle, *own))
    tuning = problem.plan.explorer.first_tuning(like)
    choices, tail = jnp.array([False] * (len(idle) + 1) + [True]), tails.unknown(like)
    return cast(_Carry(chains, sphere, choices, tuning, scales, tail, jnp.nan), like.dtype)


def _refit(problem: Problem, state: _Carry, window: Window) -> _Carry:
    """Renew the fit, and then flip each choice in turn. One loop's body serves them all."""
    family, count = problem.plan.family, len(problem.plan.family.learners)
    target, own = problem.target.scored(window.scales), state.projection.layers[count:]
    trained = train(own, window.training) if is_trainable(own) else own
    size = len(window.training.draws)

    def consider(turn: Array, best: _Option) -> _Option:
        """The first turn only judges the last fit, so that the judging is compiled once too."""
        flip = turn - 1
        choices = best.choices ^ (jnp.arange(1, count + 3) == flip)
        layers = select(flip < 0, own, trained)
        both, fits = window.training.joined(window.held_out).inside(*layers), [*best.fits]
        for rank, learner in enumerate(reversed(family.learners)):
            # A layer is fitted once, and again only after a flip outside it.
            old, is_due = fits[rank], (flip >= 0) & (flip <= rank)
            fit = functools.partial(learner.fit, both.part(0, size), target.inside(layers), old)
            fits[rank] = target.ledger.cond(is_due, fit, lambda old=old: old)  # type: ignore[misc]
            layer = Switched(fits[rank], choices[rank] & ~jnp.asarray(learner.is_idle(fits[rank])))
            both, layers = both.inside(layer), (layer, *layers)
        cloud = both.part(0, size)._replace(has_scores=both.has_scores & choices[-1])
        loc, scale = affine.fit_affine(family.scale, cloud, choices[-2] | (family.scale != "auto"))
        sphere = fit_sphere(cloud, loc, scale, family.radial)
        sphere = cast(radial.with_tail(sphere, state.tail, state.roughness), loc.dtype)
        sphere = select(flip < 0, state.projection.replace(layers=()), sphere)
        found = misfit(sphere, both.part(size, None))
        least, gain, most = evaluations_saved(found, best.misfit, window.has_walls, len(loc))
        is_renewed = (flip == 0) & (most > 0)
        is_fair = (flip < count + 2) | window.has_walls | ~window.is_early | choices[-1]
        new = _Option(sphere.replace(layers=layers), found, choices, cloud.draws[far], fits)
        new = select((flip < 0) | is_renewed | ((least > 0) & (gain > NOISE) & is_fair), new, best)
        return new._replace(fits=select(flip == 0, fits, new.fits))

    far = jnp.argsort(window.training.logdensity)[: tails.NUM_RAYS]
    fits = [layer.layer for layer in reversed(state.projection.layers[:count])]  # type: ignore[attr-defined]
    unknown = Misfit(window.held_out.logdensity, window.held_out.logdensity, jnp.array(False))
    first = state.projection, unknown, state.choices, window.training.draws[far], fits
    best = problem.ledger.repeat(count + 4, consider, _Option(*first))
    projection, roughness, tail = best.projection, best.misfit.roughness, state.tail
    if family.radial:
        inside = problem.target.inside(projection.layers)
        tail = tails.along_equator(projection.replace(layers=()), inside, best.outermost)
        projection = radial.with_tail(projection, tail, roughness)
    return _Carry(
        window.chains, projection, best.choices, state.tuning, window.scales, tail, roughness
    )
