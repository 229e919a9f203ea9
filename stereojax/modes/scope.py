"""What a stage of the search is given: the density, where to look, and how much to spend."""

from collections.abc import Callable
from typing import Any, NamedTuple

from stereojax.density.target import Ledger
from stereojax.modes.queue import Search
from stereojax.probe.landscape import Landscape

SEARCH_SHARE = 0.05  # of the call's work, while only one mode is known
CALL = 1e6  # the work of the Python round a call of the density
_OWN_WORK = 100  # of L-BFGS on the host, for each number of a score


class Scope(NamedTuple):
    landscape: Landscape
    prior: Callable[[int, int], Any] | None  # (seed, count) -> positions, with NaN where improper
    is_logit: Any  # for each coordinate, whether it is that of a place in an interval
    is_harmless: bool  # the density cannot raise or hang far out
    effort: float  # as ``search=``
    score_price: float  # of an evaluation
    work: float  # of the call so far
    work_to_come: float  # of its draws
    other_evaluations: int  # those in the ledger that were not the search's
    calls: Ledger  # of the landscape's target, with any number of points

    @property
    def has_gradient(self) -> bool:
        return self.landscape.target.score_cost == 1

    @property
    def price(self) -> float:
        """Of an evaluation, with the search's own arithmetic."""
        return self.score_price + self.has_gradient * _OWN_WORK * len(self.is_logit)

    @property
    def allowance(self) -> float:
        """The work that the search may take while one mode is known."""
        return SEARCH_SHARE * self.effort * (self.work + self.work_to_come)

    def can_weigh(self, search: Search) -> bool:
        """A factorisation may be slow, and what is not weighed here is left to the checks."""
        is_alone = len(search.modes) == 1 and not search.waiting
        return not is_alone or search.tally.work - search.tally.mode_work < 1.5 * self.allowance

    def charged(self, search: Search) -> Search:
        """With its tally brought up to the ledger."""
        count = self.landscape.target.ledger.count - self.other_evaluations
        count -= search.tally.evaluations
        calls = self.calls.count - search.tally.calls
        return search.counted(
            evaluations=count, calls=calls, work=count * self.price + calls * CALL
        )
