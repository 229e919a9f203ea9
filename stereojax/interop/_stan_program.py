"""A BridgeStan model as functions of rows, and its variables' names and shapes."""

import contextlib
import ctypes
import re
import threading
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

_FAR = 100.0  # on the unconstrained scale, where a variable with two bounds has reached one
_PARTS = {"real": "1", "imag": "2"}  # of a complex number, which become a last axis
_TRIES = 20  # points, at which to learn whether the runtime can keep the constants

Places = dict[str, np.ndarray]  # each variable's columns, in its own shape


def places(names: Iterable[str]) -> Places:
    """From names such as ``beta.2.1``. The parts of a tuple are variables such as ``pair:1``."""
    found: dict[str, dict[tuple[int, ...], int]] = {}
    for column, name in enumerate(filter(None, names)):
        pieces = [piece.split(".") for piece in name.split(":")]
        index = tuple(int(_PARTS.get(i, i)) - 1 for piece in pieces for i in piece[1:])
        found.setdefault(":".join(piece[0] for piece in pieces), {})[index] = column
    return {
        name: np.array([columns[index] for index in sorted(columns)]).reshape(
            [length + 1 for length in max(columns)]
        )
        for name, columns in found.items()
    }


def has_sampling_statements(code: str) -> bool:
    """Whether a program's text may hold a statement that drops constants."""
    bare = re.sub(r'"[^"]*"|//[^\n]*|/\*.*?\*/', "", code, flags=re.S)
    return bool(re.search(r"~|_lup[dm]f|#include", bare))


class StanProgram:
    """A rejection, which BridgeStan raises as a ``RuntimeError``, is a density of zero."""

    def __init__(self, model: Any, seed: int) -> None:
        self.model, self.seed, self.dimension = model, seed, model.param_unc_num()
        self.parameters = places(model.param_names())
        self.variables = places(model.param_names(include_tp=True, include_gq=True))
        self.num_columns = sum(each.size for each in self.variables.values())
        self.rejection: str | None = None  # the latest, in Stan's words
        self.failure: str | None = None  # the latest at which the runtime gave no variable at all
        # BridgeStan takes longer to check an array than to evaluate a small model; but not these.
        self._point, self._gradient = ((ctypes.c_double * self.dimension)() for _ in range(2))
        self._row = (ctypes.c_double * self.num_columns)()
        self._has_generated = model.param_num(include_tp=True) < self.num_columns
        self._lock = threading.Lock()  # for them, and for a model built without STAN_THREADS
        self.keeps_constants = self._can_keep_constants()

    @property
    def free(self) -> Places:
        """The columns of each parameter on the unconstrained scale, as a scalar or a vector."""
        found = places(self.model.param_unc_names())
        return {name: np.sort(at, axis=None) if at.ndim else at for name, at in found.items()}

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
        model, propto = self.model, not self.keeps_constants
        point, gradient = np.frombuffer(self._point), np.frombuffer(self._gradient)
        out = np.zeros((len(rows), 1 + with_gradient * self.dimension))
        with self._lock:
            for row, filled in zip(rows, out, strict=True):
                point[:] = row
                try:
                    if with_gradient:
                        filled[0] = model.log_density_gradient(
                            self._point, propto=propto, out=self._gradient
                        )[0]
                        filled[1:] = gradient
                    else:
                        filled[0] = model.log_density(self._point, propto=propto)
                except RuntimeError as error:
                    filled[0], self.rejection = -np.inf, str(error)
        return out

    def constrained(self, rows: np.ndarray) -> np.ndarray:
        """Every variable. A block of the program that fails leaves NaN, as it does in Stan."""
        is_new = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]  # not rejected, nor padding
        out = np.full((is_new.sum(), self.num_columns), np.nan)
        point, values = np.frombuffer(self._point), np.frombuffer(self._row)
        with self._lock:
            for row, filled in zip(rows[is_new], out, strict=True):
                point[:] = row
                count = self._constrain()
                filled[:count] = values[:count]
        return out[np.cumsum(is_new) - 1]

    def _constrain(self) -> int:
        """From the point's buffer to the row's. Returns how many columns that fills."""
        model, rng = self.model, None
        if self._has_generated:
            # Seeded by the point, so that neither chunks nor a restart change what is generated.
            rng = model.new_rng(zlib.crc32(self._point, self.seed) or 1)
        for transformed, generated in ((True, self._has_generated), (True, False), (False, False)):
            blocks = {"include_tp": transformed, "include_gq": generated}
            try:
                model.param_constrain(self._point, **blocks, out=self._row, rng=rng)
            except RuntimeError as error:
                failure = str(error)
            else:
                return model.param_num(**blocks)
        self.failure = failure
        return 0

    def unconstrained(self, rows: np.ndarray) -> np.ndarray:
        out = np.full((len(rows), self.dimension), np.nan)
        with self._lock:
            for row, filled in zip(rows, out, strict=True):
                with contextlib.suppress(RuntimeError):
                    filled[:] = self.model.param_unconstrain(np.array(row))
        return out

    def has_two_bounds(self, name: str) -> bool:
        free, columns = self.free[name], self.parameters[name].ravel()
        ends = np.zeros((2, 2, self.dimension))
        ends[..., free.ravel()] = np.multiply.outer([1, 2], [-_FAR, _FAR])[..., None]
        try:
            near, far = np.apply_along_axis(self.model.param_constrain, 2, ends)[..., columns]
        except RuntimeError:
            return False
        return free.size == columns.size and np.allclose(near, far)
