"""What `sample` returns, and how it is saved and loaded."""

import dataclasses
import html
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stereojax.adaptation.tails import TailReport
from stereojax.geometry.projection import Projection
from stereojax.inference import arviz_export, checkpoint, storage
from stereojax.inference.summary import Summary, summary
from stereojax.inference.trust import find_problems
from stereojax.kernels.base import Info, Kernel, State
from stereojax.kernels.chains import Trace

_NOT_SAVED = ("kernel", "states")  # they hold the user's function and classes


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Draws, and how they were made. Arrays are NumPy's, with leading axes (chain, draw).

    Attributes:
        draws: in the position's structure, or what ``keep`` made of it.
        logdensity: the log density at each draw.
        info: an `Info` for the steps that led to each draw.
        method: the kernel that was used.
        reason: why that kernel and which layers, in words.
        projection: the learned `Projection`.
        tails: a `TailReport`.
        warnings: each reason not to trust the draws; empty when none was found.
        num_warmup_evaluations: what warm-up cost, over all its chains.
        sampling_seconds: the time that this call spent drawing, after warm-up.
        coords: ArviZ's ``coords``, for a model that has them.
        dims: ArviZ's ``dims``, likewise.
        kernel: the tuned kernel; ``None`` after `load`.
        states: the chains' last states, to go on with `run`; ``None`` after `load`.
    """

    draws: Any
    logdensity: np.ndarray
    info: Info
    method: str
    reason: str
    projection: Projection
    tails: TailReport
    warnings: tuple[str, ...]
    num_warmup_evaluations: int
    sampling_seconds: float
    coords: dict[str, Any] | None = None
    dims: dict[str, list[str]] | None = None
    kernel: Kernel | None = None
    states: State | None = None

    def summary(self) -> Summary:
        """Quantiles, R-hat and ESS of every scalar quantity."""
        return summary(self.draws)

    def to_arviz(self) -> Any:
        """The draws and sample stats for ArviZ: a ``DataTree``, or ``InferenceData`` before 1.0."""
        trace = Trace(self.draws, self.logdensity, self.info)
        return arviz_export.to_arviz(trace, self.method, self.coords, self.dims)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` reads. An existing file is replaced whole, or not at all."""
        saved = {name: value for name, value in vars(self).items() if name not in _NOT_SAVED}
        storage.write(Path(path), "result", saved)

    def _lines(self) -> list[str]:
        num_chains, num_draws = self.logdensity.shape
        heading = f"{num_chains} chains of {num_draws} draws. {self.reason}"
        return [heading, str(self.tails), *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in self._lines())
        return paragraphs + self.summary()._repr_html_()


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file from `Result.save`, or the draws so far in a checkpoint folder.

    A pytree class of the user's comes back as a dict of its leaves.
    """
    path = Path(path)
    if not path.is_dir():
        return Result(**storage.read(path, "result"))
    saved = checkpoint.read_state(path)
    if not saved["files"]:
        raise ValueError(f"checkpoint {path} has no draws yet; repeat the call to finish warm-up")
    chunks = [jax.tree.flatten(chunk) for chunk in checkpoint.read_draws(path, saved)]
    leaves = zip(*(leaves for leaves, _ in chunks), strict=True)
    trace = jax.tree.unflatten(chunks[0][1], [np.concatenate(parts, axis=1) for parts in leaves])
    problems = find_problems(trace, saved["about"]["tails"], saved["warmup"].x, None)
    return Result(**vars(trace), **saved["about"], warnings=tuple(problems), sampling_seconds=0.0)
