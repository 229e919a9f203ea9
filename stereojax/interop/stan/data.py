"""A Stan program's data, as arrays that are checked against its declarations."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stereojax.core import validate
from stereojax.core.extras import require

_UNNESTED = "tuple", "complex"  # types whose JSON is not an array of their own shape


def read(data: Any) -> Mapping[str, Any]:
    """The values by name, from a mapping or from JSON."""
    if data is None or isinstance(data, Mapping):
        return data or {}
    if not isinstance(data, str | os.PathLike):
        raise TypeError(f"data must be a dict or the path of a JSON file, got {data!r}")
    try:
        is_text = str(data).lstrip().startswith("{")
        return dict(json.loads(str(data) if is_text else Path(data).read_bytes()))
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"data is not the path of a JSON file of variables: {error}") from error


def as_array(name: str, value: Any) -> np.ndarray:
    validate.unmasked(f"data[{name!r}]", value)
    try:
        array = np.asarray(value)
        array = np.array(array.tolist()) if array.dtype == object else array
        array = array.astype(float) if array.dtype.kind == "U" else array  # JSON's "Inf" and "NaN"
    except ValueError as error:
        raise ValueError(f"data[{name!r}] must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"data[{name!r}] must be made of real numbers, with none missing. Pass only the values "
            "that were seen, and declare the others as parameters."
        )
    return np.array(array, int if array.dtype == bool else None)


def as_json(declared: Mapping[str, str], given: Mapping[str, Any]) -> dict[str, Any]:
    """The declared variables in JSON's own types. Stan takes one that is left out for empty."""
    values = {name: given.get(name, []) for name in declared}
    for name, kind in declared.items():
        if not kind.startswith(_UNNESTED):
            values[name] = as_array(name, values[name])
    # Stan spells the numbers that are not finite as strings, too, and stanli knows only those.
    return json.loads(require("stanio", "stan").dump_stan_json(values), parse_constant=str)


def check_shape(name: str, kind: str, dims: list[int], value: Any) -> None:
    """``dims`` are by Stan's function of that name, for which a vector is a matrix."""
    if not (kind in ("int", "real") or "matrix" in kind or "cholesky" in kind):
        dims = [*dims[:-2], dims[-1 if kind == "row_vector" else -2]]
    if (shape := np.shape(value)) != tuple(dims) and not (0 in shape and 0 in dims):
        raise ValueError(
            f"data[{name!r}] has the shape {shape}, but the program declares the dimensions "
            f"{tuple(dims)}"
        )
