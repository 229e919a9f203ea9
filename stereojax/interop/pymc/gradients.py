"""A PyTensor graph as a JAX function, whose gradient is finite wherever PyTensor's is."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.core.extras import require
from stereojax.interop.pymc.rewrites import inner_graph, is_real, replaced, scan_like

require("pymc.sampling.jax", "pymc")  # for the JAX forms of its own Ops
_tensor = require("pytensor.tensor", "pymc")
_scalar = require("pytensor.scalar", "pymc")
_graph = require("pytensor.graph", "pymc")
_traversal = require("pytensor.graph.traversal", "pymc")
_Scan = require("pytensor.scan.op", "pymc").Scan
_jax_funcify = require("pytensor.link.jax.dispatch", "pymc").jax_funcify
_JAX = require("pytensor.compile.mode", "pymc").JAX

_PASSING_ON = _scalar.Add, _scalar.Sub, _scalar.Neg, _scalar.Switch, _scalar.Cast, _scalar.Second
_GATHERING = "Sum", "MakeVector", "Join", "DimShuffle"


def jaxified(inputs: Sequence[Any], outputs: Sequence[Any], is_density: bool) -> Any:
    graph = _optimised(inputs, outputs)
    if is_density:
        graph = _graph.FunctionGraph(graph.inputs, _guarded(graph), clone=False)
    return _jax_funcify(graph)


def _optimised(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    graph = _graph.FunctionGraph(list(inputs), list(outputs), clone=True)
    _JAX.excluding("fusion").optimizer.rewrite(graph)  # which would hide the switches
    return graph


def _descendants(inputs: Sequence[Any], outputs: Sequence[Any]) -> set[Any]:
    found = set(inputs)
    for node in _traversal.toposort(outputs):
        found.update(() if found.isdisjoint(node.inputs) else node.outputs)
    return found


def _guarded(graph: Any, is_chosen: bool = False) -> list[Any]:
    """The outputs, with no NaN in the gradient from a branch that a switch leaves out.

    PyTensor's own gradient has none, since it moves each product inside the switch.
    """
    chosen = set(_traversal.ancestors(graph.outputs if is_chosen else _branches(graph.outputs)))
    varying = _descendants(graph.inputs, graph.outputs)
    nodes = iter(list(_traversal.toposort(graph.outputs)))

    def replacements(node: Any) -> Any:
        old = next(nodes)
        is_at_risk = not chosen.isdisjoint(old.outputs)
        if isinstance(node.op, _Scan):
            steps = _optimised(*inner_graph(node.op))
            outputs = _guarded(steps, is_at_risk)
            return None if outputs == steps.outputs else scan_like(node, steps.inputs, outputs)
        flags = tuple(x in varying and is_real(x) for x in old.inputs)
        if (
            is_at_risk
            and any(flags)
            and not isinstance(_scalar_op(node), (*_PASSING_ON, type(None)))
        ):
            return _Guarded(old, flags).make_node(*node.inputs).outputs
        return None

    return replaced(graph.outputs, replacements)


def _scalar_op(node: Any) -> Any:
    return node.op.scalar_op if isinstance(node.op, _tensor.elemwise.Elemwise) else None


def _branches(outputs: Sequence[Any]) -> list[Any]:
    """Those of every switch, unless it only makes a term of the total impossible."""
    terms, branches = set(outputs), list[Any]()
    for node in reversed(list(_traversal.toposort(outputs))):
        is_term, scalar_op = not terms.isdisjoint(node.outputs), _scalar_op(node)
        if isinstance(scalar_op, _scalar.Switch):
            constants = (each.data for each in node.inputs[1:] if isinstance(each, _graph.Constant))
            is_term &= any(not np.isfinite(each).any() for each in constants)
            branches += [] if is_term else node.inputs[1:]
        if is_term and (isinstance(scalar_op, _PASSING_ON) or type(node.op).__name__ in _GATHERING):
            terms.update(node.inputs)
    return branches


class _Guarded(_graph.Op):  # type: ignore[name-defined]
    """An entrywise operation, whose derivative for the flagged inputs takes 0 times inf for 0."""

    def __init__(self, original: Any, flags: tuple[bool, ...]) -> None:
        self.original, self.flags = original, flags

    def make_node(self, *inputs: Any) -> Any:
        return _graph.Apply(self, inputs, [each.type() for each in self.original.outputs])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        self.original.op.perform(self.original, inputs, outputs)


@_jax_funcify.register(_Guarded)
def _(op: _Guarded, **_: Any) -> Any:
    function = _jax_funcify(op.original.op, node=op.original)

    def guarded(*inputs: Any) -> Any:
        shape = jnp.broadcast_shapes(*map(np.shape, inputs))
        pairs = zip(inputs, op.flags, strict=True)
        return function(*(_no_nan(jnp.broadcast_to(x, shape)) if flag else x for x, flag in pairs))

    return guarded


@jax.custom_vjp
def _no_nan(x: Array) -> Array:
    return x


_no_nan.defvjp(lambda x: (x, None), lambda _, slope: (jnp.where(jnp.isnan(slope), 0, slope),))
