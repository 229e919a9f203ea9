"""What a stage of the search is given: the density, where to look, and how much to spend."""

from collections.abc import Callable
from typing import Any, NamedTuple

from stereojax.modes.queue import Search
from stereojax.probe.landscape import Landscape


class Scope(NamedTuple):
    landscape: Landscape
    prior: Callable[[int, int], Any] | None  # (seed, count) -> positions, with NaN where improper
    is_logit: Any  # for each coordinate, whether it is that of a place in an interval
    is_harmless: bool  # the density cannot raise or hang far out
    effort: float  # as ``search=``
    price: float  # of an evaluation in a climb
    work: float  # of the call so far
    work_to_come: float  # of its draws
    other_evaluations: int  # those in the ledger that were not the search's

    @property
    def has_gradient(self) -> bool:
        return self.landscape.target.score_cost == 1

    def charged(self, search: Search) -> Search:
        """With its tally brought up to the ledger."""
        count = self.landscape.target.ledger.count - self.other_evaluations
        count -= search.tally.evaluations
        return search.counted(evaluations=count, work=count * self.price)
