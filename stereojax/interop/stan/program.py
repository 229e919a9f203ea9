"""A BridgeStan model as functions of rows."""

import contextlib
import ctypes
import re
import threading
import time
from typing import Any

import numpy as np

from stereojax.core.threads import in_parallel
from stereojax.interop.stan.names import Places, places
from stereojax.interop.stan.outputs import Outputs
from stereojax.interop.stan.stanli import Stanli

_FAR = 100.0  # on the unconstrained scale, where a variable with two bounds has reached one
_WORTH_A_THREAD = 3e-5  # seconds of an evaluation; a shorter one mostly waits for Python's lock
_BLOCK = 4  # points that a thread takes at once
_TRIES = 20  # points, at which to learn whether the runtime can keep the constants
# Errors that end a run of Stan. BridgeStan passes on only their words.
_FATAL = (
    r"(index|element|gather|range|slice|column) out of (range|bounds)|out of bounds for size"
    "|must match in size"
)


class StanProgram:
    """An error, which BridgeStan raises as a ``RuntimeError``, is a density of zero."""

    def __init__(self, model: Any, runtime: Stanli | None, seed: int) -> None:
        self.model, self._runtime, self.dimension = model, runtime, model.param_unc_num()
        self.parameters, self.free = places(model.param_names()), _free(model)
        self.source = runtime.source if runtime else None
        self.outputs = Outputs(model, runtime, seed)
        self.rejection: str | None = None  # the latest, in Stan's words
        self._lock = threading.Lock()  # for a model built without threads, and for the outputs
        self._has_threads = "STAN_THREADS=true" in model.model_info()
        self._seconds = 0.0  # of the latest evaluation, which decides only who does the work
        self.keeps_constants = self._can_keep_constants()

    def _can_keep_constants(self) -> bool:
        for x in np.random.default_rng(0).uniform(-2, 2, (_TRIES, self.dimension)):
            with contextlib.suppress(RuntimeError):
                self.model.log_density(x, propto=False)
                return True
        return False

    def values(self, rows: np.ndarray) -> np.ndarray:
        return self._densities(rows, False)

    def with_gradients(self, rows: np.ndarray) -> np.ndarray:
        return self._densities(rows, True)

    def _densities(self, rows: np.ndarray, with_gradient: bool) -> np.ndarray:
        is_shared = self._has_threads and self._seconds > _WORTH_A_THREAD
        blocks = np.split(rows, range(_BLOCK, len(rows), _BLOCK)) if is_shared else [rows]
        with self._lock:
            return np.concatenate(in_parallel(lambda x: self._block(x, with_gradient), blocks))

    def _block(self, rows: np.ndarray, with_gradient: bool) -> np.ndarray:
        model, propto, started = self.model, not self.keeps_constants, time.thread_time()
        # BridgeStan takes longer to check an array than to evaluate a small model; but not these.
        buffers = [(ctypes.c_double * self.dimension)() for _ in range(2)]
        point, gradient = map(np.frombuffer, buffers)
        out = np.zeros((len(rows), 1 + with_gradient * self.dimension))
        for row, filled in zip(rows, out, strict=True):
            point[:] = row
            try:
                if with_gradient:
                    filled[0] = model.log_density_gradient(
                        buffers[0], propto=propto, out=buffers[1]
                    )[0]
                    filled[1:] = gradient
                else:
                    filled[0] = model.log_density(buffers[0], propto=propto)
            except RuntimeError as error:
                filled[0], self.rejection = -np.inf, str(error)
        self._seconds = (time.thread_time() - started) / len(rows)
        return out

    def verify(self, row: Any) -> None:
        """Raise an error that Stan would not take for a rejection."""
        self.rejection = None
        self.values(row[None])
        if self.rejection and re.search(_FATAL, self.rejection):
            raise ValueError(f"The program fails where the chains go. Stan said: {self.rejection}")

    def constrained(self, rows: np.ndarray) -> np.ndarray:
        with self._lock:
            return self.outputs.at(rows)

    def unconstrained(self, rows: np.ndarray) -> np.ndarray:
        """NaN from the first parameter on that is outside its support."""
        out = np.full((len(rows), self.dimension), np.nan)
        with self._lock:
            for row, filled in zip(rows, out, strict=True):
                for model in map(self._up_to, reversed(self.parameters)):
                    with contextlib.suppress(RuntimeError):
                        free = model.param_unconstrain(np.array(row[: model.param_num()]))
                        filled[: len(free)] = free
                        break
        return out

    def _up_to(self, name: str) -> Any:
        """A model without the later parameters, if its text is known."""
        if self._runtime is None or name == list(self.parameters)[-1]:
            return self.model
        return self._runtime.part(self._runtime.source.up_to_parameter(name)) or self.model

    def has_two_bounds(self, name: str) -> bool:
        free, columns = self.free[name], self.parameters[name].ravel()
        if free.size != columns.size:
            return False
        ends = np.zeros((2, 2, self.dimension))
        ends[..., free.ravel()] = np.multiply.outer([1, 2], [-_FAR, _FAR])[..., None]
        try:
            near, far = np.apply_along_axis(self.model.param_constrain, 2, ends)[..., columns]
        except RuntimeError:
            return False
        return np.allclose(near, far)


def _free(model: Any) -> Places:
    """The columns of each parameter on the unconstrained scale, as a scalar or a vector."""
    found = places(model.param_unc_names())
    columns = {name: np.sort(at, axis=None) if at.ndim else at for name, at in found.items()}
    return {name: columns.get(name, np.zeros(0, int)) for name in places(model.param_names())}
