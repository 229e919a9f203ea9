"""What the search knows: the modes that have spheres, and one queue of candidates for more.

A climb's end joins the queue as `NEW`. Unless a known mode accounts for it, its local maximum is
weighed, and is `WAITING` if it matters. The heaviest of those is `LEARNING` until it has a sphere.
"""

import enum
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from stereojax.density.cloud import Cloud
from stereojax.engine.move import Tuning
from stereojax.fitting.fit import Fit
from stereojax.geometry.mixture import log_sum
from stereojax.probe.landscape import LocalMaximum


class Status(enum.StrEnum):
    NEW = enum.auto()
    DOUBTFUL = enum.auto()  # an end that got no sphere, which the checks will weigh again
    WEIGHED = enum.auto()  # a maximum that needs nothing more
    WAITING = enum.auto()
    LEARNING = enum.auto()


class Candidate(NamedTuple):
    status: Status
    point: Any  # of the `Landscape`
    logdensity: float = math.nan  # at a maximum
    maximum: Any = None  # a `LocalMaximum`, while it waits or is learned


class Mode(NamedTuple):
    """One whose sphere has been learned."""

    fit: Fit
    tuning: Tuning
    positions: Any  # the last ones of its chains
    draws: Cloud  # from its last window
    log_mass: float  # by its sphere
    ceiling: float  # of most draws' log density on the sphere
    maximum: Any  # the first mode's is found only once there is another to compare it with


class Tally(NamedTuple):
    num_rounds: int = 0
    num_quiet: int = 0  # the latest rounds, which found no mode
    quiet_climbs: int = 0  # that they had room for
    num_climbs: int = 0
    num_followed: float = 0  # even points whose mode is known, for the least basin that shows
    num_weighed: int = 0
    num_learned: int = 0
    num_relabelled: int = 0  # modes that were left out as copies
    evaluations: int = 0  # of the search itself
    calls: int = 0  # in which it made those
    work: float = 0  # of the search and of the modes, without compilations
    mode_work: float = 0  # of the modes alone


class Search(NamedTuple):
    modes: tuple[Mode, ...] = ()
    queue: tuple[Candidate, ...] = ()
    tally: Tally = Tally()
    sizes: Any = None  # the density's scales, to start from
    log_lost: float = -math.inf  # the mass of maxima that matter, but could not hold their chains
    has_prior: bool = False  # whether that could be drawn from
    are_maxima_modes: bool = False  # whether each that waits can be taken for one
    has_risen: bool = False  # whether the last round found most of the known mass
    has_raised: bool = False  # whether the user's code did, at a far point
    is_over: bool = False

    @property
    def is_several(self) -> bool:
        return self.is_over and len(self.modes) > 1

    @property
    def has_found_another(self) -> bool:
        return len(self.modes) + len(self.waiting) > 1 or self.tally.num_learned > 1

    @property
    def draws(self) -> Any:
        """Some positions from each mode."""
        return np.concatenate([mode.draws.draws for mode in self.modes])

    @property
    def waiting(self) -> list[LocalMaximum]:
        return [each.maximum for each in self.queue if each.status == Status.WAITING]

    @property
    def distinct(self) -> list[LocalMaximum]:
        return [each for each in self.waiting if each.is_distinct]

    @property
    def current(self) -> Any:
        """The `LocalMaximum` whose sphere is being learned, or ``None``."""
        return next((each.maximum for each in self.queue if each.status == Status.LEARNING), None)

    @property
    def maxima(self) -> list[Candidate]:
        """Every one that was weighed, whatever became of it."""
        return [each for each in self.queue if each.status not in (Status.NEW, Status.DOUBTFUL)]

    @property
    def log_masses(self) -> np.ndarray:
        """Of the modes, and then of the maxima that wait."""
        return np.array([x.log_mass for x in self.modes] + [x.log_mass for x in self.waiting])

    @property
    def log_total(self) -> float:
        return log_sum(np.append(self.log_masses, -np.inf))

    @property
    def log_weights(self) -> np.ndarray:
        masses = self.log_masses[: len(self.modes)]
        return masses - log_sum(masses)

    def points(self, status: Status) -> list[Any]:
        return [each.point for each in self.queue if each.status == status]

    def with_points(self, status: Status, points: Iterable[Any]) -> "Search":
        return self._replace(queue=(*self.queue, *(Candidate(status, each) for each in points)))

    def with_maxima(self, status: Status, maxima: Iterable[LocalMaximum]) -> "Search":
        new = (Candidate(status, each.point, each.logdensity, each) for each in maxima)
        return self._replace(queue=(*self.queue, *new))

    def without(self, status: Status) -> "Search":
        return self._replace(queue=tuple(each for each in self.queue if each.status != status))

    def marked(self, status: Status, maxima: Iterable[LocalMaximum]) -> "Search":
        chosen = set(map(id, maxima))

        def mark(each: Candidate) -> Candidate:
            maximum = None if status == Status.WEIGHED else each.maximum  # it holds d² numbers
            return each._replace(status=status, maximum=maximum)

        return self._replace(
            queue=tuple(mark(x) if id(x.maximum) in chosen else x for x in self.queue)
        )

    def counted(self, **more: Any) -> "Search":
        """With these amounts added to the tally."""
        totals = {name: getattr(self.tally, name) + amount for name, amount in more.items()}
        return self._replace(tally=self.tally._replace(**totals))
