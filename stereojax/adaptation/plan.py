"""What a call of warm-up will do: its moves, its family of projections and its schedule."""

from typing import Any, NamedTuple

import numpy as np

from stereojax.adaptation import settings
from stereojax.adaptation.settings import MIN_CHAINS, MOST_WINDOWS
from stereojax.adaptation.tuning.moves import (
    BOUNCY,
    HAMILTONIAN,
    MULTIPLE_TRY,
    SLICE,
    WALK,
    TunableMove,
)
from stereojax.core import validate
from stereojax.fitting.family import Family

_FINALISTS: dict[str, tuple[TunableMove, ...]] = {
    "auto": (SLICE, HAMILTONIAN),
    "sps": (WALK,),
    "gsps": (WALK,),
    "sss": (SLICE,),
    "shmc": (HAMILTONIAN,),
    "smtm": (MULTIPLE_TRY,),
    "sbps": (BOUNCY,),
}
METHODS, GRADIENT_METHODS = tuple(_FINALISTS), ("shmc", "sbps")
MANY_CHAINS = 128


class Plan(NamedTuple):
    """The static part of a warm-up. Steps are counted for each chain."""

    family: Family
    explorer: TunableMove  # gathers the draws of the windows
    finalists: tuple[TunableMove, ...]  # the kernel is one of these
    windows: tuple[int, ...]
    num_early: int  # of those, in which the chains may not have spread out
    is_adaptive: bool
    settling_steps: int  # tuning on the frozen projection
    trial_steps: int
    usual_steps: int

    @property
    def moves(self) -> tuple[TunableMove, ...]:
        """Every move that may run, in the order of first use."""
        first = (SLICE,) if self.explorer is HAMILTONIAN else ()
        return tuple(dict.fromkeys((*first, self.explorer, *self.finalists)))

    def finalist(self, name: str | None) -> TunableMove:
        return next(move for move in self.finalists if move.name == name)

    def is_over(self, num_windows: Any) -> Any:
        """Whether the windows have reached their bound."""
        return num_windows >= (MOST_WINDOWS if self.is_adaptive else len(self.windows))


def make_plan(
    method: str,
    family: Family,
    *,
    num_warmup: int | None,
    num_chains: int,
    has_gradient: bool,
    is_traced: bool,
) -> Plan:
    finalists = (SLICE, WALK) if method == "auto" and not has_gradient else _FINALISTS[method]
    # A bouncy particle under a bad projection can spend thousands of evaluations on one step.
    explorer = HAMILTONIAN if finalists[-1].uses_gradient else finalists[0]
    total = settings.STEPS_WITH_HMC if explorer is HAMILTONIAN else settings.STEPS_WITHOUT_HMC
    total = total if num_warmup is None else validate.count("num_warmup", num_warmup, 0)

    num_trials = sum(move.num_trials for move in finalists)
    shortest, longest = settings.TRIAL_STEPS
    trial = min(int(total * settings.TRIALS_SHARE) // num_trials, longest)
    trial = trial if num_trials > 1 and trial >= shortest and not is_traced else 0
    left = total - num_trials * trial
    windows = _windows(left - int(left * settings.SETTLING_SHARE))
    settling, num_early = left - sum(windows), 2 * len(windows) // 3
    if is_adaptive := num_warmup is None and family.scale != "none":
        windows, num_early = tuple(windows[index] for index in settings.ADAPTIVE_WINDOWS), 2
    if num_warmup is None:
        # More chains bring more draws, but each must still have the time to move.
        fewer = (MIN_CHAINS / num_chains) ** 0.5
        windows = tuple(max(round(steps * fewer), windows[0]) for steps in windows)
        trial = trial and max(round(trial * fewer), shortest)
    return Plan(
        family, explorer, finalists, windows, num_early, is_adaptive, settling, trial, total
    )


def num_superchains(num_chains: int) -> int:
    """How many distinct starts there are. Many chains share them, for the nested R-hat."""
    return num_chains if num_chains < MANY_CHAINS else max(MIN_CHAINS, num_chains // 16)


def _windows(num_steps: int) -> tuple[int, ...]:
    for count in range(len(settings.WINDOWS), 0, -1):
        lengths = np.array(settings.WINDOWS[:count]) * num_steps // sum(settings.WINDOWS[:count])
        if lengths[0] >= settings.SHORTEST_WINDOW:
            return tuple(lengths.tolist())
    return ()
