"""What the search for modes has found so far. A checkpoint stores all of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from stereojax.probe.gaussian import Gaussian
from stereojax.probe.landscape import Summit


class Held(NamedTuple):
    """A mode whose sphere has been learned."""

    fit: Any
    roughness: float
    tuning: Any
    chains: Any  # their last positions
    draws: Any  # a `Cloud` from the last window
    log_mass: float  # by its sphere
    ceiling: float  # of most draws' log density on the sphere
    summit: Summit | None  # found only once there is another to compare it with


@dataclasses.dataclass
class Found:
    held: list[Held] = dataclasses.field(default_factory=list)
    waiting: list[Summit] = dataclasses.field(default_factory=list)  # for a sphere
    current: Summit | None = None  # whose sphere is being learned
    centres: Any = None  # of every summit that was weighed, (n, d)
    logdensity: Any = None  # at those
    ends: Any = None  # of climbs, still to be looked into
    doubtful: Any = None  # ends that got no sphere, for the checks
    sizes: Any = None  # the density's scales, to start from
    num_rounds: int = 0
    num_quiet: int = 0  # the latest rounds, which found no mode
    num_climbs: int = 0
    num_weighed: int = 0
    num_learned: int = 0
    num_relabelled: int = 0  # modes that were left out as copies
    evaluations: int = 0  # of the search itself
    earlier_evaluations: int = 0  # of warm-up in the modes before the current one
    work: float = 0  # of the search and of the modes, without compilations
    mode_work: float = 0  # of the modes alone
    has_prior: bool = False  # whether that could be drawn from
    are_summits_modes: bool = False  # whether each that waits can be taken for one
    has_risen: bool = False  # whether the last round found most of the known mass
    is_over: bool = False

    @property
    def is_several(self) -> bool:
        return self.is_over and len(self.held) > 1

    @property
    def log_masses(self) -> np.ndarray:
        """Of the modes that are held, and then of those that wait."""
        return np.array([x.log_mass for x in self.held] + [x.log_mass for x in self.waiting])

    @property
    def log_weights(self) -> np.ndarray:
        masses = self.log_masses[: len(self.held)]
        return masses - np.logaddexp.reduce(masses)

    def stored(self, stored_fit: Callable[[Any], Any]) -> dict[str, Any]:
        held = [mode._replace(fit=stored_fit(mode.fit)) for mode in self.held]
        return vars(self) | {"held": held, "waiting": list(self.waiting)}

    @classmethod
    def restored(cls, fields: dict[str, Any], restored_mode: Callable[[Held], Held]) -> Self:
        def summit(stored: Any) -> Any:
            return stored and Summit(Gaussian(*stored[0]), *stored[1:])

        held = (Held(*mode[:-1], summit(mode[-1])) for mode in fields["held"])  # type: ignore[call-arg]
        typed = {
            "held": list(map(restored_mode, held)),
            "waiting": list(map(summit, fields["waiting"])),
            "current": summit(fields["current"]),
        }
        return cls(**fields | typed)
