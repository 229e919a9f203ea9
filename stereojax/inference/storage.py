"""Trees of arrays in files: one ``.npz`` each, written atomically, with no pickle."""

import collections
import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stereojax._position import leaf_names
from stereojax._pytree import Pytree
from stereojax.adaptation.moves import Tuning
from stereojax.adaptation.refit import Fit
from stereojax.adaptation.stages import Progress
from stereojax.adaptation.tails import TailReport
from stereojax.geometry.marginal import Marginal
from stereojax.geometry.projection import Projection
from stereojax.geometry.radial import Radial
from stereojax.geometry.scale import DenseScale, DiagonalScale, LowRankScale
from stereojax.geometry.switch import SwitchedMarginal, SwitchedScale
from stereojax.kernels.base import Info, State
from stereojax.kernels.chains import Trace

FORMAT_VERSION = 1

# These names, and these classes' field names, are in users' files. Changing one needs a new
# format version and a migration in `read`.
_RECORDS: dict[str, Any] = {
    "dense_scale": DenseScale,
    "diagonal_scale": DiagonalScale,
    "fit": Fit,
    "info": Info,
    "low_rank_scale": LowRankScale,
    "marginal": Marginal,
    "progress": Progress,
    "projection": Projection,
    "radial": Radial,
    "state": State,
    "switched_marginal": SwitchedMarginal,
    "switched_scale": SwitchedScale,
    "tail_report": TailReport,
    "trace": Trace,
    "tuning": Tuning,
}
_RECORD_NAMES = {kind: name for name, kind in _RECORDS.items()}


def write(path: Path, kind: str, tree: Any) -> None:
    """Replace ``path`` whole, or leave it as it was."""
    arrays: dict[str, Any] = {}
    header = {"format": "stereojax", "version": FORMAT_VERSION, "kind": kind}
    header["tree"] = _encode(tree, arrays)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # the rename must reach the disk before any file that relies on it
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: Path, kind: str) -> Any:
    """The tree in a file of this kind. The archive's checksums catch damage."""
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                version, found = header["version"], header["kind"]
                if version == FORMAT_VERSION and found == kind:
                    return _decode(header["tree"], archive)
        except (zipfile.BadZipFile, ArithmeticError, EOFError, LookupError, OSError, RuntimeError,
                TypeError, ValueError) as error:  # fmt: skip
            raise ValueError(f"{path} is damaged, or is not a stereojax file") from error
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade stereojax to read it")
    raise ValueError(f"{path} holds a {found}, not a {kind}")


def _encode(node: Any, arrays: dict[str, Any]) -> Any:
    def fields(mapping: dict[str, Any]) -> dict[str, Any]:
        return {name: _encode(child, arrays) for name, child in mapping.items()}

    if isinstance(node, np.ndarray | np.generic | jax.Array):
        arrays[name := f"array_{len(arrays)}"] = np.asarray(node)
        return {"array": name}
    if node is None or isinstance(node, str | int | float):
        return node
    if name := _RECORD_NAMES.get(type(node), ""):
        children = vars(node) if isinstance(node, Pytree) else node._asdict()
        return {"record": name, "fields": fields(children)}
    if isinstance(node, tuple) and hasattr(node, "_asdict"):
        return {"namedtuple": type(node).__name__, "fields": fields(node._asdict())}
    if isinstance(node, list | tuple):
        kind = "list" if isinstance(node, list) else "tuple"
        return {kind: [_encode(child, arrays) for child in node]}
    if isinstance(node, dict):
        kind = "ordered_dict" if isinstance(node, collections.OrderedDict) else "dict"
        return {kind: [[_encode_key(key), _encode(child, arrays)] for key, child in node.items()]}
    # A class of the user's cannot be rebuilt without running their code, so it becomes a dict.
    leaves = zip(leaf_names(node), jax.tree.leaves(node), strict=True)
    return _encode(collections.OrderedDict(leaves), arrays)


def _encode_key(key: Any) -> Any:
    if isinstance(key, tuple):
        return {"tuple": [_encode_key(part) for part in key]}
    return key if isinstance(key, str | int | float) else str(key)


def _decode(node: Any, arrays: Any) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    for name, mapping in (("dict", dict), ("ordered_dict", collections.OrderedDict)):
        if name in node:
            return mapping(
                (_decode(key, arrays), _decode(item, arrays)) for key, item in node[name]
            )
    if "list" in node:
        return [_decode(child, arrays) for child in node["list"]]
    if "tuple" in node:
        return tuple(_decode(child, arrays) for child in node["tuple"])
    fields = {name: _decode(child, arrays) for name, child in node["fields"].items()}
    if "namedtuple" in node:
        return collections.namedtuple(node["namedtuple"], fields)(**fields)
    kind = _RECORDS[node["record"]]
    if issubclass(kind, Pytree):
        return kind._unchecked(*(fields[field.name] for field in dataclasses.fields(kind)))
    return kind(**fields)
