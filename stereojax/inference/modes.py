"""What a result says of its modes."""

import dataclasses
from typing import Any

import numpy as np

from stereojax.geometry.projection import Projection


@dataclasses.dataclass(frozen=True, eq=False)
class Modes:
    """The modes that were sampled, about the heaviest first. ``len`` gives their number.

    Attributes:
        weights: the share of the draws in each.
        errors: the standard error of each weight.
        locations: the centre of each, in the structure of the draws, along a leading axis.
        projections: the `Projection` of each, as `warp_u` takes them.
        is_complete: false if modes that matter were found and left out, or were still turning up.
        search: how hard it looked, in words.
        least_basin: a mode is likely to be missed if under this share of the searched region leads
            uphill to it. It is 1 if there was no search, and NaN in a file that does not say.
    """

    weights: np.ndarray
    errors: np.ndarray
    locations: Any
    projections: tuple[Projection, ...]
    is_complete: bool
    search: str
    least_basin: float

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in ("weights", "errors", "locations", "search")}
        return "Modes(\n" + "".join(f"    {k}={v!r},\n" for k, v in shown.items()) + ")"
