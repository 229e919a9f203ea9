"""Trees of arrays as JSON beside a table of arrays. Decoding runs nobody's code."""

import collections
import dataclasses
import datetime
import enum
import re
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stereojax.core.position import leaf_names
from stereojax.fitting import family  # noqa: F401, defines every learned layer
from stereojax.geometry import bounds  # noqa: F401
from stereojax.geometry.constraint import Constraint
from stereojax.geometry.layer import ArrayLayer, Layer, Unloaded
from stereojax.geometry.links import Links
from stereojax.geometry.projection import Projection
from stereojax.geometry.radial import Radial
from stereojax.geometry.scale import DenseScale, DiagonalScale, LowRankScale
from stereojax.geometry.skews import Skews
from stereojax.geometry.triangular import Triangular
from stereojax.kernels.base import Info, State
from stereojax.kernels.chains import Trace
from stereojax.probe.tails import TailReport

# These classes' names, in snake case, and their fields' names are in users' files. Changing one
# needs a new format version and a migration.
_STORED = (
    Constraint,
    DenseScale,
    DiagonalScale,
    Info,
    Links,
    LowRankScale,
    Projection,
    Radial,
    Skews,
    State,
    TailReport,
    Trace,
    Triangular,
)
_MAPPINGS = {dict: "dict", collections.defaultdict: "dict", collections.OrderedDict: "ordered_dict"}


def _records() -> tuple[Any, ...]:
    return *_STORED, *ArrayLayer.__subclasses__()


def _record_name(kind: type) -> str:
    return re.sub(r"(?<=.)(?=[A-Z])", "_", kind.__name__).lower()


def encode(node: Any, arrays: dict[str, Any]) -> Any:
    """``node`` in JSON's types. Its arrays are added to ``arrays``."""

    def fields(mapping: dict[str, Any]) -> dict[str, Any]:
        return {name: encode(child, arrays) for name, child in mapping.items()}

    if isinstance(node, np.ndarray) and node.dtype == object and node.ndim == 1:
        return {"labels": list(map(_encode_label, node))}
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        return _encode_array(node, arrays)
    if node is None or isinstance(node, str | int | float):
        return node
    if type(node) in _records():
        return {"record": _record_name(type(node)), "fields": fields(vars(node))}
    if isinstance(node, Layer):
        return encode(Unloaded(jax.tree.leaves(node), type(node).__name__), arrays)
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


def _encode_label(label: Any) -> Any:
    """One along an axis, for ArviZ. A kind that JSON cannot stand for becomes text."""
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    return label if label is None or type(label) in (int, float, bool) else str(label)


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
        return array.view(jnp.dtype(node["dtype"])) if "dtype" in node else array
    if "labels" in node:
        return np.array([decode(label, arrays) for label in node["labels"]], object)
    if kinds := node.keys() & {"date", "datetime"}:
        return getattr(datetime, min(kinds)).fromisoformat(node[min(kinds)])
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
    kind = next((each for each in _records() if _record_name(each) == node["record"]), None)
    if kind is None:  # its fields are for a migration to read
        return fields
    # A field that is newer than the file has a default.
    defaults = {
        f.name: f.default for f in dataclasses.fields(kind) if f.default is not dataclasses.MISSING
    }
    return kind._unchecked(*((defaults | fields)[field.name] for field in dataclasses.fields(kind)))


def with_layers(fields: dict[str, Any], given: Sequence[Layer]) -> dict[str, Any]:
    """A result's fields, with the stored numbers of the user's layers in the ``given`` ones."""

    def filled(layer: Layer, unused: list[Layer]) -> Layer:
        if not isinstance(layer, Unloaded):
            return layer
        index = next((i for i, x in enumerate(unused) if type(x).__name__ == layer.name), None)
        if index is None:
            return layer
        structure: Any = jax.tree.structure(unused.pop(index))
        if structure.num_leaves != len(layer.leaves):
            raise ValueError(f"layers has a {layer.name} with other fields than the stored one")
        return structure.unflatten(layer.leaves)

    def restored(value: Any) -> Any:
        if not isinstance(value, Projection):
            return value
        unused = list(given)
        return value.replace(layers=tuple(filled(layer, unused) for layer in value.layers))

    if (search := fields.get("_search")) and search["projections"]:
        projections = list(map(restored, search["projections"]))
        fields = fields | {"_search": search | {"projections": projections}}
    return {name: restored(value) for name, value in fields.items()}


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


def _in_file_order(tree: Any) -> Any:
    def ordered(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        return collections.OrderedDict((key, _in_file_order(child)) for key, child in node.items())

    return jax.tree.map(ordered, tree, is_leaf=lambda node: isinstance(node, dict))


def stored_leaves(tree: Any) -> list[Any]:
    """A decoded tree's leaves in the order of the file, however its keys sort now."""
    return jax.tree.leaves(_in_file_order(tree))


def with_stored_leaves(tree: Any, leaves: list[Any]) -> Any:
    """A decoded tree with other leaves, given in the order of the file."""
    places = {id(leaf): place for place, leaf in enumerate(stored_leaves(tree))}
    return jax.tree.map(lambda leaf: leaves[places[id(leaf)]], tree)
