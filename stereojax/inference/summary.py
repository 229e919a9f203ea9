"""A table of moments, quantiles and convergence diagnostics."""

import dataclasses
import html
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from stereojax.checks.convergence import as_columns, convergence
from stereojax.core.extras import require
from stereojax.core.position import leaf_names
from stereojax.inference import moments
from stereojax.inference.variables import VarNames, chosen

_MAX_SHOWN_ROWS = 40
_BLOCK = 256  # rows that are computed at once
_QUANTILES = {"q5": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_FORMATS = {"mcse_mean": ".2g", "mcse_sd": ".2g", "r_hat": ".3f", "ess_bulk": ".0f"}
_FORMATS["ess_tail"] = _FORMATS["ess_bulk"]
_HEAVY = (
    "A mean, sd or error is left out where the tails are too heavy for it to exist, or for these "
    "draws to estimate it. Report the quantiles there."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """One row for each scalar quantity. ``summary["r_hat"]`` is a column, as an array.

    Attributes:
        names: the rows, such as ``beta[2]``, or ``theta[Choate]`` where the model has labels.
        columns: ``mean`` and ``sd``; their Monte Carlo errors ``mcse_mean`` and ``mcse_sd``;
            ``q5``, ``q25``, ``median``, ``q75`` and ``q95``; the rank-normalised split ``r_hat``;
            ``ess_bulk`` and ``ess_tail``. A moment that the tails rule out is NaN.
        notes: what a reader of the table must know, which is printed under it.
    """

    names: list[str]
    columns: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def to_pandas(self) -> Any:
        """All the rows as a ``DataFrame``, with the notes in its ``attrs``."""
        frame = require("pandas", "arviz").DataFrame(self.columns, index=self.names)
        frame.attrs["notes"] = list(self.notes)
        return frame

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        rows = [["", *self.columns]]
        for index, name in enumerate(self.names[:_MAX_SHOWN_ROWS]):
            rows.append([name, *(_cell(c, values[index]) for c, values in self.columns.items())])
        if len(self.names) <= _MAX_SHOWN_ROWS:
            return rows, list(self.notes)
        least_ess = np.fmin.reduce(np.fmin(self["ess_bulk"], self["ess_tail"]))
        rest = (
            f"... and {len(self.names) - _MAX_SHOWN_ROWS} more rows, which var_names= or "
            "to_pandas() shows. Over all of them the largest r_hat is "
            f"{np.fmax.reduce(self['r_hat']):.3f} and the least ESS is {least_ess:.0f}."
        )
        return rows, [rest, *self.notes]

    def __repr__(self) -> str:
        rows, footer = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        return "\n".join([*lines, *footer])

    def _repr_html_(self) -> str:
        (header, *rows), footer = self._cells()
        lines = ["<tr>" + "".join(f"<th>{cell}</th>" for cell in header) + "</tr>"]
        for name, *cells in rows:
            values = "".join(f"<td>{cell}</td>" for cell in cells)
            lines.append(f"<tr><th>{html.escape(name)}</th>{values}</tr>")
        notes = "".join(f"<p>{html.escape(line)}</p>" for line in footer)
        return f"<table>{''.join(lines)}</table>{notes}"


def _cell(column: str, value: float) -> str:
    return "-" if np.isnan(value) else format(value, _FORMATS.get(column, ".4g"))


def summary(draws: Any, var_names: VarNames = None) -> Summary:
    """The `Summary` of any pytree of draws with leading axes (chain, draw), such as `run`'s."""
    return tabulate(draws, var_names, {}, {}, None, ())


def tabulate(
    draws: Any,
    var_names: VarNames,
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
    tail_index: float | None,
    notes: Sequence[str],
) -> Summary:
    leaves = dict(zip(leaf_names(draws), jax.tree.leaves(draws), strict=True))
    variables = chosen(leaves, var_names)
    values = as_columns([leaves[name] for name in variables])[1]
    values = values if values.dtype.kind == "f" else values.astype(float)
    blocks = [
        _figures(values[..., first : first + _BLOCK], tail_index)
        for first in range(0, values.shape[2], _BLOCK)
    ]
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    is_heavy = np.isnan(columns["mcse_sd"]) & np.isfinite(columns["ess_bulk"])
    names = [row for name in variables for row in _rows(name, leaves[name].shape[2:], coords, dims)]
    return Summary(names, columns, (*notes, *[_HEAVY] * bool(is_heavy.any())))


@np.errstate(all="ignore")
def _figures(values: np.ndarray, tail_index: float | None) -> dict[str, np.ndarray]:
    quantiles = np.quantile(values, list(_QUANTILES.values()), axis=(0, 1))
    found = moments.moments(values, tail_index)
    return found | dict(zip(_QUANTILES, quantiles, strict=True)) | convergence(values)


def _rows(
    name: str, shape: tuple[int, ...], coords: Mapping[str, Any], dims: Mapping[str, Any]
) -> list[str]:
    axes = [dims[name]] if isinstance(dims.get(name), str) else list(dims.get(name, ()))
    labels: list[Any] = [range(length) for length in shape]
    for axis, dim in enumerate(axes[: len(shape)]):
        if len(own := np.asarray(coords.get(dim, ()))) == shape[axis]:
            labels[axis] = np.datetime_as_string(own, "auto") if own.dtype.kind == "M" else own
    return [
        f"{name}[{', '.join(str(each[i]) for each, i in zip(labels, index, strict=True))}]"
        if index
        else name
        for index in np.ndindex(*shape)
    ]
