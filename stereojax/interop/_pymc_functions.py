"""A PyMC model's graphs as functions that JAX can call, which are built once for each model."""

import contextlib
import pickle
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stereojax._extras import require
from stereojax._position import Layout
from stereojax.interop._host import density_on_host, on_host

_pymc = require("pymc", "pymc")
_pymc_jax = require("pymc.sampling.jax", "pymc")
_pytensor = require("pytensor", "pymc")
_graph = require("pytensor.graph", "pymc")
_traversal = require("pytensor.graph.traversal", "pymc")
_rewriting = require("pytensor.graph.rewriting.basic", "pymc")
_Scan = require("pytensor.scan.op", "pymc").Scan
_Shared = require("pytensor.compile.sharedvalue", "pymc").SharedVariable
_RandomType = require("pytensor.tensor.random.type", "pymc").RandomType

T = TypeVar("T")
Function = Callable[[Sequence[Any]], list[Any]]  # the inputs' values -> the outputs'

_BUILT: weakref.WeakKeyDictionary[Any, tuple[Any, dict[Any, Any]]] = weakref.WeakKeyDictionary()


def remembered(model: Any, name: Hashable, build: Callable[[], T]) -> T:
    """``build()``, which is kept for as long as the model has the same variables."""
    state = (
        *map(tuple, (model.basic_RVs, model.potentials, model.deterministics)),
        *(tuple(each.items()) for each in (model.rvs_to_values, model.rvs_to_transforms)),
        tuple(map(id, model.rvs_to_initial_values.values())),
        model.check_bounds,
    )
    if model not in _BUILT or _BUILT[model][0] != state:
        _BUILT[model] = state, {}
    if name not in (built := _BUILT[model][1]):
        built[name] = build()
    return built[name]


def is_random(outputs: Sequence[Any]) -> bool:
    return any(isinstance(each.type, _RandomType) for each in _traversal.graph_inputs(outputs))


def generators(function: Any) -> list[Any]:
    return [each for each in function.get_shared() if isinstance(each.type, _RandomType)]


class Graph:
    """Outputs of some inputs and of the model's data."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], check_bounds: bool) -> None:
        self.inputs = list(inputs)
        self.outputs = _with_checks(outputs) if check_bounds else list(outputs)
        leaves = list(_traversal.graph_inputs(self.outputs))
        self.shared = [each for each in leaves if isinstance(each, _Shared)]
        # These may be the user's own arrays, which can change in place.
        self._constants = [x.data for x in leaves if isinstance(getattr(x, "data", 0), np.ndarray)]
        self._built_for: Any = None
        self._with_arguments: Any = None

    def now(self, like: Sequence[Any], is_density: bool = False) -> Function:
        """The function for the present data. ``like`` is an example of the inputs."""
        values = {each: each.get_value() for each in self.shared}
        data = {each: value for each, value in values.items() if _is_datum(value)}
        sizes = [np.shape(v) if each in data else pickle.dumps(v) for each, v in values.items()]
        built_for = sizes, [hash(each.tobytes()) for each in self._constants]
        if built_for != self._built_for:
            self._built_for, self._with_arguments = built_for, None
            # That fails where the data decide a shape, or an Op has no JAX form.
            with contextlib.suppress(Exception):
                self._with_arguments = self._in_jax(like, data)
        if function := self._with_arguments:
            return lambda inputs: function(*inputs, *map(jnp.asarray, data.values()))
        try:
            frozen = self._in_jax(like, {})
        except NotImplementedError:
            constants = {each: _pytensor.tensor.constant(value) for each, value in values.items()}
            outputs = _graph.clone_replace(self.outputs, constants)
            return _compiled(self.inputs, outputs, like, is_density)
        return lambda inputs: frozen(*inputs)

    def _in_jax(self, like: Sequence[Any], data: dict[Any, Any]) -> Any:
        """With these data as further arguments, and the others as constants."""
        arguments = {each: each.type.clone(shape=value.shape)() for each, value in data.items()}
        typed = {each: each.type.filter_variable(new) for each, new in arguments.items()}
        outputs = _graph.clone_replace(self.outputs, typed) if data else self.outputs
        function = _pymc_jax.get_jaxified_graph([*self.inputs, *arguments.values()], outputs)
        if data:
            jax.eval_shape(function, *like, *data.values())
        return function


def _is_datum(value: Any) -> bool:
    """Whether a shared value can be an argument. A whole number is as a rule a length."""
    return isinstance(value, np.ndarray) and (value.ndim > 0 or value.dtype.kind == "f")


def _with_checks(outputs: Sequence[Any]) -> list[Any]:
    """With -inf where a parameter is invalid, as PyMC compiles it. Its JAX backend drops that."""
    graph = _graph.FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        if isinstance(op := node.op, _Scan):  # whose steps are a graph of their own
            steps = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
            op = _Scan(steps.inputs, _with_checks(steps.outputs), op.info, mode=op.mode)
            graph.replace_all(zip(node.outputs, op.make_node(*node.inputs).outputs, strict=True))
    rule = _pymc.logprob.utils.local_check_parameter_to_ninf_switch
    _rewriting.in2out(rule).rewrite(graph)
    return graph.outputs


def _compiled(inputs: list[Any], outputs: list[Any], like: Any, is_density: bool) -> Function:
    """Through PyMC's own compiler, on the host; a density with its gradient, if it has one."""
    layout, values = Layout.of(list(like)), _OnRows(inputs, outputs, like)
    if not is_density:
        shapes = Layout.of(values.function(*like))
        width = len(shapes.names())
        return lambda x: shapes.unflatten(on_host(values, layout.flatten(list(x)), width))
    try:
        gradients = _pytensor.grad(outputs[0], inputs, disconnected_inputs="ignore")
    except (NotImplementedError, _pytensor.gradient.NullTypeGradError):
        both = None
    else:
        both = _OnRows(inputs, outputs + gradients, like)
    return lambda x: [density_on_host(values, both, layout.flatten(list(x)))]


class _OnRows:
    def __init__(self, inputs: list[Any], outputs: list[Any], like: Any) -> None:
        self.function = _pymc.pytensorf.compile(inputs, outputs, on_unused_input="ignore")
        self.layout, self.dtypes = Layout.of(list(like)), [each.dtype for each in inputs]
        self._lock = threading.Lock()  # the function has one set of buffers

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        with self._lock, np.errstate(all="ignore"):
            return np.array([self._at(row) for row in rows])

    def _at(self, row: np.ndarray) -> np.ndarray:
        outputs = self.function(*map(np.array, self.layout.unflatten(row), self.dtypes))
        return np.concatenate([np.ravel(each) for each in outputs])
