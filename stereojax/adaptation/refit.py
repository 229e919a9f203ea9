"""Fit a projection to a window's draws, with any choice of its parts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stereojax.adaptation.budget import Budget
from stereojax.adaptation.comparison import Misfit, log_evaluations, misfit, with_forces
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import NOISE, VERY_ROUGH
from stereojax.adaptation.state import Schedule, WarmupState
from stereojax.adaptation.window import Window
from stereojax.core.pytree import cast
from stereojax.density.cloud import Cloud
from stereojax.fitting import radial
from stereojax.fitting.family import learner_of
from stereojax.fitting.fit import Fit
from stereojax.fitting.learner import Learner, Memory
from stereojax.fitting.sphere import fit_sphere
from stereojax.fitting.training import train
from stereojax.geometry.bounds import Bounds
from stereojax.geometry.layer import Layer, image_of
from stereojax.geometry.scale import DiagonalScale
from stereojax.numerics import affine
from stereojax.probe.safe_radius import Tails, stay_within

Choices = frozenset[str]  # of the learned layers, "correlations", "scores", "straight", "training"


class Material(NamedTuple):
    """What all of a window's fits are made from. It is in float64, which is free on the host."""

    problem: Problem
    window: Window
    last: Fit
    misfit: Misfit  # of that, on this window
    tails: Tails
    is_longest: bool  # the window
    before: Schedule  # with the gain of the window before

    @classmethod
    def of(cls, problem: Problem, state: WarmupState, window: Window) -> "Material":
        window = cast(window, np.float64)._replace(scales=window.scales)
        last = state.fit.as_dtype(np.float64)
        is_longest = state.schedule.place + 1 == len(problem.plan.windows)
        found = misfit(last.projection, window.held_out)
        found = with_forces(found, last.projection, window.held_out)
        return cls(problem, window, last, found, state.tails, is_longest, state.schedule)

    @property
    def missed(self) -> float:
        """A fit that looked rougher in the window before is bad in places that this one missed."""
        before, now = map(log_evaluations, (self.last.roughness, self.misfit.roughness))
        return np.fmax(before - now, 0)

    @property
    def may_drop_scores(self) -> Any:
        """Draws that have not spread out would flatter a fit without scores."""
        is_spread = not self.window.is_early and self.misfit.roughness < VERY_ROUGH
        return is_spread or self.window.has_walls

    @property
    def bounds(self) -> Any:
        """That layer, if it may be straightened. A layer of the user's expects the plain map."""
        own = self.last.own
        return own[0] if len(own) == 1 and isinstance(own[0], Bounds) else None

    @property
    def clear_intervals(self) -> Any:
        return (
            np.False_ if self.bounds is None else self.bounds.are_clear(self.window.training.draws)
        )


class Option(NamedTuple):
    choices: Choices
    fit: Fit
    misfit: Misfit


class Selection(NamedTuple):
    """The search of one window, so far."""

    best: Option
    budget: Budget
    memory: Mapping[str, Memory]
    gain: float = 0
    options: Mapping[Choices, Option | None] = {}  # all that were fitted
    # By the choices outside it and its name: a layer, and the two clouds inside it.
    layers: Mapping[tuple[Any, ...], tuple[Any, Cloud, Cloud]] = {}
    may_defer: bool = True  # the renewal of a layer that is slow to fit
    has_deferred: bool = False

    def recall(self, name: str) -> Memory:
        return self.memory.get(name, Memory())

    def remembering(self, name: str, memory: Memory) -> "Selection":
        return self._replace(memory={**self.memory, name: memory})


def first_selection(material: Material, state: WarmupState) -> Selection:
    """With the last fit as the best so far."""
    last, found, has_scores = material.last, material.misfit, material.window.training.has_scores
    uses_scores = last.uses_scores or not material.may_drop_scores
    if has_scores and uses_scores != last.uses_scores:
        found = found._replace(is_sound=False)
    is_correlated = not isinstance(last.sphere.scale, DiagonalScale)
    flags = {
        "correlations": is_correlated
        or material.problem.plan.family.scale in ("dense", "low_rank"),
        "scores": uses_scores and has_scores,
        "straight": material.bounds is not None and material.bounds.straight.any(),
    }
    choices = frozenset(last.by_name) | {name for name, flag in flags.items() if flag}
    best = Option(choices, last._replace(roughness=float(found.roughness)), found)
    return Selection(best, state.budget, state.memory)


def with_selected(state: WarmupState, found: Selection) -> WarmupState:
    fit = found.best.fit.as_dtype(state.chains.x.dtype)
    return state._replace(fit=fit, budget=found.budget, memory=found.memory)


def option(
    material: Material, so_far: Selection, choices: Choices
) -> tuple[Option | None, Selection]:
    """None, if an added layer is idle, or the layers are unsafe."""
    if choices in so_far.options:
        return so_far.options[choices], so_far
    found, so_far = _fitted(material, so_far, choices)
    return found, so_far._replace(options={**so_far.options, choices: found})


def _fitted(
    material: Material, so_far: Selection, choices: Choices
) -> tuple[Option | None, Selection]:
    family, window = material.problem.plan.family, material.window
    key: tuple[Any, ...] = (choices & {"training", "straight"},)
    if key not in so_far.layers:
        own = _own_layers(material, choices)
        entry = own, window.training.inside(*own), window.held_out.inside(*own)
        so_far = so_far._replace(layers={**so_far.layers, key: entry})
    own, cloud, held_out = so_far.layers[key]
    learned: tuple[Layer, ...] = ()
    for learner in (each for each in reversed(family.learners) if each.name in choices):
        if (key := (*key, learner.name)) not in so_far.layers:
            layer, so_far = _layer(material, so_far, learner, cloud, (*learned, *own))
            training, others = (
                each.inside(*[layer] if layer else []) for each in (cloud, held_out)
            )
            so_far = so_far._replace(layers={**so_far.layers, key: (layer, training, others)})
        layer, cloud, held_out = so_far.layers[key]
        if layer is not None:
            learned = layer, *learned
        elif learner.name in so_far.best.choices:
            choices -= {learner.name}
        else:
            return None, so_far
    tame = next((n for n, x in enumerate(learned) if not learner_of(x).is_tame), len(learned))
    draws = image_of(learned[:tame], cloud.draws).x
    if not stay_within(learned[tame:], draws, material.tails.safe_radii):
        return None, so_far

    cloud = cloud._replace(has_scores="scores" in choices)
    loc, scale = affine.fit_affine(family.scale, cloud, "correlations" in choices)
    sphere = fit_sphere(cloud, loc, scale, family.radial)
    sphere = radial.with_tail(sphere, material.tails.inner, so_far.best.fit.roughness)
    found, count = with_forces(misfit(sphere, held_out), sphere, held_out), len(cloud.draws)
    fit = Fit(sphere, learned, own, "scores" in choices, count, float(found.roughness))
    budget = so_far.budget.plus(material.problem.prices.sphere_fit(count))
    return Option(choices, fit, found), so_far._replace(budget=budget)


def _own_layers(material: Material, choices: Choices) -> tuple[Layer, ...]:
    if "training" in choices:
        return train(material.last.own, material.window.training)
    if material.bounds is None or material.last.incremental_learner:
        return material.last.own
    return (material.bounds.straightened(material.clear_intervals & ("straight" in choices)),)


def _layer(
    material: Material, so_far: Selection, learner: Learner, cloud: Cloud, outside: Any
) -> tuple[Layer | None, Selection]:
    problem, budget, memory = material.problem, so_far.budget, so_far.recall(learner.name)
    in_use = material.last.by_name.get(learner.name)
    last = in_use or memory.layer or learner.blank(cloud.draws[0])
    if material.last.incremental_learner not in (None, learner):
        return last, so_far
    # A layer that is slow to fit is renewed once the rest of warm-up has cost as much.
    price = problem.prices.layer_fit(learner, last)
    is_slow = in_use and not learner.incremental and not budget.is_worth(price, NOISE)
    if is_slow and so_far.may_defer and budget.work < memory.fitted_at + price:
        return last, so_far._replace(has_deferred=True)
    layer = learner.fit(cloud, problem.target.scored(material.window.scales).inside(outside), last)
    budget = budget.charged(problem, problem.prices.layer_fit(learner, layer))
    memory = learner.remember(memory._replace(fitted_at=budget.work), layer, in_use is not None)
    so_far = so_far._replace(budget=budget).remembering(learner.name, memory)
    return None if learner.is_idle(layer) else layer, so_far
