"""All that a Stan program reports of a point. A quantity that fails takes no other with it."""

import contextlib
import ctypes
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from stereojax.interop.stan.names import places
from stereojax.interop.stan.stanli import Stanli
from stereojax.interop.stan.text import GENERATED

_LAST = "stereojax_last"  # a quantity that shows whether the runtime runs that block at all


class Outputs:
    """The parameters, the transformed parameters and the generated quantities."""

    def __init__(self, model: Any, runtime: Stanli | None, seed: int) -> None:
        self._model, self._runtime, self._seed = model, runtime, seed
        self._quantities = list(runtime.source.declared(GENERATED)) if runtime else []
        self._generating: dict[tuple[str, ...], Any] = {}
        self.left_out: list[str] = []  # the quantities that the runtime cannot compute anywhere
        self.failure: str | None = None  # the latest at a point, in Stan's words
        if not places(_names(model)).keys() >= set(self._quantities):
            kept = self._most(lambda model: True)
            self.left_out = [name for name in self._quantities if name not in kept]
            self._quantities, self._model = kept, self._part(kept) or model
        names = [name for name in _names(self._model) if name != _LAST]
        self._columns = {name: column for column, name in enumerate(names)}
        self._generates = _names(self._model) != list(
            filter(None, model.param_names(include_tp=True))
        )
        self.variables, self.width = places(names), len(names)
        # BridgeStan takes longer to check an array than to evaluate a small model; but not these.
        self._point = (ctypes.c_double * model.param_unc_num())()
        self._row = (ctypes.c_double * len(_names(self._model)))()

    def at(self, rows: np.ndarray) -> np.ndarray:
        is_new = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]  # not rejected, nor padding
        out = np.full((is_new.sum(), self.width), np.nan)
        point, values = np.frombuffer(self._point), np.frombuffer(self._row)
        for row, filled in zip(rows[is_new], out, strict=True):
            point[:] = row
            try:
                self._write(self._model, self._row)
                filled[:] = values[: self.width]
            except RuntimeError as error:
                self.failure = str(error)
                for name, value in self._what_works().items():
                    filled[self._columns.get(name, [])] = value
        return out[np.cumsum(is_new) - 1]

    def _write(self, model: Any, out: Any = None) -> Any:
        # Seeded by the point, so that neither chunks nor a restart change what is generated.
        rng = model.new_rng(zlib.crc32(self._point, self._seed) or 1) if self._generates else None
        return model.param_constrain(
            self._point, include_tp=True, include_gq=self._generates, out=out, rng=rng
        )

    def _what_works(self) -> dict[str, float]:
        """The values that can be had at a point where the whole program failed."""
        point, model, runtime = np.frombuffer(self._point), self._model, self._runtime
        if runtime:
            if (part := self._part(self._most(self._runs))) and self._runs(part):
                return dict(zip(_names(part), self._write(part), strict=True))
            # Unlike Stan, it runs every block even if it is asked only for the parameters.
            last = list(places(model.param_names()))[-1]
            model = runtime.part(runtime.source.up_to_parameter(last)) or model
        for has_transformed in (True, False):
            with contextlib.suppress(RuntimeError):
                values = model.param_constrain(point, include_tp=has_transformed)
                return dict(zip(model.param_names(include_tp=has_transformed), values, strict=True))
        return {}

    def _runs(self, model: Any) -> bool:
        with contextlib.suppress(RuntimeError):
            return self._write(model) is not None
        return False

    def _most(self, works: Callable[[Any], bool]) -> list[str]:
        """Each quantity that works together with the earlier ones that do."""

        def is_good(names: list[str]) -> bool:
            return (model := self._part(names)) is not None and works(model)

        if is_good(self._quantities):
            return self._quantities
        kept: list[str] = []
        for name in self._quantities:
            kept += [name] * is_good([*kept, name])
        return kept

    def _part(self, names: list[str]) -> Any:
        """A model that generates these quantities, if the runtime can."""
        if self._runtime and tuple(names) not in self._generating:
            model = self._runtime.part(self._runtime.source.generating(names, _LAST))
            self._generating[tuple(names)] = model if model and _LAST in _names(model) else None
        return self._generating.get(tuple(names))


def _names(model: Any) -> list[str]:
    return [name for name in model.param_names(include_tp=True, include_gq=True) if name]
