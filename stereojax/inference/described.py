"""A log density, with what an interface knows of the model behind it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from stereojax.checks.finding import Finding
from stereojax.core.position import Position
from stereojax.density.flat import LogDensity


class Described(NamedTuple):
    """The density is of a position on the free scale, which the user never sees."""

    logdensity: LogDensity
    constrain: Callable[[Position], dict[str, Any]] | None = None  # the model's values, by name
    parameters: tuple[str, ...] = ()  # those of the names that are sampled, and not computed
    labels: Mapping[str, str] = {}  # the model's name for each leaf of the position, if another
    logits: tuple[str, ...] = ()  # the leaves that are logits of a place in an interval
    fields: Mapping[str, Any] = {}  # of the `Result`
    keeps_positions: bool = False  # as the draws, in place of the model's values
    report: Callable[[dict[str, Any]], Any] | None = None  # the values -> the draws, if they differ
    # (seed, count) -> stacked positions from the prior, with NaN where that is improper
    prior: Callable[[int, int], Position] | None = None
    is_harmless: bool = False  # its outside code is known not to raise or hang far out
    # Raises what the model's own library would at a position, where a compiled density cannot.
    verify: Callable[[Position], None] | None = None
    # (the draws, the chains' last positions) -> what only the interface can find
    findings: Callable[[Any, Position], list[Finding]] = lambda draws, positions: []

    def __call__(self, position: Position) -> Any:
        return self.logdensity(position)
