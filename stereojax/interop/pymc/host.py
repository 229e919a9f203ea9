"""A graph with no JAX form, through PyMC's own compiler."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stereojax.core.extras import require
from stereojax.core.position import Layout
from stereojax.interop.host import density_on_host, on_host

_pymc = require("pymc", "pymc")
_pytensor = require("pytensor", "pymc")

OPTIMISED = _pytensor.compile.mode.Mode(linker="py", optimizer="fast_run").excluding("fusion")
_RAISED_BY_CHECKS = AssertionError, IndexError, _pymc.logprob.utils.ParameterValueError

Function = Callable[[Sequence[Any]], list[Any]]  # the inputs' values -> the outputs'


def is_rejection(error: Exception) -> bool:
    """Whether PyMC's NUTS would take it for a density of zero."""
    return isinstance(error, np.linalg.LinAlgError) or "must not contain infs" in str(error)


def compiled(inputs: list[Any], outputs: list[Any], like: Any, is_density: bool) -> Function:
    """Through PyMC's own compiler; a density with its gradient, if it has one."""
    layout = Layout.of(list(like))
    if is_density:
        values, both = _OnRows(inputs, outputs[:1], like, 1), with_gradient(inputs, outputs, like)
        return lambda x: [density_on_host(values, both, layout.flatten(list(x)))]
    # An Op may fail at the start, which need not be a point of any density.
    sizes = [each.shape for each in outputs]
    found = _pymc.pytensorf.compile(inputs, sizes, mode=OPTIMISED, on_unused_input="ignore")(*like)
    shapes = Layout.of([np.empty(shape) for shape in found])
    values = _OnRows(inputs, outputs, like, len(shapes.names()))
    return lambda x: shapes.unflatten(on_host(values, layout.flatten(list(x)), values.width))


def with_gradient(inputs: list[Any], outputs: list[Any], like: Any) -> "_OnRows | None":
    try:
        gradients = _pytensor.grad(outputs[0], inputs, disconnected_inputs="ignore")
    except (NotImplementedError, _pytensor.gradient.NullTypeGradError):
        return None
    return _OnRows(inputs, outputs[:1] + gradients, like, 1 + sum(map(np.size, like)))


class _OnRows:
    def __init__(self, inputs: list[Any], outputs: list[Any], like: Any, width: int) -> None:
        self.width = width
        self.function = _pymc.pytensorf.compile(inputs, outputs, on_unused_input="ignore")
        self.layout, self.dtypes = Layout.of(list(like)), [each.dtype for each in inputs]
        self._lock = threading.Lock()  # the function has one set of buffers

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        with self._lock, np.errstate(all="ignore"):
            return np.array([self._at(row) for row in rows])

    def _at(self, row: np.ndarray) -> np.ndarray:
        try:
            outputs = self.function(*map(np.array, self.layout.unflatten(row), self.dtypes))
        except Exception as error:
            # As in JAX, a failed check is NaN until `Graph.verify` finds it where the chains go.
            if is_rejection(error) or isinstance(error, _RAISED_BY_CHECKS):
                return np.full(self.width, np.nan)
            raise
        return np.concatenate([np.ravel(each) for each in outputs])
