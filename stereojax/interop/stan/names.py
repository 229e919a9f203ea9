"""Stan's flat vectors, as variables with names and shapes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array

from stereojax.core.position import Layout
from stereojax.core.staging import namespace

_PARTS = {"real": "1", "imag": "2"}  # of a complex number, which become a last axis

Places = dict[str, np.ndarray]  # each variable's columns, in its own shape


def places(names: Iterable[str]) -> Places:
    """From names such as ``beta.2.1``. The parts of a tuple are variables such as ``pair:1``."""
    found: dict[str, dict[tuple[int, ...], int]] = {}
    for column, name in enumerate(filter(None, names)):
        pieces = [piece.split(".") for piece in name.split(":")]
        index = tuple(int(_PARTS.get(i, i)) - 1 for piece in pieces for i in piece[1:])
        found.setdefault(":".join(piece[0] for piece in pieces), {})[index] = column
    return {
        name: np.array([columns[index] for index in sorted(columns)]).reshape(
            [length + 1 for length in max(columns)]
        )
        for name, columns in found.items()
    }


def joined(values: dict[str, Array], places: Places) -> Array:
    """Stan's vector. Without a gather if the order allows it, since this is in every step."""
    names = [name for name in places if name in values]
    row = namespace(values).concatenate([values[name].ravel() for name in names])
    order = np.argsort(np.concatenate([places[name].ravel() for name in names]))
    return row if (np.diff(order) == 1).all() else row[order]


def stans_order(layout: Layout, places: Places) -> Any:
    """For each entry of Stan's vector, its column in a flat position."""
    return joined(layout.unflatten(np.arange(layout.size)), places)


def parted(row: Array, places: Places) -> dict[str, Array]:
    return {name: row[..., columns] for name, columns in places.items()}
