"""What warm-up has spent, and whether a further step of it is worth its cost."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from stereojax.adaptation.prices import Prices
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import DRAWS_TO_COME, IDLE_SHARE
from stereojax.adaptation.tuning.moves import TunableMove
from stereojax.core.staging import namespace


class Budget(NamedTuple):
    evaluations: int = 0  # the ledger's count, when it was last charged
    work: float = 0  # of the present mode, with all of the overhead
    overhead: float = 0  # of the call's outset, its compilations and its steps on the host
    share: float = 1  # of the overhead and of the draws to come, if there are several modes
    idle: float = 0  # of that work, what went to fits and late windows that did not pay
    step_price: float = 0  # of a chain's latest steps
    compiled: Mapping[str, list[str]] = {}  # the layers that each move's program has room for
    # For each move that has run: its work lost on the host, which is inf once it is compiled, and
    # the rounds and evaluations of its latest step there.
    hosted: Mapping[str, tuple[float, float, float]] = {}

    @property
    def own_work(self) -> float:
        """Without the overhead."""
        return self.work - self.overhead

    @property
    def work_to_come(self) -> float:
        return DRAWS_TO_COME * self.step_price

    def is_worth(self, price: Any, gain: Any) -> Any:
        """Whether something adds less to the whole call's work than to its effective draws."""
        others = (1 - self.share) * (self.overhead + self.work_to_come)
        ratio = price / (self.work + self.work_to_come - others)
        return namespace(ratio).log1p(ratio) < gain

    def may_idle(self, price: float) -> bool:
        """Whether there is room for one more thing that may gain nothing."""
        return self.idle + price < IDLE_SHARE * (self.work + self.work_to_come + price)

    def in_vain(self, before: "Budget") -> "Budget":
        """With all the work since then counted as idle."""
        return self._replace(idle=before.idle + self.own_work - before.own_work)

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
        hosted = {**self.hosted, move.name: (math.inf, 1, 1)}
        return self.with_overhead(price)._replace(
            compiled={**self.compiled, move.name: names}, hosted=hosted
        )

    def with_overhead(self, work: float) -> "Budget":
        return self.plus(work)._replace(overhead=self.overhead + work)

    def on_host(self, move: TunableMove) -> tuple[float, float, float]:
        return self.hosted.get(move.name, (0, 1, 1))

    def with_host_steps(
        self, move: TunableMove, loss: float, rounds: float, evaluations: float
    ) -> "Budget":
        """The counts are for one step of all chains."""
        entry = self.on_host(move)[0] + loss, rounds, evaluations
        return self.with_overhead(loss)._replace(hosted={**self.hosted, move.name: entry})
