"""A PyMC model's graphs as functions that JAX can call, which are built once for each model."""

import contextlib
import pickle
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stereojax.core.extras import require
from stereojax.core.position import Layout
from stereojax.interop.host import gradient_on_host
from stereojax.interop.pymc.gradients import jaxified
from stereojax.interop.pymc.host import OPTIMISED, Function, compiled, is_rejection, with_gradient
from stereojax.interop.pymc.rewrites import nan_for_errors, with_checks

_pytensor = require("pytensor", "pymc")
_graph = require("pytensor.graph", "pymc")
_traversal = require("pytensor.graph.traversal", "pymc")
_Shared = require("pytensor.compile.sharedvalue", "pymc").SharedVariable
_RandomType = require("pytensor.tensor.random.type", "pymc").RandomType

PLAIN = _pytensor.compile.mode.Mode(linker="py", optimizer=None)

T = TypeVar("T")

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


def without_a_compiler() -> Any:
    """A context for a graph that runs once. PyTensor would build its C loop first, for a second."""
    return _pytensor.config.change_flags(cxx="")


class Graph:
    """Outputs of some inputs and of the model's data."""

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        check_bounds: bool,
        is_density: bool = False,
    ) -> None:
        self.inputs, self._given, self._is_density = list(inputs), list(outputs), is_density
        self._checked = with_checks(outputs, check_bounds)
        self.outputs = nan_for_errors(self._checked)
        leaves = list(_traversal.graph_inputs(self.outputs))
        self.shared = [each for each in leaves if isinstance(each, _Shared)]
        # These may be the user's own arrays, which can change in place.
        self._constants = [x.data for x in leaves if isinstance(getattr(x, "data", 0), np.ndarray)]
        self._built_for: Any = None
        self._with_arguments: Any = None
        self._interpreters: dict[Any, Any] = {}

    def now(self, like: Sequence[Any]) -> Function:
        """The function for the present data. ``like`` is an example of the inputs."""
        values = {each: each.get_value() for each in self.shared}
        data = {each: value for each, value in values.items() if _is_datum(value)}
        sizes = [np.shape(v) if each in data else pickle.dumps(v) for each, v in values.items()]
        built_for = sizes, [hash(each.tobytes()) for each in self._constants]
        if built_for != self._built_for:
            self._built_for, self._with_arguments, self._interpreters = built_for, None, {}
            # That fails where the data decide a shape, or JAX lacks an Op or its derivative.
            with contextlib.suppress(Exception):
                self._with_arguments = self._in_jax(like, values, data, self._is_density)
        if function := self._with_arguments:
            return lambda inputs: function(*map(jnp.asarray, (*inputs, *data.values())))
        try:
            frozen = self._in_jax(like, values, {}, False)
        except Exception:
            return compiled(self.inputs, self._frozen(values), like, self._is_density)
        if self._is_density and not _is_differentiable(frozen, like):
            layout, outputs = Layout.of(list(like)), self._frozen(values)
            if both := with_gradient(self.inputs, outputs, like):

                def value(x: Any) -> Any:
                    return frozen(*layout.unflatten(x))[0]

                return lambda x: [gradient_on_host(value, both, layout.flatten(list(x)))]
        return lambda inputs: frozen(*map(jnp.asarray, inputs))

    def verify(self, inputs: Sequence[Any]) -> None:
        """Raise what PyMC would. Its rewrites take long, but may remove the node that fails."""
        typed = [np.asarray(x, each.dtype) for x, each in zip(inputs, self.inputs, strict=True)]
        try:
            self._interpret(PLAIN, typed)
        except Exception:
            try:
                self._interpret(OPTIMISED, typed)
            except Exception as error:
                # The interpreter cannot run every Op that the compilers can.
                if not (is_rejection(error) or isinstance(error, NotImplementedError)):
                    raise error from None

    def _interpret(self, mode: Any, inputs: list[Any]) -> None:
        with without_a_compiler(), _pytensor.config.change_flags(mode="FAST_COMPILE"):
            if mode not in self._interpreters:
                self._interpreters[mode] = _pytensor.function(
                    self.inputs, self._checked, mode=mode, on_unused_input="ignore"
                )
            with np.errstate(all="ignore"):
                self._interpreters[mode](*inputs)

    def _frozen(self, values: dict[Any, Any]) -> list[Any]:
        """For PyMC's own compiler, which keeps the rules for gradients that an Op may have."""
        return _graph.clone_replace(self._given, _as_constants(values))

    def _in_jax(
        self, like: Sequence[Any], values: dict[Any, Any], data: dict[Any, Any], has_gradient: bool
    ) -> Any:
        """With these data as further arguments, and the other values as constants."""
        arguments = {each: each.type.clone(shape=value.shape)() for each, value in data.items()}
        typed = {each: each.type.filter_variable(new) for each, new in arguments.items()}
        constants = _as_constants({k: v for k, v in values.items() if k not in data})
        outputs = _graph.clone_replace(self.outputs, typed | constants)
        function = jaxified([*self.inputs, *arguments.values()], outputs, self._is_density)
        (_gradient_shapes if has_gradient else _shapes)(function, like, list(data.values()))
        return function


def _as_constants(values: dict[Any, Any]) -> dict[Any, Any]:
    return {each: each.type.make_constant(value) for each, value in values.items()}


def _shapes(function: Any, inputs: Sequence[Any], data: Sequence[Any]) -> Any:
    return jax.eval_shape(function, *inputs, *data)


def _gradient_shapes(function: Any, inputs: Sequence[Any], data: Sequence[Any]) -> Any:
    return jax.eval_shape(jax.grad(lambda x, data: function(*x, *data)[0]), list(inputs), data)


def _is_differentiable(function: Any, inputs: Sequence[Any]) -> bool:
    with contextlib.suppress(ValueError, NotImplementedError, TypeError):
        return _gradient_shapes(function, inputs, ()) is not None
    return False


def _is_datum(value: Any) -> bool:
    """Whether a shared value can be an argument. A whole number is as a rule a length."""
    return isinstance(value, np.ndarray) and (value.ndim > 0 or value.dtype.kind == "f")
