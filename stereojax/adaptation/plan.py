"""What a call of warm-up will do: its moves, its family of projections and its schedule."""

from typing import NamedTuple

import numpy as np

from stereojax import _checks
from stereojax.adaptation.moves import BOUNCY, HAMILTONIAN, MULTIPLE_TRY, SLICE, WALK, Move
from stereojax.adaptation.refit import Family

METHODS = ("auto", "sps", "gsps", "sss", "shmc", "smtm", "sbps")
GRADIENT_METHODS = ("shmc", "sbps")
SCALES = ("auto", "scalar", "diagonal", "low_rank", "dense")
LAYERS = ("affine", "radial", "marginal")

# Relative lengths of the learning windows. Many short ones come first, because each refit can
# improve the whitening by orders of magnitude.
_WINDOWS = np.array([10, 10, 10, 10, 12, 14, 18, 24, 34, 50, 80, 140])
_SHORTEST_WINDOW = 6
_SHORTEST_TRIAL = 8


class Plan(NamedTuple):
    """The static part of a warm-up. Steps are counted for each chain."""

    num_warmup: int
    family: Family
    explorer: Move  # gathers the draws of the learning windows
    finalists: tuple[Move, ...]  # the last stage picks one of these
    windows: tuple[int, ...]
    settling_steps: int  # tuning on the frozen projection
    trial_steps: int
    workload: float  # what the trials charge for an evaluation; see `workload`

    @property
    def moves(self) -> tuple[Move, ...]:
        """Every move that runs, in the order of first use."""
        prelude = (SLICE,) if self.explorer is HAMILTONIAN else ()
        return tuple(dict.fromkeys((*prelude, self.explorer, *self.finalists)))


def make_plan(
    method: str,
    num_warmup: int | None,
    has_gradient: bool,
    workload: float,
    scale: str | None,
    layers: tuple[str, ...] | None,
) -> Plan:
    finalists: tuple[Move, ...] = {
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
    explorer = HAMILTONIAN if hamiltonian else finalists[0]
    if num_warmup is None:
        num_warmup = 800 if hamiltonian else 5000
    num_warmup = _checks.count("num_warmup", num_warmup, 0)

    # Tuning on a wide sphere takes as long as a trial.
    num_trials = sum(move.num_trials + bool(move.wide_variants) for move in finalists)
    trial_steps = min(num_warmup * 36 // 100 // num_trials, 100) if num_trials > 1 else 0
    trial_steps = trial_steps if trial_steps >= _SHORTEST_TRIAL else 0
    left = num_warmup - num_trials * trial_steps
    windows = _windows(left - left // 12)
    family = _family(method, scale, layers)
    settling = left - sum(windows)
    return Plan(num_warmup, family, explorer, finalists, windows, settling, trial_steps, workload)


def _windows(num_steps: int) -> tuple[int, ...]:
    for count in range(len(_WINDOWS), 0, -1):
        lengths = _WINDOWS[:count] * num_steps // _WINDOWS[:count].sum()
        if lengths[0] >= _SHORTEST_WINDOW:
            return tuple(lengths.tolist())
    return ()


def _family(method: str, scale: str | None, layers: tuple[str, ...] | None) -> Family:
    if scale is None:
        scale = "scalar" if method == "sps" else "auto"
    _checks.one_of("scale", scale, SCALES)
    if layers is None:
        layers = ("affine",) if method in ("sps", "gsps") else LAYERS
    if not isinstance(layers, tuple | list | set):
        raise TypeError(f"layers must be a tuple such as {LAYERS}, got {layers!r}")
    for layer in layers:
        _checks.one_of("each of layers", layer, LAYERS)
    if layers and "affine" not in layers:
        raise ValueError("layers must include 'affine', which the other layers build on")
    return Family(scale if layers else "none", "radial" in layers, "marginal" in layers)
