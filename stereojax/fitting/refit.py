"""Refit the projection to a window of draws, keeping only the layers that earn their keep."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from stereojax._pytree import cast, select
from stereojax._staging import cond, is_traced, namespace, repeat
from stereojax.fitting import affine, flips, horizon, judge, radial, tails
from stereojax.fitting.cloud import Cloud, Evaluate, evaluate_inside
from stereojax.fitting.family import Family
from stereojax.fitting.fit import Fit, Window
from stereojax.fitting.training import is_trainable, train
from stereojax.geometry.layer import Layer, image_of
from stereojax.geometry.projection import Projection
from stereojax.geometry.sphere import direction_and_length, dot
from stereojax.geometry.switch import Switched

# At stationarity the virial, -x·score / d, averages 1. A cloud under this has yet to spread out
# from a mode, and a sphere of its size would trap it.
_CRAMPED = 0.6


def inside(layers: tuple[Layer, ...], evaluate: Evaluate) -> Evaluate:
    for layer in reversed(layers):
        evaluate = evaluate_inside(layer, evaluate)
    return evaluate


class _Fitter:
    """Fits one projection for each set of choices. On the host, shared outer parts are reused."""

    def __init__(self, family: Family, window: Window, evaluate: Evaluate, previous: Fit) -> None:
        self.family, self.window, self.evaluate, self.previous = family, window, evaluate, previous
        self._done: dict[Any, Any] = {}
        self.own = self.trained = previous.projection.layers[len(family.learners) :]
        if is_trainable(self.own):
            self.trained = train(self.own, window.training)

    def _once(self, flags: list[Any], work: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
        if is_traced(flags):
            return work()
        if (key := tuple(map(bool, flags))) in self._done:
            return self._done[key], 0
        self._done[key], cost = work()
        return self._done[key], cost

    def outer(self, choices: dict[str, Any]) -> tuple[tuple[Layer, ...], Cloud, Any]:
        """The layers outside the affine one, the cloud inside them, and the evaluations made."""
        flags, total = [choices["training"]], namespace(self.window).zeros((), int)
        layers, cloud = select(flags[0], self.trained, self.own), self.window.training
        for layer in reversed(layers):
            cloud = cloud.inside(layer)
        for place, learner in reversed([*enumerate(self.family.learners)]):
            flags.append(choices[learner.name])
            learn = functools.partial(self._learn, place, flags[-1], cloud, layers)
            (switched, cloud), cost = self._once(flags, learn)
            layers, total = (switched, *layers), total + cost
        return layers, cloud, total

    def _learn(self, place: int, on: Any, cloud: Cloud, outside: tuple[Layer, ...]) -> Any:
        xp, learner = namespace(cloud), self.family.learners[place]
        last = self.previous.projection.layers[place].layer  # type: ignore[attr-defined]
        layer, cost = cond(
            on & self.window.has_time & (self.window.is_stalled == learner.is_last_resort),
            lambda: learner.fit(cloud, inside(outside, self.evaluate), last),
            lambda: (last, xp.zeros((), int)),
        )
        switched = Switched(layer, on & ~xp.asarray(learner.is_idle(layer)))
        return (switched, cloud.inside(switched)), cost

    def inner(
        self, choices: dict[str, Any], layers: tuple[Layer, ...], cloud: Cloud
    ) -> tuple[Projection, Any]:
        """The projection with its inner layers fitted to ``cloud``, and if that is cramped."""
        xp, family, window = namespace(cloud), self.family, self.window
        cloud, dimension = cloud._replace(has_scores=choices["scores"]), cloud.draws.shape[1]
        loc, scale = affine.fit_affine(family.scale, cloud, choices["correlations"])
        radii = direction_and_length(scale.solve(cloud.draws - loc))[1]
        virial = -xp.mean(dot(cloud.draws - loc, cloud.scores)) / dimension
        is_cramped = window.is_early & ~window.has_walls & cloud.has_scores
        is_cramped &= (virial > 0) & (virial < _CRAMPED)
        radius, layer = xp.median(radii) / xp.sqrt(xp.where(is_cramped, virial, 1)), None
        if family.radial:
            fitted = radial.fit_radial(radii, cloud.logdensity, dimension)
            radius, layer = select(is_cramped, radial.gaussian(radius, dimension), fitted)
            layer = radial.with_tail(layer, self.previous.tail, self.previous.roughness, dimension)
        return Projection._unchecked(loc, scale, radius, layer, None, layers), is_cramped


def refit(family: Family, window: Window, evaluate: Evaluate, previous: Fit) -> tuple[Fit, Any]:
    """Fit the previous choices anew, and then try flipping each. Also count the evaluations."""
    xp, dtype = namespace(window), window.training.draws.dtype
    if xp is np:  # on the host, double precision is free
        window, previous = cast((window, previous), np.float64)
    fitter, has_scores = _Fitter(family, window, evaluate, previous), window.training.has_scores
    may_flip = flips.candidates(family, window, previous, fitter.trained is not fitter.own)

    def consider(index: Any, carry: tuple[Fit, judge.Marks, Any]) -> tuple[Fit, judge.Marks, Any]:
        best, best_marks, spent = carry
        flip = flips.Flip(family, {name: xp.asarray(index == i) for i, name in enumerate(may_flip)})
        choices = flip.of(best.choices)
        choices["scores"] &= has_scores

        def attempt() -> tuple[Fit, judge.Marks, Any]:
            layers, cloud, cost = fitter.outer(choices)
            names = (learner.name for learner in family.learners)
            made = choices | {name: layer.on for name, layer in zip(names, layers, strict=False)}  # type: ignore[attr-defined]

            def judged() -> tuple[Fit, judge.Marks]:
                projection, is_cramped = fitter.inner(made, layers, cloud)
                marks = judge.mark(projection, window.held_out)
                pays = flip.pays(flip.adds(made), marks, best_marks, old, window)
                # A cramped cloud is widened on purpose, which the judge would count against it.
                pays |= flip.is_of[None] & is_cramped
                # The flow, which is innermost, grows only as a power. The others may explode.
                first = int(family.last_resort is not None)
                draws = image_of(layers[:first], cloud.draws).x
                is_tame = horizon.holds(
                    layers[first : len(family.learners)], draws, previous.horizon
                )
                size = xp.full_like(best.num_draws, len(cloud.draws))
                new = best._replace(projection=projection, choices=made, num_draws=size), marks
                return select(pays & marks.is_sound & is_tame, new, carry[:2])

            # A layer that was asked for, and found nothing to do, changes nothing.
            return *cond(
                flip.adds(made) == flip.adds(choices), judged, lambda: carry[:2]
            ), spent + cost

        could_pay = ~flip.adds(choices) | window.has_walls | (best_marks.roughness > judge.FLAT)
        return cond(xp.asarray([*may_flip.values()])[index] & could_pay, attempt, lambda: carry)

    old = judge.mark(previous.projection, window.held_out)
    start = previous._replace(choices=previous.choices | {"training": xp.asarray(False)})
    fit, marks, spent = repeat(len(may_flip), consider, (start, old, xp.zeros((), int)))
    fit = fit._replace(
        is_enlisted={name: flag | fit.choices[name] for name, flag in fit.is_enlisted.items()},
        num_losses={
            name: xp.where(fit.choices[name] == previous.choices[name], count + may_flip[name], 0)
            for name, count in previous.num_losses.items()
        },
        roughness=marks.roughness,
        gain=-judge.cost(marks, old),
    )
    return cast(fit, dtype), spent


def with_probed_tail(fit: Fit, evaluate: Evaluate, draws: Array) -> tuple[Fit, Any]:
    """The fit, with the radial layer's far slopes from rays toward the draws; and their cost."""
    projection: Any = fit.projection
    if projection.radial is None:
        return fit, 0
    xp, count = namespace(fit), len(fit.is_enlisted)
    learned, density = projection.layers[:count], inside(projection.layers[count:], evaluate)
    if count == 0 or draws.shape[1] > horizon.MAX_DIMENSION:
        tail, cost = tails.along_equator(projection, inside(learned, density), draws)
    else:
        limits, outer, cost = horizon.find(projection, count, density, draws)
        guarded = horizon.guarded(density, image_of(learned, projection.loc).x, limits)
        tail, more = cond(
            horizon.any_on(learned),
            lambda: tails.along_equator(projection, inside(learned, guarded), draws),
            lambda: (outer, 0 * cost),
        )
        # A tail that only the layers make light has ridges that they miss, and no absurd points.
        tail = tail._replace(reach=xp.where(xp.isinf(limits).any(), xp.inf, tail.reach))
        fit, cost = (
            fit._replace(horizon=limits, is_heavy=fit.is_heavy | xp.isfinite(outer.nu)),
            cost + more,
        )
    layer = radial.with_tail(projection.radial, tail, fit.roughness, draws.shape[1])
    fit = fit._replace(tail=tail, is_heavy=fit.is_heavy | xp.isfinite(tail.nu))
    return fit._replace(projection=projection.replace(radial=layer)), cost
