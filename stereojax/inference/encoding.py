"""Trees of arrays as JSON beside a table of arrays. Decoding runs nobody's code."""

import collections
import dataclasses
import enum
import sys
from typing import Any

import jax
import jax.numpy as jnp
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

# These names, and these classes' field names, are in users' files. Changing one needs a new
# format version and a migration.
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
_MAPPINGS = {dict: "dict", collections.defaultdict: "dict", collections.OrderedDict: "ordered_dict"}


def encode(node: Any, arrays: dict[str, Any]) -> Any:
    """``node`` in JSON's types. Its arrays are added to ``arrays``."""

    def fields(mapping: dict[str, Any]) -> dict[str, Any]:
        return {name: encode(child, arrays) for name, child in mapping.items()}

    if isinstance(node, np.ndarray | np.generic | jax.Array):
        return _encode_array(node, arrays)
    if node is None or isinstance(node, str | int | float):
        return node
    if name := _RECORD_NAMES.get(type(node), ""):
        children = vars(node) if isinstance(node, Pytree) else node._asdict()
        return {"record": name, "fields": fields(children)}
    if isinstance(node, tuple) and hasattr(node, "_asdict"):
        return {"namedtuple": type(node).__name__, "fields": fields(node._asdict())}
    if type(node) in (list, tuple):
        return {type(node).__name__: [encode(child, arrays) for child in node]}
    if kind := _MAPPINGS.get(type(node)):
        return {kind: [[_encode_key(k, arrays), encode(v, arrays)] for k, v in node.items()]}
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(node)) and jax.tree.leaves(node):
        raise TypeError(f"{node!r} cannot be stored; use arrays, numbers or strings")
    # A class of the user's cannot be rebuilt without running their code, so it becomes a dict.
    leaves = zip(leaf_names(node), jax.tree.leaves(node), strict=True)
    return encode(collections.OrderedDict(leaves), arrays)


def _encode_array(node: Any, arrays: dict[str, Any]) -> dict[str, Any]:
    if jax.dtypes.issubdtype(node.dtype, jax.dtypes.extended) or node.dtype.hasobject:
        raise TypeError(f"an array of {node.dtype} cannot be stored")
    array, name = np.asarray(node), f"array_{len(arrays)}"
    if array.dtype.isbuiltin != 2:
        arrays[name] = array
        return {"array": name}
    # NumPy's files cannot name JAX's own dtypes, such as bfloat16.
    arrays[name] = array.view(f"u{array.itemsize}")
    return {"array": name, "dtype": array.dtype.name}


def _encode_key(key: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(key, enum.Enum):
        kind = type(key)
        members = [[member.name, _encode_key(member.value, arrays)] for member in kind]
        base = next((b.__name__ for b in (int, str) if isinstance(key, b)), None)
        where = {"module": kind.__module__, "class": kind.__qualname__, "base": base}
        return {"enum": key.name, "members": members, **where}
    if isinstance(key, np.generic):
        return {"scalar": _encode_array(key, arrays)}
    if isinstance(key, bytes):
        return {"bytes": key.hex()}
    if isinstance(key, tuple):
        return {"tuple": [_encode_key(part, arrays) for part in key]}
    if key is None or isinstance(key, str | int | float):
        return key
    raise TypeError(
        f"the dict key {key!r} cannot be stored; use strings, numbers, enums or tuples of them"
    )


def decode(node: Any, arrays: Any) -> Any:
    """The tree that `encode` was given."""
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = arrays[node["array"]]
        if array.dtype == "V2":  # version 1 left out the name of the only such dtype
            return array.view(jnp.bfloat16)
        return array.view(jnp.dtype(node["dtype"])) if "dtype" in node else array
    if "scalar" in node:
        return decode(node["scalar"], arrays)[()]
    if "bytes" in node:
        return bytes.fromhex(node["bytes"])
    if "enum" in node:
        return _decode_member(node, arrays)
    if items := node.keys() & {"dict", "ordered_dict"}:
        pairs = [(decode(k, arrays), decode(v, arrays)) for k, v in node[min(items)]]
        return dict(pairs) if "dict" in node and _sort(pairs) else collections.OrderedDict(pairs)
    if "list" in node:
        return [decode(child, arrays) for child in node["list"]]
    if "tuple" in node:
        return tuple(decode(child, arrays) for child in node["tuple"])
    fields = {name: decode(child, arrays) for name, child in node["fields"].items()}
    if "namedtuple" in node:
        return collections.namedtuple(node["namedtuple"], fields, rename=True)(*fields.values())
    kind = _RECORDS[node["record"]]
    if issubclass(kind, Pytree):
        return kind._unchecked(*(fields[field.name] for field in dataclasses.fields(kind)))
    return kind(**fields)


def _sort(pairs: list[tuple[Any, Any]]) -> bool:
    """Whether the keys can be sorted, as JAX asks of a plain dict. A stand-in enum's cannot."""
    try:
        sorted(key for key, _ in pairs)
    except TypeError:
        return False
    return True


_STAND_INS: dict[str, Any] = {}


def _decode_member(node: dict[str, Any], arrays: Any) -> enum.Enum:
    """The user's own member if its class is already imported, and otherwise a stand-in."""
    kind: Any = sys.modules.get(node["module"])
    for part in node["class"].split("."):
        kind = getattr(kind, "__dict__", {}).get(part)
    if not isinstance(kind, enum.EnumType) or node["enum"] not in kind.__members__:
        members = [(name, decode(value, arrays)) for name, value in node["members"]]
        base: Any = {"int": enum.IntEnum, "str": enum.StrEnum, None: enum.Enum}[node["base"]]
        # One class for all of a dict's keys, and for every file that holds it.
        label = repr((node["module"], node["class"], members))
        kind = _STAND_INS.setdefault(label, base(node["class"].rpartition(".")[2], members))
    return kind[node["enum"]]


def stored_leaves(tree: Any) -> list[Any]:
    """A decoded tree's leaves in the order of the file, however its keys sort now."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
    return [
        leaf
        for node in nodes
        for leaf in (stored_leaves(list(node.values())) if isinstance(node, dict) else [node])
    ]
