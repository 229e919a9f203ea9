"""A folder from which `sample` resumes.

``state.npz`` says how far the run has come and lists the files of draws. A file of draws is
written before the state that lists it and never changes afterwards, so a kill at any moment
leaves a consistent folder.
"""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.stages import Progress
from stereojax.inference import storage
from stereojax.kernels.base import State
from stereojax.kernels.chains import Trace

_STATE = "state.npz"


def settings_of(problem: Problem, thin: int, kept: Any) -> dict[str, Any]:
    """Whatever decides the draws, by argument name. ``kept`` is what ``keep`` makes of a start."""
    plan, centres = problem.plan, np.asarray(problem.centres)
    names = "\n".join(problem.programs.density.layout.names()).encode()
    given = centres[: problem.num_chains if not problem.disperse else 1]
    return {
        "key": np.asarray(jax.random.key_data(problem.programs.key)).tolist(),
        "key type": str(problem.programs.key.dtype),
        "method": problem.method,
        "num_chains": problem.num_chains,
        "dtype": str(centres.dtype),
        "position": hashlib.sha256(names + given.tobytes()).hexdigest()[:16],
        "initial_positions": not problem.disperse,
        "use_gradient": problem.programs.has_gradient,
        "num_warmup": plan.num_warmup,
        "thin": thin,
        "scale": plan.family.scale,
        "layers": {"radial": plan.family.radial, "marginal": plan.family.marginal},
        "keep": kept,
        "devices (chains after padding)": len(centres),
    }


class Checkpoint:
    """Reads a run's folder, and adds to it. With several hosts, all read and the first writes."""

    def __init__(self, folder: str | os.PathLike[str], problem: Problem, settings: Any) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
        self.folder, self._problem = Path(folder), problem
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self.folder} is a file")
        self.saved: dict[str, Any] = {"settings": settings, "warmup": None, "files": []}
        if (self.folder / _STATE).exists():
            self.saved = storage.read(self.folder / _STATE, "checkpoint")
            self._check_same_run(settings)
        elif any(self.folder.glob("draws-*.npz")):
            raise ValueError(f"checkpoint {self.folder} is damaged: {_STATE} is missing")
        self.folder.mkdir(parents=True, exist_ok=True)

    def _check_same_run(self, settings: dict[str, Any]) -> None:
        def refuse(difference: str) -> ValueError:
            return ValueError(
                f"checkpoint {self.folder} belongs to a run with {difference}. Repeat that call, "
                "or give another folder."
            )

        for name, value in settings.items():
            stored = self.saved["settings"][name]
            if name == "keep" and not _close(stored, value):
                raise refuse("a different keep")
            if name != "keep" and stored != value:
                raise refuse(f"a different {name}: {stored} then, {value} now")
        now = self._problem.programs.evaluate_each(self.saved["warmup"].x)[0]
        if not _close(self.saved["logdensity_check"], now):
            raise refuse("a different logdensity: its values at the stored positions have changed")

    def save_warmup(self, stages_done: int, at: Progress) -> None:
        check = self._problem.programs.evaluate_each(at.x)[0]
        self._commit(stages_done=stages_done, warmup=at, logdensity_check=check)

    def save_draws(self, first: int, trace: Trace, states: State, about: dict[str, Any]) -> None:
        """Add the draws from number ``first`` on; ``about`` is the rest of their result."""
        name = f"draws-{first:09d}.npz"
        self._write(
            name, "chunk", {"first": first, "key": self.saved["settings"]["key"], "trace": trace}
        )
        self._commit(files=[*self.saved["files"], name], states=states, about=about)

    def _commit(self, **changes: Any) -> None:
        self._write(_STATE, "checkpoint", self.saved | changes)
        self.saved |= changes

    def _write(self, name: str, kind: str, tree: Any) -> None:
        if jax.process_index() == 0:
            storage.write(self.folder / name, kind, tree)


def read_state(folder: Path) -> dict[str, Any]:
    if not (folder / _STATE).exists():
        raise ValueError(f"{folder} is not a checkpoint: {_STATE} is missing")
    return storage.read(folder / _STATE, "checkpoint")


def read_draws(folder: Path, saved: dict[str, Any]) -> Iterator[Trace]:
    """The stored chunks, in order."""
    first = 0
    for name in saved["files"]:
        if not (folder / name).exists():
            raise ValueError(f"checkpoint {folder} is damaged: {name} is missing")
        chunk = storage.read(folder / name, "chunk")
        if (chunk["first"], chunk["key"]) != (first, saved["settings"]["key"]):
            raise ValueError(f"checkpoint {folder} is damaged: {name} is from another run")
        first += chunk["trace"].logdensity.shape[1]
        yield chunk["trace"]


def _close(stored: Any, now: Any) -> bool:
    """Equal but for the rounding that another machine might bring."""
    if stored is None or now is None or np.shape(stored) != np.shape(now):
        return stored is now
    tolerance = 64 * np.finfo(np.result_type(now, np.float32)).eps
    return bool(np.allclose(stored, now, rtol=tolerance, atol=16 * tolerance, equal_nan=True))
