"""Keep a PyTensor graph's checks, which its JAX form would drop."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from stereojax.core.extras import require

_pymc = require("pymc", "pymc")
_tensor = require("pytensor.tensor", "pymc")
_scalar = require("pytensor.scalar", "pymc")
_graph = require("pytensor.graph", "pymc")
_traversal = require("pytensor.graph.traversal", "pymc")
_subtensor = require("pytensor.tensor.subtensor", "pymc")
_Shared = require("pytensor.compile.sharedvalue", "pymc").SharedVariable
_Scan = require("pytensor.scan.op", "pymc").Scan
_OpFromGraph = require("pytensor.compile.builders", "pymc").OpFromGraph
_Blockwise = require("pytensor.tensor.blockwise", "pymc").Blockwise
_CheckAndRaise = require("pytensor.raise_op", "pymc").CheckAndRaise

Rule = Callable[[Any], Any]  # a node -> what stands for its only output, or None


def with_checks(outputs: Sequence[Any], check_bounds: bool) -> list[Any]:
    """With -inf where a parameter is invalid, as PyMC compiles it. Its JAX backend drops that."""
    rules = _pymc.logprob.utils

    def rule(node: Any) -> Any:
        if not (isinstance(node.op, rules.CheckParameterValue) and node.op.can_be_replaced_by_ninf):
            return None
        value, *conditions = node.inputs
        return _where(conditions, value, -np.inf) if check_bounds else value

    return _rewritten(outputs, rule)


def nan_for_errors(outputs: Sequence[Any]) -> list[Any]:
    """With NaN where an assertion fails or an index is out of range, both of which JAX ignores.

    What only the data decide is left alone, since it fails everywhere or nowhere.
    """
    fixed: set[Any] = set()
    pending: dict[Any, list[Any]] = {}  # the conditions behind each variable that cannot be NaN

    def is_fixed(variable: Any) -> bool:
        return variable in fixed or isinstance(variable, _graph.Constant | _Shared)

    def rule(node: Any) -> Any:
        if type(node.op).__name__ in ("Shape", "Shape_i") or all(map(is_fixed, node.inputs)):
            return fixed.update(node.outputs)
        is_check = isinstance(node.op, _CheckAndRaise)
        conditions = [x for x in node.inputs[1:] if not is_fixed(x)] if is_check else []
        for index, length in _indices(node):
            if not is_fixed(index):
                conditions.append(_tensor.ge(index, -length) & _tensor.lt(index, length))
        conditions = [*dict.fromkeys(chain(conditions, *(pending.get(x, ()) for x in node.inputs)))]
        if conditions and len(node.outputs) == 1 and is_real(node.outputs[0]):
            return _where(conditions, node.inputs[0] if is_check else node.outputs[0], np.nan)
        return pending.update(dict.fromkeys(node.outputs, conditions))

    return _rewritten(outputs, rule)


def _indices(node: Any) -> Iterator[tuple[Any, Any]]:
    """The whole numbers by which a node reads or writes an array, each with its axis's length."""
    if type(node.op).__module__ != _subtensor.__name__:
        return
    given, axis = node.inputs[2 if "Inc" in type(node.op).__name__ else 1 :], 0
    for index in _subtensor.indices_from_subtensor(given, getattr(node.op, "idx_list", None)):
        dtype, is_new_axis = getattr(index, "dtype", ""), getattr(index, "data", 0) is None
        if "int" in dtype:
            yield index, node.inputs[0].shape[axis]
        axis += index.ndim if dtype == "bool" else not is_new_axis


def is_real(variable: Any) -> bool:
    is_dense = type(variable.type) in (_tensor.TensorType, _scalar.ScalarType)
    return is_dense and variable.dtype.startswith("float")


def _where(conditions: Sequence[Any], value: Any, otherwise: float) -> Any:
    is_valid = _tensor.all([_tensor.all(each) for each in conditions])
    chosen = _tensor.switch(is_valid, value, np.array(otherwise, value.dtype))
    is_tensor = isinstance(value.type, _tensor.TensorType)
    return chosen if is_tensor else _tensor.scalar_from_tensor(chosen)


def _rewritten(outputs: Sequence[Any], rule: Rule) -> list[Any]:
    """With the rule applied to every node, those in the graph inside an Op too."""

    def replacements(node: Any) -> Any:
        core = node.op.core_op if isinstance(node.op, _Blockwise) else node.op
        if not isinstance(core, _Scan | _OpFromGraph):
            return None if (output := rule(node)) is None else [output]
        inputs, before = inner_graph(core)
        if (after := _rewritten(before, rule)) == before:
            return None
        if isinstance(node.op, _Scan):
            return scan_like(node, inputs, after)
        opened = _graph.vectorize_graph if core is not node.op else _graph.clone_replace
        return opened(after, dict(zip(inputs, node.inputs, strict=True)))

    return replaced(outputs, replacements)


def replaced(outputs: Sequence[Any], replacements: Callable[[Any], Any]) -> list[Any]:
    """A new graph, which shares every node that has not changed."""
    new: dict[Any, Any] = {}
    for old in list(_traversal.toposort(outputs)):
        inputs = [new.get(each, each) for each in old.inputs]
        node = old if inputs == list(old.inputs) else old.clone_with_new_inputs(inputs)
        if (made := replacements(node) or node.outputs) is not old.outputs:
            pairs = zip(old.outputs, made, strict=True)
            new |= {each: each.type.filter_variable(other) for each, other in pairs}
    return [new.get(each, each) for each in outputs]


def inner_graph(op: Any) -> tuple[list[Any], list[Any]]:
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return list(graph.inputs), list(graph.outputs)


def scan_like(node: Any, inputs: list[Any], outputs: list[Any]) -> list[Any]:
    return _Scan(inputs, outputs, node.op.info, mode=node.op.mode).make_node(*node.inputs).outputs
