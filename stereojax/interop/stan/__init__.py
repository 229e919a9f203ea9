"""Sample a Stan program through the BridgeStan model interface."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax.adaptation.starts.dispersal import NoStartError
from stereojax.checks.finding import Finding, Kind
from stereojax.core.position import listed
from stereojax.core.validate import Key
from stereojax.inference.described import Described
from stereojax.inference.foreign_words import explains_foreign_words
from stereojax.inference.result import Result
from stereojax.inference.sample import check_counts
from stereojax.interop.host import on_host
from stereojax.interop.interface import Interface
from stereojax.interop.models import sample_model, seed_of
from stereojax.interop.stan.data import as_array, read
from stereojax.interop.stan.functions import StanDensity, StanValues
from stereojax.interop.stan.names import joined, parted
from stereojax.interop.stan.pointwise import groups
from stereojax.interop.stan.prior_draws import prior_of
from stereojax.interop.stan.priors import unnormalised
from stereojax.interop.stan.program import StanProgram
from stereojax.interop.stan.stanli import TO_LIBRARIESTAN, Stanli

__all__ = ["sample"]

_DROPPED = (
    "this Stan runtime drops the constants of `~` statements. Write each as "
    "`target += ..._lpdf(...)` and pass the program itself, or compile it with bridgestan."
)


@explains_foreign_words
def sample(
    key: Key,
    model: Any,
    data: Any = None,
    *,
    log_likelihood: Any = False,
    posterior_predictive: Any = False,
    **options: Any,
) -> Result:
    """Draws of a program's parameters, transformed parameters and generated quantities.

    They have Stan's names and shapes, and are float64 whatever JAX's setting is.

    Args:
        key: an integer seed or a JAX random key, which also seeds the program's random numbers.
        model: the path of a ``.stan`` file or the program's text, which ``stanli`` runs with no
            C++ compiler; or a ``bridgestan.StanModel``, which has its data already.
        data: a dict, or the path of a JSON file.
        log_likelihood: the generated quantity that holds it for each observation, for ``az.loo``.
            ``True`` means ``"log_lik"``. It moves from the draws to that group.
        posterior_predictive: likewise for new data. ``True`` means those that end in ``_rep``.
            Either may be a list, or a dict from the data's names, such as ``{"y": "y_new"}``.
        **options: those of `stereojax.sample`. ``position`` and ``initial_positions`` are by the
            parameters' names and on their own scales.
    """
    options |= {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
    check_counts(options)
    seed = seed_of(key)
    program, fields = _read(model, data, seed)
    try:
        with jax.enable_x64():
            return sample_model(key, _interface(program, fields, seed), options, None)
    except NoStartError as error:
        said = f" Stan said: {program.rejection}" if program.rejection else ""
        raise ValueError(
            "The program's density is zero at every start that was tried. Check the data and the "
            f"parameters' declared bounds, or give position=.{said}"
        ) from error


def interface_again(result: Result, model: Any, data: Any = None, *, seed: int) -> Interface:
    """The result has kept the data that a program was given."""
    if data is None and not hasattr(model, "log_density_gradient"):
        data = result.constant_data
    return _interface(*_read(model, data, seed), seed)


def _read(model: Any, data: Any, seed: int) -> tuple[StanProgram, dict[str, Any]]:
    """The program, and the fields of a result that it knows."""
    runtime, given = None, read(data)
    if isinstance(model, str | os.PathLike):
        runtime = Stanli(model, given, seed)
    elif not hasattr(model, "log_density_gradient"):
        raise TypeError(
            f"model must be a Stan program, its path or a bridgestan.StanModel, got {model!r}"
        )
    elif data is not None:
        raise ValueError("data must be left out for a BridgeStan model, which has its own")
    built = runtime.model if runtime else model
    if not built.param_unc_num():
        raise ValueError("model has no parameter to sample")
    program = StanProgram(built, runtime, seed)
    is_whole = program.keeps_constants or (runtime and not runtime.source.drops_constants)
    notes = (*[_DROPPED] * (not is_whole), *(unnormalised(runtime.source) if runtime else ()))
    return program, {"_unnormalised": notes, "constant_data": _arrays(given)}


def _arrays(data: Mapping[str, Any]) -> dict[str, np.ndarray] | None:
    """Those that ArviZ can hold. Beside the program's own, the data may have anything."""
    arrays = {}
    for name, value in data.items():
        with contextlib.suppress(ValueError):
            arrays[name] = as_array(name, value)
    return arrays or None


def _interface(program: StanProgram, fields: dict[str, Any], seed: int) -> Interface:
    free, outputs, source = program.free, program.outputs, program.source

    def unconstrain(values: dict[str, Array]) -> dict[str, Array]:
        row = joined(values, program.parameters)
        return parted(on_host(program.unconstrained, row, program.dimension), free)

    def findings(draws: Any, positions: Any) -> list[Finding]:
        found = []
        if outputs.left_out:
            found.append(
                f"The draws lack the generated quantities {listed(outputs.left_out)}, which the "
                f"stanli runtime cannot compute. {TO_LIBRARIESTAN}"
            )
        if outputs.failure and any(np.isnan(x).any() for x in jax.tree.leaves(draws)):
            found.append(
                "Some generated quantities failed at some draws, and are NaN there. Stan said: "
                f"{outputs.failure}"
            )
        return [Finding(Kind.OTHER, text) for text in found]

    described = Described(
        StanDensity(program),
        StanValues(program),
        tuple(free),
        logits=tuple(filter(program.has_two_bounds, free)),
        fields=fields,
        prior=source and prior_of(source, fields["constant_data"] or {}, free),
        is_harmless=source is not None and not source.has_open_loops,
        verify=lambda position: program.verify(joined(position, free)),
        findings=findings,
    )
    return Interface(
        "stan",
        {name: name for name in free},
        {name: np.zeros(columns.shape) for name, columns in free.items()},
        lambda direct: described,
        unconstrain,
        lambda name: False,
        settings={"seed": seed},
        groups=lambda wanted: groups(outputs.variables, fields["constant_data"] or {}, wanted),
    )
