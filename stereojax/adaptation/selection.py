"""Refit the projection to a window, and keep each change that saves work on held-out draws."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stereojax.adaptation import settings
from stereojax.adaptation.comparison import Misfit, evaluations_saved, log_evaluations, misfit
from stereojax.adaptation.settings import LEAP, NOISE, ROUGH
from stereojax.adaptation.state import Fit, Progress
from stereojax.adaptation.window import Window
from stereojax.core.pytree import cast
from stereojax.density.cloud import Cloud, inside
from stereojax.fitting import radial
from stereojax.fitting.family import LEARNERS
from stereojax.fitting.sphere import fit_sphere
from stereojax.fitting.training import is_trainable, train
from stereojax.geometry.bounds import Bounds
from stereojax.geometry.layer import Layer, image_of
from stereojax.geometry.scale import DiagonalScale
from stereojax.numerics import affine
from stereojax.probe import safe_radius as horizon

Choices = frozenset[str]  # of the learned layers, "correlations", "scores", "straight", "training"
_RIVALS = {"conditional": "field", "field": "conditional"}  # each takes the other's place


class _Candidate(NamedTuple):
    choices: Choices
    fit: Fit
    misfit: Misfit


class Selection:
    """The search of one window. It keeps its best fit in ``at``."""

    def __init__(self, at: Progress, window: Window) -> None:
        self.at, self.family, self.prices = at, at.problem.plan.family, at.problem.prices
        self.window, self.last = cast((window, at.fit), np.float64)  # it is free on the host
        self.gain, self.may_put_off, self.has_put_off = 0.0, True, False
        # A layer of the user's expects the plain map.
        is_alone = at.problem.bounds is not None and len(self.last.own) == 1
        first = self.last.own[0] if is_alone else None
        self.bounds = first if isinstance(first, Bounds) else None
        self._candidates: dict[Choices, _Candidate | None] = {}
        self._layers: dict[Any, tuple[Any, Cloud, Cloud]] = {}
        found = misfit(self.last.projection, self.window.held_out)
        # A fit that looked rougher in the window before is bad in places that this one missed.
        self.missed = np.fmax(log_evaluations(at.roughness) - log_evaluations(found.roughness), 0)
        # Draws that have not spread out would flatter a fit without scores.
        is_spread = not window.is_early and found.roughness < settings.VERY_ROUGH
        self.may_drop_scores = is_spread or window.has_walls
        uses_scores = self.last.uses_scores or not self.may_drop_scores
        if window.training.has_scores and uses_scores != self.last.uses_scores:
            found = found._replace(is_sound=False)
        is_correlated = not isinstance(self.last.sphere.scale, DiagonalScale)
        flags = {
            "correlations": is_correlated or self.family.scale in ("dense", "low_rank"),
            "scores": uses_scores and window.training.has_scores,
            "straight": self.bounds is not None and self.bounds.straight.any(),
        }
        choices = frozenset(self.last.learned) | {name for name, flag in flags.items() if flag}
        self._take(_Candidate(choices, self.last, found), 0)

    def renew(self) -> None:
        """Fit the same parts again."""
        self._try(self.best.choices)

    def improve(self, is_final: bool = False) -> None:
        """Renew the fit, and try each change that is due; or, at the end, each that could pay."""
        at, num_draws = self.at, len(self.window.training.draws)
        if is_final and self.has_put_off:
            self.may_put_off, self._layers, self._candidates = False, {}, {}
        if not self._candidates:
            self.renew()
        for name in self._changes(is_final):
            price = self.prices.fit(name, num_draws) + self.prices.fit("affine", num_draws)
            is_slight = at.pays(settings.PATIENCE * price, NOISE)
            is_due = is_final or is_slight or at.work > at.next_try.get(name, price)
            changed = (self.best.choices ^ {name}) - {_RIVALS.get(name)}
            if name == "conditional" and "field" in self.best.choices:  # which is seldom beaten
                is_due = is_due and at.pays(price, NOISE)
            if is_due and self._could_pay(name, price):
                self._try(changed)
                at.next_try[name] = at.work + settings.PATIENCE * price
                if name == "flow" and at.roughness > ROUGH:  # the others may only bend it
                    self._try(changed - set(LEARNERS) | {"flow"})

    def prune(self) -> None:
        """Drop each part that saves fewer evaluations than it adds to their price.

        This waits for the end, since parts may pay only together, and once they have their draws.
        """
        for name in ("flow", "marginal", "conditional", "field", "correlations"):
            is_free = name in self._changes(True) if name != "flow" else name in self.last.learned
            if name not in self.best.choices or not is_free:
                continue
            if without := self._candidate(self.best.choices - {name}):
                gain = self._saved(without)[1]
                if gain + self._cheaper(without.fit) > 0 and not self._is_needed(without, gain):
                    self._take(without, gain)

    def _changes(self, is_final: bool) -> Iterator[str]:
        """From the outside in. A flow's training goes on only while what is outside it stays."""
        at, has_scores = self.at, self.window.training.has_scores
        if "flow" not in self.best.choices:
            yield from ["training"] * is_trainable(self.last.own)
            if "straight" in self.best.choices or self._clear().any():
                yield "straight"
            absent = {"flow"} if "field" in at.unused else {"flow", "field"}
            yield from (name for name in reversed(self.family.learned) if name not in absent)
            is_time = is_final or at.stage + 1 == len(at.problem.plan.windows)
            # The flow knows a tail only from the draws, and would cut a heavy one short.
            if "flow" in self.family.learned and is_time and has_scores and not at.is_heavy:
                yield "flow"
        if self.family.scale == "auto":
            yield "correlations"
        if has_scores and self.may_drop_scores:
            yield "scores"

    def _could_pay(self, name: str, price: float) -> bool:
        """Whether adding a part would be worth its price, if it removed all the misfit."""
        at, best, potential = self.at, self.best, log_evaluations(self.at.roughness) - NOISE
        if name in best.choices or (self.window.has_walls and name != "flow"):
            return True
        if name == "flow":  # it takes several rounds, slows each step, and leaves some misfit
            price *= settings.FLOW_ROUNDS
            layers = best.fit.learned | {name: LEARNERS[name].blank(at.chains.x[0])}
            left = log_evaluations((settings.FLOW_MISFIT * self.prices.dimension) ** 2)
            potential += self.missed - left
            if potential + self._cheaper(best.fit._replace(learned=layers)) < 0:
                return False
        return at.pays(price + self._compiling(best.choices | {name}), potential)

    def _try(self, choices: Choices) -> None:
        at, best = self.at, self.best
        if (new := self._candidate(choices)) is None:
            return
        least, gain, most = self._saved(new)
        if choices - {"training"} == best.choices - {"training"}:
            # More draws win unless they clearly lose; on a flat sphere, unless they lose at all.
            is_flatter = best.misfit.roughness < min(float(new.misfit.roughness), NOISE)
            is_better = most > 0 and not is_flatter
        elif "flow" in choices - best.choices:  # its training has only begun
            hoped = gain + self.missed + settings.FLOW_HOPE * log_evaluations(new.misfit.roughness)
            is_faster = hoped + self._cheaper(new.fit) > 0
            is_better = is_faster and at.pays(self._compiling(choices), hoped)
        else:
            is_better = least > 0 and at.pays(self._compiling(choices), gain - NOISE)
        if is_better:
            self._take(new, gain)

    def _take(self, new: _Candidate, gain: float) -> None:
        self.best, self.gain = new, self.gain + gain
        self.at.fit = cast(new.fit, self.at.chains.x.dtype)
        self.at.roughness = float(new.misfit.roughness)

    def _is_needed(self, without: _Candidate, gain: float) -> bool:
        """Whatever a part costs: a rough fit may hide a neck, which no price makes up for."""
        return gain < -LEAP and float(without.misfit.roughness) > ROUGH

    def _saved(self, new: _Candidate) -> list[float]:
        has_walls, dimension = self.window.has_walls, self.prices.dimension
        return evaluations_saved(new.misfit, self.best.misfit, has_walls, dimension).tolist()

    def _cheaper(self, fit: Fit) -> float:
        """The log of the price of an evaluation under the best fit, over that under this one."""
        old, new = (self.prices.evaluation(each.projection) for each in (self.best.fit, fit))
        return math.log(old / new)

    def _compiling(self, choices: Choices) -> float:
        at, layers = self.at, choices & set(LEARNERS)
        moves = (move for move in at.problem.plan.moves if move.name in at.compiled)
        return 0 if layers <= self.best.choices else sum(at.program_price(m, layers) for m in moves)

    def _candidate(self, choices: Choices) -> _Candidate | None:
        if choices not in self._candidates:
            self._candidates[choices] = self._fitted(choices)
        return self._candidates[choices]

    def _fitted(self, choices: Choices) -> _Candidate | None:
        """None, if an added layer is idle, or the layers are unsafe."""
        at, window, key = self.at, self.window, (choices & {"training", "straight"},)
        if key not in self._layers:
            own = self._own(choices)
            self._layers[key] = own, window.training.inside(*own), window.held_out.inside(*own)
        (own, cloud, held_out), learned = self._layers[key], dict[str, Layer]()
        for name in (name for name in reversed(LEARNERS) if name in choices):
            if (key := (*key, name)) not in self._layers:  # type: ignore[assignment]
                layer = self._layer(name, cloud, (*learned.values(), *own))
                within = (each.inside(*[layer] if layer else []) for each in (cloud, held_out))
                self._layers[key] = layer, *within  # type: ignore[assignment]
            layer, cloud, held_out = self._layers[key]
            if layer is None and name not in self.best.choices:
                return None
            learned = learned if layer is None else {name: layer} | learned
        # The flow, which is innermost, grows only as a power. The others may explode.
        layers, first = list(learned.values()), "flow" in learned
        if not horizon.holds(layers[first:], image_of(layers[:first], cloud.draws).x, at.horizon):
            return None

        cloud = cloud._replace(has_scores="scores" in choices)
        loc, scale = affine.fit_affine(self.family.scale, cloud, "correlations" in choices)
        sphere = fit_sphere(cloud, loc, scale, self.family.radial)
        sphere = radial.with_tail(sphere, at.tail, at.roughness)
        at.charge(0, self.prices.fit("affine", len(cloud.draws)))
        fit = Fit(sphere, learned, own, "scores" in choices, len(cloud.draws))
        choices -= LEARNERS.keys() - learned.keys()
        return _Candidate(choices, fit, misfit(sphere, held_out))

    def _clear(self) -> Any:
        """The intervals that could be straight."""
        return (
            np.False_ if self.bounds is None else self.bounds.are_clear(self.window.training.draws)
        )

    def _own(self, choices: Choices) -> tuple[Layer, ...]:
        if "training" in choices:
            return train(self.last.own, self.window.training)
        if self.bounds is None or "flow" in self.last.learned:
            return self.last.own
        return (self.bounds.straightened(self._clear() & ("straight" in choices)),)

    def _layer(self, name: str, cloud: Cloud, outside: Any) -> Layer | None:
        at, learner, problem = self.at, LEARNERS[name], self.at.problem
        last = self.last.learned.get(name) or at.unused.get(name) or learner.blank(cloud.draws[0])
        if name != "flow" and "flow" in self.last.learned:
            return last
        # A dear layer is renewed once the rest of warm-up has cost as much, and before it ends.
        price = self.prices.fit(name, len(cloud.draws))
        is_dear = name != "flow" and name in self.last.learned and not at.pays(price, NOISE)
        if is_dear and self.may_put_off and at.work < at.last_fitted[name] + price:
            self.has_put_off = True
            return last
        evaluate = inside(outside, problem.scored(problem.values, at.scales))
        layer, cost = learner.fit(cloud, evaluate, last)
        at.chains, at.work = at.chains.charged(cost * problem.score_cost), at.work + price
        at.last_fitted[name] = at.work
        if name == "flow":
            at.flow_rounds = at.flow_rounds + 1 if name in self.last.learned else 1
        elif name not in self.last.learned:
            at.unused[name] = layer
        return None if learner.is_idle(layer) else layer
