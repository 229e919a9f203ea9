"""Find separate modes by a gap among the draws."""

from collections.abc import Iterator

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import Subsample
from stereojax.geometry.field import Field

WIDE = 0.5  # of the draws' range; a chain that is caught in a neck leaves a smaller gap
_CONTRAST = 8


def find_gap(columns: np.ndarray, least: float) -> tuple[int, float, float] | None:
    """A stretch with few draws between two that are many times denser: its column, and its ends.

    ``least`` is a share of the draws' range.
    """
    edges = np.quantile(columns.astype(float), np.linspace(0.01, 0.99, 99), axis=0)
    gaps = np.diff(edges, axis=0)
    left, right = np.minimum.accumulate(gaps), np.minimum.accumulate(gaps[::-1])[::-1]
    contrast = np.nan_to_num(gaps / np.maximum(left, right), posinf=0)
    places, each = contrast.argmax(axis=0), np.arange(columns.shape[1])
    is_gap = contrast[places, each] > _CONTRAST
    is_gap &= gaps[places, each] > least * np.ptp(edges, axis=0)
    if not is_gap.any():
        return None
    column = int(is_gap.argmax())
    return column, edges[places[column], column], edges[places[column] + 1, column]


def modes_of_a_field(seen: Subsample) -> Iterator[Finding]:
    """A field layer can carry chains between modes, so that they agree, yet reach only one neck."""
    if not any(isinstance(layer, Field) for layer in seen.projection.layers):
        return
    names, values = seen.parameters
    # An angle that wraps, or a quantity that saturates, has a gap on the user's scale alone.
    if (gap := find_gap(values, WIDE)) and find_gap(seen.unbounded, WIDE):
        yield Finding(
            Kind.SEPARATE_MODES,
            f"There are separate modes: hardly a draw of {names[gap[0]]} lies between "
            f"{gap[1]:.3g} and {gap[2]:.3g}. The chains may cover only part of each, so "
            "the modes' weights are unknown. Remove a symmetry with a constraint, or sample "
            "each mode by itself.",
        )
