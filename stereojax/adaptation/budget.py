"""What warm-up has spent, and whether a further step of it is worth its cost."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from stereojax.adaptation.prices import Prices
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import DRAWS_TO_COME
from stereojax.adaptation.tuning.moves import TunableMove


class Budget(NamedTuple):
    evaluations: int = 0  # the ledger's count, when it was last charged
    work: float = 0  # of the present mode, and of all compilations
    compiling_work: float = 0
    step_price: float = 0  # of a chain's latest steps
    compiled: Mapping[str, list[str]] = {}  # the layers that each move's program has room for

    @property
    def work_to_come(self) -> float:
        return DRAWS_TO_COME * self.step_price

    def is_worth(self, price: float, gain: float) -> bool:
        """Whether something adds less to the whole call's work than to its effective draws."""
        return math.log1p(price / (self.work + self.work_to_come)) < gain

    def charged(self, problem: Problem, work: float | None = None) -> "Budget":
        """For the evaluations since the last charge: ``work`` in all, or else their plain price."""
        count = int(problem.ledger.count)
        if work is None:
            price = problem.prices.evaluation(None, problem.programs.has_gradient)
            work = (count - self.evaluations) * price
        return self._replace(evaluations=count, work=self.work + work)

    def plus(self, work: float) -> "Budget":
        return self._replace(work=self.work + work)

    def program_price(self, prices: Prices, move: TunableMove, layers: Collection[str]) -> float:
        """Of compiling a move with these layers, unless that is done."""
        if move.name in self.compiled and set(layers) <= set(self.compiled[move.name]):
            return 0
        return prices.program(layers, move.uses_gradient)

    def with_program(self, prices: Prices, move: TunableMove, layers: Collection[str]) -> "Budget":
        """With room for these layers too."""
        names = sorted({*layers, *self.compiled.get(move.name, ())})
        price = self.program_price(prices, move, names)
        compiled = {**self.compiled, move.name: names}
        return self.plus(price)._replace(
            compiling_work=self.compiling_work + price, compiled=compiled
        )
