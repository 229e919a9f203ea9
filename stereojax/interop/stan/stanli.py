"""A program and its data in the stanli runtime, which needs no C++ compiler."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stereojax.core.extras import require
from stereojax.interop.stan.data import as_json, check_shape
from stereojax.interop.stan.names import places
from stereojax.interop.stan.text import DATA, Source

TO_LIBRARIESTAN = "Compile the program with bridgestan, and pass that StanModel."
_MOST_PARTS = 256  # programs, each with a copy of the data
_NO_COUNTS = "must be int data"  # its words for an empty array of ints
_MISTAKES = "out of (bounds|range)|mismatch"  # of the user, at which Stan would stop too


class Stanli:
    """The program's BridgeStan model, and those of programs made of its parts."""

    def __init__(self, program: str | os.PathLike[str], data: Mapping[str, Any], seed: int) -> None:
        self._stanli, _ = require("stanli", "stan"), require("bridgestan", "stan")
        if isinstance(program, str) and "{" in program:
            code, folder = program, Path.cwd()
        elif (path := Path(program)).is_file():
            code, folder = path.read_text(encoding="utf-8"), path.parent
        else:
            raise ValueError(f"model is neither a Stan program nor a file: {os.fspath(program)!r}")
        self.source, self._folder, self._seed = Source.of(code, folder), folder, seed
        self._parts: dict[str, Any] = {}
        declared = self.source.declared(DATA)
        self._data = as_json(declared, data)
        try:
            self.model = self._whole(code)
            self._check_shapes(declared)
        except RuntimeError as error:
            raise ValueError(_refusal(str(error), declared.keys() - data.keys())) from error

    def part(self, source: Source) -> Any:
        """A model with the same data and seed; ``None`` if the runtime cannot make it."""
        if (code := str(source)) not in self._parts and len(self._parts) < _MOST_PARTS:
            try:
                self._parts[code] = self._built(code)
            except RuntimeError:
                self._parts[code] = None
        return self._parts.get(code)

    def _built(self, code: str) -> Any:
        return self._stanli.bridgestan_model(
            stan_code=code, data=self._data, include_paths=self._folder, seed=self._seed
        )

    def _whole(self, code: str) -> Any:
        """The user's own text comes first, so that an error shows its lines."""
        try:
            model = self._built(code)
            if all(np.size(value) for value in self._data.values()):
                return model
        except RuntimeError as error:
            if _NO_COUNTS not in str(error):
                raise
            model = None
        source = self.source.skipping_empty_counts()
        if model is None or self.part(source):
            self.source, model = source, self.part(source) or self._built(str(source))
        return model

    def _check_shapes(self, declared: Mapping[str, str]) -> None:
        """The runtime compares only the numbers of entries."""
        if not declared:
            return
        model = self._built(str(self.source.with_dims_of_data()))
        dims = model.param_constrain(np.zeros(0), include_gq=True, rng=model.new_rng(1)).astype(int)
        columns = places(model.param_names(include_gq=True))
        for number, (name, kind) in enumerate(declared.items()):
            found = dims[columns.get(f"dims_{number}", [])].tolist()
            check_shape(name, kind, found, self._data[name])


def _refusal(said: str, left_out: set[str]) -> str:
    if re.match("stanli (compile|.*unsupported)", said) and not re.search(_MISTAKES, said):
        return f"The stanli runtime lacks something that model uses ({said}). {TO_LIBRARIESTAN}"
    if (found := re.search(r"variable name=(\w+)", said)) and found[1] in left_out:
        return f"data lacks {found[1]!r}, which the program declares"
    return f"Stan refused model or data: {said}"
