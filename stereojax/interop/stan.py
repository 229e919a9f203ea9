"""Sample a Stan program through the BridgeStan model interface."""

import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax import _checks
from stereojax._extras import require
from stereojax.adaptation.start import NoStartError
from stereojax.inference.described import Described
from stereojax.inference.result import Result
from stereojax.interop._host import density_on_host, on_host
from stereojax.interop._models import Bridge, sample_model
from stereojax.interop._stan_program import Places, StanProgram, has_sampling_statements

__all__ = ["sample"]

_DROPPED = (
    "this Stan runtime drops the constants of `~` statements. Write each as "
    "`target += ..._lpdf(...)` and pass the program itself, or compile it with bridgestan."
)


def sample(key: Array, model: Any, data: Any = None, **options: Any) -> Result:
    """Draws of a program's parameters, transformed parameters and generated quantities.

    They have Stan's names and shapes, and are float64 whatever JAX's setting is.

    Args:
        key: a random key.
        model: the path of a ``.stan`` file or the program's text, which ``stanli`` runs with no
            C++ compiler; or a ``bridgestan.StanModel``, which has its data already.
        data: a dict, or the path of a JSON file.
        **options: those of `stereojax.sample`. ``position`` and ``initial_positions`` are by the
            parameters' names and on their own scales.
    """
    seed = zlib.crc32(np.asarray(jax.random.key_data(_checks.typed_key(key))).tobytes())
    built, code = _built(model, data)
    if not built.param_unc_num():
        raise ValueError("model has no parameter to sample")
    program = StanProgram(built, seed)
    is_whole = program.keeps_constants or (code is not None and not has_sampling_statements(code))
    fields = {"_unnormalised": () if is_whole else (_DROPPED,), "constant_data": _arrays(data)}
    try:
        with jax.enable_x64():
            return sample_model(key, _bridge(program, fields), options, None)
    except NoStartError as error:
        said = f" Stan said: {program.rejection}" if program.rejection else ""
        raise ValueError(
            "The program's density is zero at every start that was tried. Check the data and the "
            f"parameters' declared bounds, or give position=.{said}"
        ) from error


def _built(model: Any, data: Any) -> tuple[Any, str | None]:
    """A BridgeStan model, and its text if that is known."""
    if hasattr(model, "log_density_gradient"):
        if data is not None:
            raise ValueError("data must be left out for a BridgeStan model, which has its own")
        return model, None
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"model must be a Stan program, its path or a bridgestan.StanModel, got {model!r}"
        )
    if not (data is None or isinstance(data, Mapping | str | os.PathLike)):
        raise TypeError(f"data must be a dict or the path of a JSON file, got {data!r}")
    stanli, _ = require("stanli", "stan"), require("bridgestan", "stan")
    if isinstance(model, str) and "{" in model:
        source, code = {"stan_code": model}, model
    elif Path(model).is_file():
        source, code = {"stan_file": os.fspath(model)}, Path(model).read_text(encoding="utf-8")
    else:
        raise ValueError(f"model is neither a Stan program nor a file: {os.fspath(model)!r}")
    try:
        return stanli.bridgestan_model(**source, data=_plain(data)), code
    except RuntimeError as error:
        raise ValueError(f"Stan refused model or data: {error}") from error


def _plain(data: Any) -> Any:
    """With JAX's arrays and pandas's columns as NumPy's."""
    if isinstance(data, Mapping):
        return {name: _plain(value) for name, value in data.items()}
    return np.asarray(data) if hasattr(data, "__array__") else data


def _arrays(data: Any) -> dict[str, np.ndarray] | None:
    """The data that ArviZ can hold, which leaves out tuples."""
    named = data.items() if isinstance(data, Mapping) else ()
    arrays = {name: np.array(value, object) for name, value in named}
    is_plain = {name: all(map(np.isscalar, array.flat)) for name, array in arrays.items()}
    return {name: np.array(data[name]) for name in arrays if is_plain[name]} or None


def _bridge(program: StanProgram, fields: dict[str, Any]) -> Bridge:
    free = program.free

    def logdensity(position: dict[str, Array]) -> Array:
        return density_on_host(program.values, program.with_gradients, _joined(position, free))

    def constrain(position: dict[str, Array]) -> dict[str, Array]:
        row = on_host(program.constrained, _joined(position, free), program.num_columns)
        return _parted(row, program.variables)

    def unconstrain(values: dict[str, Array]) -> dict[str, Array]:
        row = _joined(values, program.parameters)
        return _parted(on_host(program.unconstrained, row, program.dimension), free)

    def findings(result: Result) -> list[str]:
        if program.failure and any(np.isnan(x).any() for x in jax.tree.leaves(result.draws)):
            return [
                "The generated quantities failed at some draws, for which this Stan runtime gives "
                f"no variable at all, so they are NaN. Stan said: {program.failure}"
            ]
        return []

    logits = tuple(filter(program.has_two_bounds, free))
    described = Described(logdensity, constrain, tuple(free), logits=logits, fields=fields)
    start = {name: np.zeros(columns.shape) for name, columns in free.items()}
    leaves = {name: name for name in free}
    return Bridge(
        leaves, start, lambda direct: described, unconstrain, lambda name: False, findings=findings
    )


def _joined(values: dict[str, Array], places: Places) -> Array:
    """Stan's vector. Without a gather if the order allows it, since this is in every step."""
    names = [name for name in places if name in values]
    row = jnp.concatenate([jnp.ravel(values[name]) for name in names])
    order = np.argsort(np.concatenate([places[name].ravel() for name in names]))
    return row if (np.diff(order) == 1).all() else row[order]


def _parted(row: Array, places: Places) -> dict[str, Array]:
    return {name: row[columns] for name, columns in places.items()}
