"""A folder from which `sample` resumes.

``state.npz`` says how far the run has come and lists the files of draws. A file of draws is
written before the state that lists it and never changes afterwards, so a kill at any moment
leaves a consistent folder. The state's core is in public terms, so any release can go on from it.
Its ``private`` part only lets the same release go on bit for bit.
"""

import contextlib
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.state import WarmupState
from stereojax.checks.finding import Finding
from stereojax.engine.move import Move, Setting
from stereojax.geometry.mixture import Mixture
from stereojax.geometry.projection import Projection
from stereojax.kernels.base import State
from stereojax.kernels.chains import Trace
from stereojax.storage import files, private
from stereojax.storage.encoding import stored_leaves, with_layers
from stereojax.storage.lock import exclusive
from stereojax.storage.migrations.calls import for_resuming

_STATE = "state.npz"
PROVISIONAL = "provisional.npz"
_LISTS = "defaulted", "files", "entered"
_TO_COME = "positions", "logdensity", "visited", "kernel", "about", "states", "findings", "private"
_SAVE_SECONDS = 2.0
_SAVE_SHARE = 0.01  # of the draws so far, which a kill may lose; so files grow as their log


class Fingerprint(Protocol):
    """What tells one run from another."""

    settings: dict[str, Any]
    signatures: dict[str, Any]

    def difference(self, saved: dict[str, Any], last_draws: list[Any] | None) -> str | None: ...


class Checkpoint:
    """Reads a run's folder, and adds to it. With several hosts, all read and the first writes."""

    def __init__(self, folder: Path, problem: Problem, fingerprint: Fingerprint) -> None:
        self.folder, self._problem, self._last_save = folder, problem, time.monotonic()
        self.saved: dict[str, Any] = {name: [] for name in _LISTS} | dict.fromkeys(_TO_COME)
        if (folder / _STATE).exists():
            self.saved = for_resuming(read_state(folder), problem.bounds)
            if difference := fingerprint.difference(self.saved, self._last_draws()):
                raise ValueError(
                    f"checkpoint {folder} belongs to a run with {difference}. Repeat that call, "
                    "or give another folder."
                )
        elif any(folder.glob("draws-*.npz")):
            raise ValueError(f"checkpoint {folder} is damaged: {_STATE} is missing")
        self.saved.setdefault("settings", fingerprint.settings)
        self.saved.setdefault("version", files.FORMAT_VERSION)
        self.saved["signatures"] = fingerprint.signatures

    def _last_draws(self) -> list[Any] | None:
        if not self.saved["files"]:
            return None
        draws = _read_chunk(self.folder, self.saved["files"][-1])["trace"].draws
        return [leaf[:, -1:] for leaf in stored_leaves(draws)]

    def about(self) -> dict[str, Any]:
        """The stored fields of the result, with the user's layers as objects again."""
        return with_layers(self.saved["about"], self._problem.plan.family.own)

    def setting(self) -> Setting:
        """The stored kernel."""
        kernel = self.saved["kernel"]
        move = Move(kernel["name"], tuple(kernel["arguments"].items()))
        return Setting(move, spheres(self.about()), host_steps=kernel["host_steps"])

    def warmup_state(self, problem: Problem) -> WarmupState | None:
        return private.restored(problem, self.saved["private"])

    def save_warmup(self, problem: Problem, state: WarmupState, visited: np.ndarray) -> None:
        x, own = state.chains.x, private.stored(problem, state)
        logdensity = problem.programs.evaluate(x)[0]
        self._commit(positions=x, logdensity=logdensity, visited=visited, private=own)

    def save_kernel(self, setting: Setting, states: State, about: dict[str, Any]) -> None:
        """Mark the end of warm-up; ``about`` is what the result will say of it."""
        arguments = {name: np.asarray(value).item() for name, value in setting.arguments().items()}
        kernel = {"name": setting.move.name, "arguments": arguments}
        self._commit(kernel=kernel | {"host_steps": setting.host_steps}, states=states, about=about)

    def is_due(self, num_saved: int, num_drawn: int) -> bool:
        is_enough = num_drawn - num_saved >= _SAVE_SHARE * num_drawn
        return is_enough and time.monotonic() - self._last_save > _SAVE_SECONDS

    def save_draws(self, first: int, trace: Trace, subsample: Any, states: State) -> None:
        """Add the draws from number ``first`` on."""
        name, key = f"draws-{first:09d}.npz", self.saved["settings"]["key"]
        chunk = {"first": first, "key": key, "trace": trace, "subsample": subsample}
        self._write(name, "chunk", chunk)
        # Ctrl-C may have come between an earlier commit and the caller's note of it.
        self._commit(files=list(dict.fromkeys([*self.saved["files"], name])), states=states)
        (self.folder / PROVISIONAL).unlink(missing_ok=True)

    def save_findings(self, findings: list[Finding], entered: list[list[int]]) -> None:
        """Keep what only the density could show, for `load`."""
        if (findings, entered) != (self.saved["findings"], self.saved["entered"]):
            self._commit(findings=list(map(tuple, findings)), entered=entered)

    def _commit(self, **changes: Any) -> None:
        self._write(_STATE, "checkpoint", self.saved | changes)
        self.saved |= changes
        self._last_save = time.monotonic()

    def _write(self, name: str, kind: str, tree: Any) -> None:
        if jax.process_index() == 0:
            files.write(self.folder / name, kind, tree)


def spheres(about: Mapping[str, Any]) -> Projection | Mixture:
    """What the kernel runs on, from a result's fields."""
    if (search := about["_search"])["projections"] is None:
        return about["projection"]
    return Mixture.of(search["projections"], search["log_weights"])


@contextlib.contextmanager
def opened(folder: Any, problem: Problem, fingerprint: Fingerprint) -> Iterator[Checkpoint]:
    """The checkpoint in ``folder``, which no other job can open meanwhile."""
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
    if (path := Path(folder)).exists() and not path.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {path} is a file")
    path.mkdir(parents=True, exist_ok=True)
    with exclusive(path):
        yield Checkpoint(path, problem, fingerprint)


def read_state(folder: Path) -> dict[str, Any]:
    if not (folder / _STATE).exists():
        raise ValueError(f"{folder} is not a checkpoint: {_STATE} is missing")
    return files.read(folder / _STATE, "checkpoint")


def stored_fields(folder: Any) -> dict[str, Any]:
    """Those of the result that a checkpoint has so far, if there is one."""
    if not (isinstance(folder, str | os.PathLike) and (Path(folder) / _STATE).is_file()):
        return {}
    return read_state(Path(folder))["about"] or {}


def _read_chunk(folder: Path, name: str) -> dict[str, Any]:
    if not (folder / name).exists():
        raise ValueError(f"checkpoint {folder} is damaged: {name} is missing")
    return files.read(folder / name, "chunk")


def read_chunks(folder: Path, saved: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The stored chunks, in order."""
    first = 0
    for name in saved["files"]:
        chunk = _read_chunk(folder, name)
        if (chunk["first"], chunk["key"]) != (first, saved["settings"]["key"]):
            raise ValueError(f"checkpoint {folder} is damaged: {name} is from another run")
        first += chunk["trace"].logdensity.shape[1]
        yield chunk
