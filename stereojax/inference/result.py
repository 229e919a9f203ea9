"""What `sample` returns, and how it is saved and loaded."""

import dataclasses
import html
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stereojax.checks.crossing import weigh_modes
from stereojax.checks.diagnosis import Run, find_problems
from stereojax.checks.finding import Finding, Kind
from stereojax.core.position import Layout
from stereojax.fitting.family import learner_of
from stereojax.geometry.layer import Layer
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DenseScale, LowRankScale
from stereojax.inference import arviz_export, relabelling
from stereojax.inference.modes import Modes
from stereojax.inference.summary import Summary, tabulate
from stereojax.inference.variables import VarNames
from stereojax.kernels.base import Info, Kernel, State
from stereojax.kernels.chains import Trace
from stereojax.probe.tails import TailReport
from stereojax.storage import checkpoint, files
from stereojax.storage.encoding import stored_leaves, with_layers, with_stored_leaves
from stereojax.storage.migrations.pickles import unpickled_fields

_NOT_SAVED = ("kernel", "states")  # they are of the user's function and classes
COMPUTED_GROUPS = "log_likelihood", "posterior_predictive"  # of ArviZ, from the draws
_GROUPS = "observed_data", "constant_data", *COMPUTED_GROUPS
_UNTRUSTED = "Do not trust these draws; print(result) says why."
_RELABELLINGS = (
    "{} modes look like relabellings of one another, as of a mixture's components or a factor's "
    "sign. The draws are right, but a row that depends on the labels mixes all the components. For "
    "each by itself, use result.relabelled().summary()."
)
_SEVERAL = "The rows mix {} separate modes. result.mode says which draws are in each."
_MOST_SHOWN = 6  # weights
_KERNELS = {"sss": "slice sampling", "shmc": "HMC", "sbps": "a bouncy particle"}
_UNCHECKED = Finding(
    Kind.UNCHECKED,
    "The run has not ended, so the checks that need its density are still to come. Repeat the call "
    "to finish it.",
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Draws, and how they were made. Arrays are NumPy's, with leading axes (chain, draw).

    Attributes:
        draws: in the position's structure, or what ``keep`` made of it.
        logdensity: the log density at each draw.
        info: an `Info` for the steps that led to each draw.
        mode: the number of each draw's mode in `modes`; all zero if there is one.
        method: the kernel that was used.
        reason: why that kernel and which layers, in words.
        projection: the learned `Projection`; with several modes, that of the first.
        tails: a `TailReport`.
        warnings: each reason not to trust the draws; empty when none was found.
        num_warmup_evaluations: what warm-up cost, over all its chains.
        sampling_seconds: the time that this call spent drawing, after warm-up.
        coords: ArviZ's ``coords``, for a model that has them.
        dims: ArviZ's ``dims``, likewise.
        observed_data: a model's observed values by name, for ArviZ.
        constant_data: its other data, likewise.
        log_likelihood: that of each observation at each draw, by name, if an interface was asked.
        posterior_predictive: new data for each draw, likewise.
        fitted_projection: the projection before warm-up widened it; ``None`` if it did not.
        kernel: the tuned kernel; ``None`` after `load`.
        states: the chains' last states, to go on with `run`; ``None`` after `load`.
    """

    draws: Any
    logdensity: np.ndarray
    info: Info
    mode: np.ndarray = None  # type: ignore[assignment]
    method: str
    reason: str
    projection: Projection
    tails: TailReport
    warnings: tuple[str, ...]
    num_warmup_evaluations: int
    sampling_seconds: float
    coords: dict[str, Any] | None = None
    dims: dict[str, list[str]] | None = None
    observed_data: dict[str, Any] | None = None
    constant_data: dict[str, Any] | None = None
    log_likelihood: dict[str, Any] | None = None
    posterior_predictive: dict[str, Any] | None = None
    fitted_projection: Projection | None = None
    kernel: Kernel | None = None
    states: State | None = None
    # For `evidence`: whether the draws are whole positions, and what the density leaves out.
    _has_positions: bool | None = None
    _unnormalised: tuple[str, ...] = ()
    _subsample: Any = None  # otherwise some flat positions, with their log densities
    _interface: dict[str, Any] | None = None  # which one made the density from a model, and how
    _axis_order: Sequence[str] = ()  # of the dims for ArviZ, where the draws have another
    _kinds: tuple[Kind, ...] = ()  # of the warnings
    _search: Any = None  # for `modes`
    _warmup: Any = None  # its own findings, and what a later call's ``warm_start`` needs

    def __post_init__(self) -> None:
        if self.mode is None:
            object.__setattr__(self, "mode", np.zeros(np.shape(self.logdensity), np.int32))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(unpickled_fields(fields))

    @property
    def modes(self) -> Modes:
        """How many modes were sampled, where they lie, their weights, and how hard it looked."""
        search, locations = self._search, self._search["locations"]
        if locations is None:
            locations = jax.tree.map(lambda leaf: np.median(leaf, (0, 1))[None], self.draws)
        projections = tuple(search["projections"] or [self.projection])
        weights, errors = weigh_modes(self.mode, len(projections))
        is_complete = search["left_out"] is None
        effort = search["effort"], search["least_basin"]
        return Modes(weights, errors, locations, projections, is_complete, *effort)

    def summary(
        self,
        var_names: VarNames = None,
        *,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Summary:
        """Moments, quantiles, R-hat and ESS of every scalar quantity.

        Args:
            var_names: the variables to show, in this order. ``"~name"`` leaves one out.
            coords: the labels along each named axis, added to the model's own.
            dims: the names of each variable's axes, likewise.
        """
        tail_index = self.tails.index if self._has_positions else None
        notes = [_UNTRUSTED] * bool(self.warnings) + self._mixture_notes()
        return tabulate(self.draws, var_names, *self._labels(coords, dims), tail_index, notes)

    def _labels(self, coords: Any, dims: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {**(self.coords or {}), **(coords or {})}, {**(self.dims or {}), **(dims or {})}

    def relabelled(self) -> "Result":
        """The same result, with the draws of modes that are relabellings carried to one of them.

        Quantities are matched by their marginal laws in each mode. That undoes an exchange of
        components, a change of sign, and a renaming of discrete labels. Any other mode keeps its
        draws.
        """
        if not (maps := relabelling.relabellings(self.draws, self.mode, self.logdensity)):
            return self
        draws = relabelling.relabelled(self.draws, self.mode, maps)
        if not self._has_positions:
            return dataclasses.replace(self, draws=draws)
        # The evidence needs the draws where they were.
        whole = Layout.of(self.draws, leading=2).flatten(self.draws), self.logdensity
        return dataclasses.replace(self, draws=draws, _has_positions=False, _subsample=whole)

    def _mixture_notes(self) -> list[str]:
        maps = relabelling.relabellings(self.draws, self.mode, self.logdensity)
        if count := sum(not each.is_identity for each in maps.values()):
            return [_RELABELLINGS.format(count + 1)]
        count = len(np.unique(self.mode)) - len(maps)
        return [_SEVERAL.format(count)] * (count > 1)

    def to_arviz(
        self,
        *,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        **groups: dict[str, Any],
    ) -> Any:
        """The draws and sample stats for ArviZ: a ``DataTree``, or ``InferenceData`` before 1.0.

        Any warnings are in ``posterior.attrs["warnings"]``, one to a line.

        Args:
            coords: the labels along each named axis, added to the model's own.
            dims: the names of each variable's axes, likewise.
            **groups: more groups, such as ``log_likelihood=``, each a dict of arrays
                (chain, draw, ...).
        """
        is_several = len(self.modes) > 1
        trace = Trace(self.draws, self.logdensity, self.info, self.mode if is_several else None)
        tree = arviz_export.to_arviz(
            trace,
            {"method": self.method, "warnings": "\n".join(self.warnings)},
            *self._labels(coords, dims),
            {name: getattr(self, name) for name in _GROUPS} | groups,
        )
        return arviz_export.in_order(tree, self._axis_order)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` reads. An existing file is replaced whole, or not at all."""
        # Whole positions would undo what ``keep`` saves, but a model's evidence needs them.
        left_out = _NOT_SAVED if self._interface else (*_NOT_SAVED, "_subsample")
        saved = {name: value for name, value in vars(self).items() if name not in left_out}
        files.write(Path(path), "result", saved)

    def _lines(self) -> list[str]:
        size = "{} chains of {} draws".format(*self.logdensity.shape)
        verdict = (
            f"Do not trust these {size}:"
            if self.warnings
            else f"The checks found nothing wrong with these {size}."
        )
        tails = (
            []
            if np.isinf(self.tails.index) or Kind.IMPROPER in self._kinds
            else [
                f"The tails are heavy, of index {self.tails.index:.3g}: no moment of that order or "
                "higher exists."
            ]
        )
        return [
            verdict,
            *(f"- {text}" for text in self.warnings),
            *self._weights(),
            *self._basin(),
            self._learned(),
            *tails,
        ]

    def _weights(self) -> list[str]:
        if not self._search["projections"]:
            return []
        modes = self.modes
        pairs = zip(modes.weights[:_MOST_SHOWN], modes.errors, strict=False)
        listed = ", ".join(f"{weight:.3f} ± {error:.3f}" for weight, error in pairs)
        more = ", ..." * (len(modes) > _MOST_SHOWN)
        return [f"There are {len(modes)} modes, with weights {listed}{more}; see result.modes."]

    def _basin(self) -> list[str]:
        if np.isnan(share := self._search["least_basin"]):
            return []
        if share == 1:
            return ["Any other mode could have been missed; result.modes.search says why."]
        return [
            f"A mode could have been missed if under {100 * share:.2g}% of the region that was "
            "searched leads uphill to it."
        ]

    def _learned(self) -> str:
        kernel = _KERNELS.get(self.method, "random-walk steps")
        if not self._warmup["has_fit"]:
            return f"The draws came from {kernel}; result.reason has the details."
        projection, found = self.projection, ["scales"]
        found += ["correlations"] * isinstance(projection.scale, DenseScale | LowRankScale)
        found += ["tails"] * (projection.radial is not None)
        found += [learner.finds for learner in map(learner_of, projection._sequence) if learner]
        listed = " and ".join(filter(None, [", ".join(found[:-1]), found[-1]]))
        return (
            f"Warm-up learned the parameters' {listed}, and the draws came from {kernel}; "
            "result.reason has the details."
        )

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in self._lines())
        return paragraphs + self.summary()._repr_html_()


def reported(findings: Sequence[Finding]) -> dict[str, Any]:
    """As fields of a `Result`, with each once."""
    kinds = {each.text: each.kind for each in findings}
    return {"warnings": tuple(kinds), "_kinds": tuple(kinds.values())}


def of_warm_up(fields: Mapping[str, Any]) -> list[Finding]:
    """The findings in a result's fields that no further draws can change."""
    return [Finding(*each) for each in fields["_warmup"]["findings"]]


def load(path: str | os.PathLike[str], layers: Sequence[Layer] = ()) -> Result:
    """Read a file from `Result.save`, or the draws so far in a checkpoint folder.

    Files hold no code, so a pytree class of the user's comes back as a dict of its leaves.

    Args:
        path: the file or the folder.
        layers: a `Layer` of each class of your own that the run used. The projection gets a copy
            with the stored numbers. Only the projection's methods need it.
    """
    path = Path(path)
    if not path.is_dir():
        return Result(**with_layers(files.read(path, "result"), layers))
    saved = checkpoint.read_state(path)
    if not saved["files"] and (path / checkpoint.PROVISIONAL).exists():
        return load(path / checkpoint.PROVISIONAL, layers)
    if not saved["files"]:
        raise ValueError(f"checkpoint {path} has no draws yet; repeat the call to finish warm-up")
    stored = list(checkpoint.read_chunks(path, saved))
    chunks = [chunk["trace"] for chunk in stored]
    parts = zip(*map(stored_leaves, chunks), strict=True)
    # The last chunk has the structure in its newest form.
    trace = with_stored_leaves(chunks[-1], [np.concatenate(part, axis=1) for part in parts])
    about = with_layers(saved["about"], layers)
    findings = [*of_warm_up(about), *(Finding(*each) for each in saved["findings"] or ())]
    run = Run(trace, about["tails"], findings=findings, search=about["_search"])
    problems = find_problems(run._replace(is_entered=lambda *edge: list(edge) in saved["entered"]))
    problems += [_UNCHECKED] * (saved["findings"] is None)
    subsamples = [chunk["subsample"] for chunk in stored if chunk["subsample"]]
    if about.get("_interface") and subsamples:
        rows, positions = zip(*subsamples, strict=True)
        values = trace.logdensity[:, np.concatenate(rows)]
        about["_subsample"] = np.concatenate(positions, axis=1), values
    return Result(**vars(trace), **about, **reported(problems), sampling_seconds=0.0)
