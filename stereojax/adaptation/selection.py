"""Refit the projection to a window, and keep each change that saves work on held-out draws."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from stereojax._pytree import cast
from stereojax.adaptation.comparison import Misfit, evaluations_saved, log_evaluations, misfit
from stereojax.adaptation.moves import HAMILTONIAN
from stereojax.adaptation.progress import Fit, Progress
from stereojax.adaptation.settings import (
    FLOW_ROUNDS,
    FLOW_SHARE,
    HIDDEN_GAIN,
    LEAP,
    NOISE,
    PATIENCE,
    VERY_ROUGH,
)
from stereojax.adaptation.window import Window
from stereojax.fitting import affine, horizon, radial
from stereojax.fitting.cloud import Cloud, inside
from stereojax.fitting.family import LEARNERS
from stereojax.fitting.sphere import fit_sphere
from stereojax.fitting.training import is_trainable, train
from stereojax.geometry.layer import Layer, image_of, preimage_of
from stereojax.geometry.scale import DiagonalScale
from stereojax.geometry.sphere import direction_and_length

Choices = frozenset[str]  # of the learned layers, "correlations", "scores" and "training"


class Selection:
    """The search of one window. It begins by renewing the fit, and keeps its best in ``at``."""

    def __init__(self, at: Progress, window: Window) -> None:
        self.at, self.family, self.prices = at, at.problem.plan.family, at.problem.prices
        self.window, self.last = cast((window, at.fit), np.float64)  # it is free on the host
        self.may_put_off, self.has_put_off = True, False
        self.gain, self._tried = 0.0, set[Choices]()
        self._layers: dict[Any, tuple[Any, Cloud]] = {}
        self.best, self.misfit = self.last, misfit(self.last.projection, self.window.held_out)
        self.choices = self._choices_of(self.last)
        if self.family.scale == "none":
            return
        at.roughness = float(self.misfit.roughness)
        # Draws that have not spread out would flatter a fit without scores.
        is_spread = not window.is_early and at.roughness < VERY_ROUGH
        self.may_drop_scores = is_spread or window.has_walls
        if window.training.has_scores and not (self.may_drop_scores or self.last.uses_scores):
            self.choices, self.misfit = (
                self.choices | {"scores"},
                self.misfit._replace(is_sound=False),
            )
        self._try(self.choices)

    def try_changes(self, only_due: bool) -> None:
        """Try each change that could pay, or only those that are due."""
        at, num_draws = self.at, len(self.window.training.draws)
        if not only_due and self.has_put_off:
            self.may_put_off, self._layers, self._tried = False, {}, set()
            self._try(self.choices)
        for name in self._changes(is_final=not only_due):
            price = self.prices.fit(name, num_draws) + self.prices.fit("affine", num_draws)
            if name in at.proven or (only_due and at.work < at.next_try.get(name, price)):
                continue
            changed = self.choices ^ {name}
            if self._could_pay(name, price + self._compiling(changed)):
                if self._try(changed) < -LEAP and name in self.choices and not self.window.is_early:
                    at.proven.append(name)
                at.next_try[name] = at.work + PATIENCE * price
                if name == "flow" and at.roughness > 1:  # the others may only bend it for the flow
                    self._try(changed - set(LEARNERS) | {"flow"})

    def _could_pay(self, name: str, price: float) -> bool:
        """Whether a change would be worth its price, if it removed all the misfit."""
        at, potential = self.at, log_evaluations(self.at.roughness) - NOISE
        if name in self.choices:  # dropping it would also make each step cheaper
            return True
        if name == "flow":  # it takes several rounds, slows each step, and leaves some misfit
            price += (FLOW_ROUNDS - 1) * self.prices.fit(name, 0)
            flow = LEARNERS[name].blank(at.chains.x[0])
            with_flow = self.best._replace(learned=self.best.learned | {name: flow})
            potential = FLOW_SHARE * potential + self._cheaper(with_flow)
        return self.window.has_walls or at.pays(price, potential)

    def _cheaper(self, fit: Fit) -> float:
        """The log of the price of an evaluation under the best fit, over that under this one."""
        old, new = (self.prices.evaluation(each.projection) for each in (self.best, fit))
        return math.log(old / new)

    def _changes(self, is_final: bool) -> Iterator[str]:
        """From the outside in. A flow's training goes on only while what is outside it stays."""
        window, has_flow = self.window, "flow" in self.choices
        if self.family.scale == "none":
            return
        if is_trainable(self.last.own) and not has_flow:
            yield "training"
        cheap = [name for name in reversed(self.family.learned) if name != "flow"]
        yield from () if has_flow else cheap
        # The flow knows a tail only from the draws, and would cut a heavy one short.
        may_flow = "flow" in self.family.learned and window.training.has_scores
        is_time = is_final or self.at.stage + 1 == len(self.at.problem.plan.windows)
        if is_final if has_flow else is_time and may_flow and not self.at.is_heavy:
            yield "flow"
        if self.family.scale == "auto":
            yield "correlations"
        if window.training.has_scores and self.may_drop_scores:
            yield "scores"

    def _choices_of(self, fit: Fit) -> Choices:
        is_correlated = not isinstance(fit.sphere.scale, DiagonalScale)
        flags = {
            "correlations": is_correlated or self.family.scale in ("dense", "low_rank"),
            "scores": fit.uses_scores and self.window.training.has_scores,
        }
        return frozenset(fit.learned) | {name for name, flag in flags.items() if flag}

    def _compiling(self, choices: Choices) -> float:
        at, layers = self.at, choices & set(LEARNERS)
        if layers <= set(self.best.learned):
            return 0
        moves = [move for move in at.problem.plan.moves if move.name in at.compiled]
        price = sum(at.program_price(move, layers) for move in moves)
        if "flow" in layers and at.roughness > 1 and HAMILTONIAN in at.problem.plan.finalists:
            price -= at.program_price(HAMILTONIAN, self.best.learned)  # which it may spare
        return max(price, 0)

    def _try(self, choices: Choices) -> float:
        """Take these choices if they are better, and return their gain."""
        if choices in self._tried or not (made := self._fitted(choices)):
            return 0
        self._tried.add(choices)
        (fit, is_cramped), at = made, self.at
        found = misfit(fit.projection, self.window.held_out)
        least, gain, most = self._work_saved(fit, found)
        if "flow" in choices - self.choices:  # its training has only begun
            hope = HIDDEN_GAIN * log_evaluations(found.roughness)
            is_better = at.pays(self._compiling(choices), gain + hope)
        elif choices != self.choices:
            is_better = least > 0 and at.pays(self._compiling(choices), gain - NOISE)
        else:  # more draws win unless they clearly lose, and a cramped cloud is widened on purpose
            is_flat = self.misfit.roughness < NOISE
            is_better = (gain if is_flat else most) > 0 or (is_cramped and found.is_sound)
        if is_better:
            at.proven = at.proven if choices <= self.choices | {"training"} else []
            self.best, self.misfit, self.gain = fit, found, self.gain + gain
            self.choices = self._choices_of(fit) | choices & {"training"}
            at.fit, at.roughness = cast(fit, at.chains.x.dtype), float(found.roughness)
        return gain

    def _work_saved(self, fit: Fit, found: Misfit) -> list[float]:
        """`evaluations_saved` over the best fit, less the rise in the price of an evaluation."""
        gains = evaluations_saved(found, self.misfit, self.window.has_walls, self.prices.dimension)
        if not self.window.is_early:  # or a layer would be dropped before it had its draws
            gains = gains + self._cheaper(fit)
        return gains.tolist()

    def _fitted(self, choices: Choices) -> tuple[Fit, bool] | None:
        """A fit and whether its cloud was cramped, unless an added layer is idle or unsafe."""
        at, window, key = self.at, self.window, ("training" in choices,)
        if key not in self._layers:
            own = train(self.last.own, window.training) if key[0] else self.last.own
            self._layers[key] = own, window.training.inside(*own)
        (own, cloud), learned = self._layers[key], dict[str, Layer]()
        for name in (name for name in reversed(LEARNERS) if name in choices):
            if (key := (*key, name)) not in self._layers:  # type: ignore[assignment]
                layer = self._layer(name, cloud, (*learned.values(), *own))
                self._layers[key] = layer, cloud if layer is None else cloud.inside(layer)
            layer, cloud = self._layers[key]
            if layer is None and name not in self.choices:
                return None
            learned = learned if layer is None else {name: layer} | learned
        # The flow, which is innermost, grows only as a power. The others may explode.
        layers, first = list(learned.values()), "flow" in learned
        if not horizon.holds(layers[first:], image_of(layers[:first], cloud.draws).x, at.horizon):
            return None

        cloud = cloud._replace(has_scores="scores" in choices)
        loc, scale = affine.fit_affine(self.family.scale, cloud, "correlations" in choices)
        may_be_cramped = window.is_early and not window.has_walls
        sphere, is_cramped = fit_sphere(cloud, loc, scale, self.family.radial, may_be_cramped)
        sphere = radial.with_tail(sphere, at.tail, at.roughness)
        at.charge(0, self.prices.fit("affine", len(cloud.draws)))
        if window.is_early and window.is_arriving and not window.training.has_scores:
            # A sphere around a moving cloud would trap it, so only the shape is taken.
            offsets = preimage_of((*layers, *own), at.chains.x) - np.asarray(self.last.sphere.loc)
            radius = np.median(direction_and_length(scale.solve(offsets))[1]) + 1e-30
            sphere, is_cramped = self.last.sphere.replace(scale=scale, radius=radius), True
        return Fit(sphere, learned, own, "scores" in choices, len(cloud.draws)), bool(is_cramped)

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
