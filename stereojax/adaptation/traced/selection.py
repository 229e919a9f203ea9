"""Renew the fit on a window's draws, and try each change that is due.

One loop's body serves them all, so each fit is compiled once, and runs only if it is needed.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.adaptation.budget import Budget
from stereojax.adaptation.comparison import Misfit, evaluations_saved, log_evaluations, misfit
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import LARGE_GAIN, NOISE, PATIENCE, ROUGH, VERY_ROUGH
from stereojax.adaptation.window import Window
from stereojax.core.pytree import cast, select
from stereojax.core.staging import cond
from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.fitting import radial
from stereojax.fitting.family import Family
from stereojax.fitting.learner import Learner
from stereojax.fitting.sphere import fit_sphere
from stereojax.fitting.training import is_trainable, train
from stereojax.geometry.projection import Projection
from stereojax.geometry.switch import Switched
from stereojax.numerics import affine
from stereojax.probe import tails

# The first two turns of the loop. Each later one flips the choice with its number.
_JUDGE, _RENEW = -2, -1


class Learned(NamedTuple):
    """A fit, and what it has cost."""

    projection: Projection  # each learned layer is `Switched`
    choices: Array  # for each of those from the outside in, then for correlations and scores
    tail: tails.Tail
    roughness: Array
    gain: Array  # in the last window
    fit_work: Array
    next_try: Array  # for each choice, as the work that will then be spent

    @classmethod
    def first(cls, problem: Problem, sphere: Projection, own: tuple[Any, ...]) -> "Learned":
        family, like = problem.plan.family, problem.centres[0]
        idle = [Switched(learner.blank(like), jnp.array(False)) for learner in family.learners]
        scale = affine.switched(family.scale, sphere.scale)
        choices, zero = jnp.array([False] * (len(idle) + 1) + [True]), jnp.zeros((), like.dtype)
        projection = sphere.replace(scale=scale, layers=(*idle, *own))
        return cls(
            projection, choices, tails.unknown(like), zero + np.nan, zero, zero, zero * choices
        )

    @property
    def has_layers(self) -> Array:
        return self.choices[:-2].any()


class _Option(NamedTuple):
    learned: Learned
    misfit: Misfit
    outermost: Array  # draws, inside the layers


def _prices(problem: Problem) -> tuple[Any, Any]:
    """What each choice adds to a fit of the sphere, and to an evaluation."""
    prices, like = problem.prices, np.zeros(problem.centres.shape[1])
    learners = problem.plan.family.learners[::-1]
    fits = [prices.layer_fit(each) for each in learners]
    passes = [each.pass_price(each.blank(like), len(like)) for each in learners]  # type: ignore[arg-type]
    return jnp.array([*fits, 0, 0], float), jnp.array([*passes, 0, 0], float)


def _evaluation_price(problem: Problem, choices: Array) -> Array:
    return problem.prices.evaluation(None) + (_prices(problem)[1] * choices).sum(axis=-1)


def budget_of(problem: Problem, learned: Learned) -> Budget:
    """Compilation is left out, since any number of data sets may share it."""
    price = _evaluation_price(problem, learned.choices)
    evaluations = jnp.exp(log_evaluations(jnp.fmin(learned.roughness, VERY_ROUGH)))
    work: Any = learned.fit_work + problem.ledger.count * price
    return Budget(work=work, step_price=price * evaluations)  # type: ignore[arg-type]


def refit(problem: Problem, last: Learned, window: Window, index: Any, is_last: Any) -> Learned:
    """After window number ``index``."""
    family, count = problem.plan.family, len(problem.plan.family.learners)
    own = last.projection.layers[count:]
    trained = train(own, window.training) if is_trainable(own) else own
    far = jnp.argsort(window.training.logdensity)[: tails.NUM_RAYS]
    numbers, dtype = jnp.arange(count + 2), last.gain.dtype
    sphere_price = problem.prices.sphere_fit(len(window.training.draws))

    def price_of(turn: Array, choices: Array) -> Array:
        """A flip refits the layers inside it too."""
        is_fitted = (choices ^ (numbers == turn[..., None])) & (numbers >= turn[..., None])
        return (turn > _JUDGE) * (sphere_price + (_prices(problem)[0] * is_fitted).sum(axis=-1))

    def burden(new: Array, old: Array) -> Array:
        return jnp.log(_evaluation_price(problem, new) / _evaluation_price(problem, old))

    def are_due(now: Learned) -> Array:
        budget, is_rough = budget_of(problem, now), now.roughness > ROUGH
        flipped = now.choices ^ (numbers == numbers[:, None])
        # A change is expected to gain half of what is left, since many tries gain nothing.
        potential = log_evaluations(now.roughness) / 2 - burden(flipped, now.choices)
        may_pay = budget.is_worth(price_of(numbers, now.choices), potential) & ~now.choices
        # Layers wait for the affine fit to settle, unless they are what keeps it from that.
        is_ripe = (now.gain < LARGE_GAIN) & (index > 0) | (index > 2) | is_last
        is_ripe &= (budget.work >= now.next_try) | is_last
        scores = window.has_walls | ~now.choices[-1] | (is_rough & ~window.is_early)
        others = jnp.stack([family.scale == "auto", scores & window.training.has_scores])
        return (may_pay | is_rough | window.has_walls) & jnp.append(is_ripe[:count], others)

    def consider(carry: tuple[Array, _Option]) -> tuple[Array, _Option]:
        turn, best = carry
        old = best.learned
        new = _fitted(problem, old, window, select(turn == _JUDGE, own, trained), turn, far)
        dimension = window.training.draws.shape[1]
        least, gain, most = evaluations_saved(new.misfit, best.misfit, window.has_walls, dimension)
        # A rough fit may hide a neck, so what clearly mends it is worth any price.
        bar = NOISE + burden(new.learned.choices, old.choices)
        bar = jnp.where(old.roughness > ROUGH, jnp.minimum(bar, LARGE_GAIN), bar)
        is_better = jnp.where(turn == _RENEW, most > 0, (least > 0) & (gain > bar))
        best = cond(is_better | (turn == _JUDGE), lambda: new, lambda: best)
        price = price_of(turn, old.choices)
        next_try = budget_of(problem, old).work + (1 + PATIENCE) * price
        now = best.learned._replace(
            gain=old.gain + jnp.where(is_better & (turn > _JUDGE), jnp.maximum(gain, 0), 0),
            fit_work=old.fit_work + price,
            next_try=jnp.where(numbers == turn, next_try, old.next_try),
        )
        following = jnp.where(are_due(now) & (numbers > turn), numbers, len(numbers)).min()
        turn = jnp.where(turn == _JUDGE, _RENEW, following)
        return turn, best._replace(learned=cast(now, dtype))

    unknown = Misfit(window.held_out.logdensity, window.held_out.logdensity, jnp.array(False))
    first = _Option(last._replace(gain=0 * last.gain), unknown, window.training.draws[far])
    learned, _, outermost = problem.ledger.while_loop(
        lambda carry: carry[0] < len(numbers), consider, (jnp.asarray(_JUDGE, int), first)
    )[1]
    if not family.radial:
        return learned
    projection = learned.projection
    inside = problem.target.inside(projection.layers)
    tail = tails.along_equator(projection.replace(layers=()), inside, outermost)
    projection = radial.with_tail(projection, tail, learned.roughness)
    return learned._replace(projection=projection, tail=tail)


def _fitted(
    problem: Problem, old: Learned, window: Window, layers: Any, turn: Array, far: Array
) -> _Option:
    """This turn's projection, from the outside in. ``layers`` are the user's."""
    family, size = problem.plan.family, len(window.training.draws)
    choices = old.choices ^ (jnp.arange(len(old.choices)) == turn)
    both = window.training.joined(window.held_out).inside(*layers)
    target, count = problem.target.scored(window.scales), len(family.learners)
    for rank, learner in enumerate(reversed(family.learners)):
        last = old.projection.layers[count - 1 - rank].layer  # type: ignore[attr-defined]
        is_due = choices[rank] & (turn > _JUDGE) & (turn <= rank)
        renewed = functools.partial(_layer, learner, target)
        fit = problem.ledger.when(is_due, renewed, (both.part(0, size), layers, last), last)
        choices = choices.at[rank].set(choices[rank] & ~jnp.asarray(learner.is_idle(fit)))
        layer = Switched(fit, choices[rank])
        both, layers = both.inside(layer), (layer, *layers)
    cloud = both.part(0, size)._replace(has_scores=both.has_scores & choices[-1])
    inputs, sphere = (
        (cloud, choices[-2], old.tail, old.roughness),
        old.projection.replace(layers=()),
    )
    sphere = problem.ledger.when(turn > _JUDGE, functools.partial(_sphere, family), inputs, sphere)
    found = misfit(sphere, both.part(size, None))
    learned = old._replace(
        projection=sphere.replace(layers=layers), choices=choices, roughness=found.roughness
    )
    return _Option(learned, found, cloud.draws[far])


def _layer(learner: Learner, target: Target, inputs: tuple[Cloud, Any, Any]) -> Any:
    cloud, outer_layers, last = inputs
    return learner.fit(cloud, target.inside(outer_layers), last)


def _sphere(family: Family, inputs: tuple[Cloud, Array, tails.Tail, Array]) -> Projection:
    cloud, with_correlations, tail, roughness = inputs
    loc, scale = affine.fit_affine(
        family.scale, cloud, with_correlations | (family.scale != "auto")
    )
    sphere = fit_sphere(cloud, loc, scale, family.radial)
    return cast(radial.with_tail(sphere, tail, roughness), loc.dtype)
