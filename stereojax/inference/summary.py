"""A table of quantiles and convergence diagnostics."""

import dataclasses
import html
from typing import Any

import numpy as np

from stereojax.checks.convergence import as_columns, convergence

_MAX_SHOWN_ROWS = 40
_QUANTILES = {"q5": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_FORMATS = {"r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """One row for each scalar quantity. ``summary["r_hat"]`` is a column, as an array.

    There is no mean or standard deviation, which heavy tails may not have.
    ``pandas.DataFrame(summary.columns, index=summary.names)`` makes a data frame.

    Attributes:
        names: the rows, such as ``beta[2]``.
        columns: ``q5``, ``q25``, ``median``, ``q75``, ``q95``, the rank-normalised split
            ``r_hat``, ``ess_bulk`` and ``ess_tail``.
    """

    names: list[str]
    columns: dict[str, np.ndarray]

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def _cells(self) -> tuple[list[list[str]], str]:
        rows = [["", *self.columns]]
        for index, name in enumerate(self.names[:_MAX_SHOWN_ROWS]):
            cells = (format(v[index], _FORMATS.get(c, ".4g")) for c, v in self.columns.items())
            rows.append([name, *cells])
        if len(self.names) <= _MAX_SHOWN_ROWS:
            return rows, ""
        least_ess = np.minimum(self["ess_bulk"], self["ess_tail"]).min()
        return rows, (
            f"... and {len(self.names) - _MAX_SHOWN_ROWS} more rows. Over all of them the largest "
            f"r_hat is {self['r_hat'].max():.3f} and the least ESS is {least_ess:.0f}."
        )

    def __repr__(self) -> str:
        rows, footer = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        return "\n".join([*lines, footer]).rstrip()

    def _repr_html_(self) -> str:
        (header, *rows), footer = self._cells()
        lines = ["<tr>" + "".join(f"<th>{cell}</th>" for cell in header) + "</tr>"]
        for name, *cells in rows:
            values = "".join(f"<td>{cell}</td>" for cell in cells)
            lines.append(f"<tr><th>{html.escape(name)}</th>{values}</tr>")
        return f"<table>{''.join(lines)}</table>" + (f"<p>{footer}</p>" if footer else "")


def summary(draws: Any) -> Summary:
    """The `Summary` of any pytree of draws with leading axes (chain, draw), such as `run`'s."""
    names, values = as_columns(draws)
    values = values if values.dtype.kind == "f" else values.astype(float)
    quantiles = np.quantile(values, list(_QUANTILES.values()), axis=(0, 1))
    return Summary(names, dict(zip(_QUANTILES, quantiles, strict=True)) | convergence(values))
