"""What a call of warm-up will do: its moves, its family of projections and its schedule."""

from typing import NamedTuple

import numpy as np

from stereojax import _checks
from stereojax.fitting.family import Family
from stereojax.tuning.moves import BOUNCY, HAMILTONIAN, MULTIPLE_TRY, SLICE, WALK, Candidate

METHODS = ("auto", "sps", "gsps", "sss", "shmc", "smtm", "sbps")
GRADIENT_METHODS = ("shmc", "sbps")
MIN_CHAINS = 16  # the fits pool chains and hold some out, so fewer are topped up

MANY_CHAINS = 128

# Relative lengths of the learning windows. Many short ones come first, because each refit can
# improve the whitening by orders of magnitude.
_WINDOWS = np.array([10, 10, 10, 10, 12, 14, 18, 24, 34, 50, 80, 140])
_SPARE_WINDOWS = 8  # as long as the last, for a fit that is still improving
_SHORTEST_WINDOW = 6
_SHORTEST_TRIAL, _LONGEST_TRIAL = 8, 100
_USUAL_STEPS = {True: 800, False: 5000}  # with HMC to explore, and without
_TRIALS_SHARE, _SETTLING_SHARE = 0.36, 1 / 12  # of all the steps, and of the rest


class Plan(NamedTuple):
    """The static part of a warm-up. Steps are counted for each chain."""

    family: Family
    explorer: Candidate  # gathers the draws of the learning windows
    finalists: tuple[Candidate, ...]  # the last stage picks one of these
    windows: tuple[int, ...]
    num_usual_windows: int  # the rest are spare
    may_stop_early: bool
    settling_steps: int  # tuning on the frozen projection
    trial_steps: int
    usual_steps: int

    @property
    def moves(self) -> tuple[Candidate, ...]:
        """Every move that runs, in the order of first use."""
        prelude = (SLICE,) if self.explorer is HAMILTONIAN else ()
        return tuple(dict.fromkeys((*prelude, self.explorer, *self.finalists)))


def make_plan(
    method: str, family: Family, *, num_warmup: int | None, num_chains: int, has_gradient: bool
) -> Plan:
    finalists: tuple[Candidate, ...] = {
        "auto": (SLICE, HAMILTONIAN if has_gradient else WALK),
        "sps": (WALK,),
        "gsps": (WALK,),
        "sss": (SLICE,),
        "shmc": (HAMILTONIAN,),
        "smtm": (MULTIPLE_TRY,),
        "sbps": (BOUNCY,),
    }[method]
    # A bouncy particle under a bad projection can spend thousands of evaluations on one step.
    hamiltonian = HAMILTONIAN in finalists or BOUNCY in finalists
    is_adaptive = num_warmup is None
    total = (
        _USUAL_STEPS[hamiltonian]
        if num_warmup is None
        else _checks.count("num_warmup", num_warmup, 0)
    )

    # Tuning on a wide sphere takes as long as a trial.
    num_trials = sum(len(move.variants) + move.may_widen for move in finalists)
    trial = min(int(total * _TRIALS_SHARE) // num_trials, _LONGEST_TRIAL) if num_trials > 1 else 0
    trial = trial if trial >= _SHORTEST_TRIAL else 0
    left = total - num_trials * trial
    windows = _windows(left - int(left * _SETTLING_SHARE))
    settling = left - sum(windows)
    if is_adaptive:
        # More chains bring more draws, but each must still have the time to move.
        fewer = (MIN_CHAINS / num_chains) ** 0.5
        windows = tuple(max(round(steps * fewer), windows[0]) for steps in windows)
        trial = trial and max(round(trial * fewer), _SHORTEST_TRIAL)
    return Plan(
        family=family,
        explorer=HAMILTONIAN if hamiltonian else finalists[0],
        finalists=finalists,
        windows=windows + windows[-1:] * _SPARE_WINDOWS * is_adaptive,
        num_usual_windows=len(windows),
        may_stop_early=is_adaptive,
        settling_steps=settling,
        trial_steps=trial,
        usual_steps=sum(windows) + settling + num_trials * trial,
    )


def num_superchains(num_chains: int) -> int:
    """How many distinct starts there are. Many chains share them, for the nested R-hat."""
    return num_chains if num_chains < MANY_CHAINS else max(MIN_CHAINS, num_chains // 16)


def _windows(num_steps: int) -> tuple[int, ...]:
    for count in range(len(_WINDOWS), 0, -1):
        lengths = _WINDOWS[:count] * num_steps // _WINDOWS[:count].sum()
        if lengths[0] >= _SHORTEST_WINDOW:
            return tuple(lengths.tolist())
    return ()
