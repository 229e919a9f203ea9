"""Newton's step toward a maximum, which also fits a Gaussian to the curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stereojax.core.threads import by_rows


class NewtonStep(NamedTuple):
    axes: Any  # (k, d), of the new Gaussian
    widths: Any  # of those, in the old axes' lengths
    move: Any  # (k,), along the new axes

    def offsets(self, reach: float, shares: Any) -> tuple[Any, Any]:
        """For a line search: these shares of the move, or of ``reach``; and their lengths."""
        length = np.linalg.norm(self.move) + 1e-300
        lengths = min(length, reach) * np.asarray(shares)
        return np.outer(lengths, self.move / length @ self.axes), lengths


def newton_step(
    slope: Any, precision: Any, axes: Any, widths_of: Callable[[Any], Any]
) -> NewtonStep:
    """The slope and minus the Hessian are along ``axes``.

    ``widths_of`` takes that matrix's eigenvalues to positive widths, as far as they can be trusted.
    """
    try:
        precisions, turn = np.linalg.eigh(precision)
    except np.linalg.LinAlgError:  # deep in a neck the entries span hundreds of orders
        precisions, turn = np.nan_to_num(precision.diagonal()), np.eye(len(precision))
    widths = widths_of(precisions)
    move = slope @ turn / np.maximum(precisions, widths**-2) / widths
    return NewtonStep(by_rows(lambda rows: rows @ axes, (turn * widths).T), widths, move)
