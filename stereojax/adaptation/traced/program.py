"""Run a function of a traced problem as one program."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from stereojax.adaptation.problem import Problem, Request
from stereojax.core.staging import varying
from stereojax.density.flat import FlatDensity
from stereojax.density.target import Ledger
from stereojax.engine.devices import over_data_sets
from stereojax.engine.programs import chain_seeds
from stereojax.geometry.layer import Layer

T = TypeVar("T")


class _Arrays(NamedTuple):
    """All of a problem that may differ between data sets."""

    key: Array
    density: FlatDensity
    centres: Array
    given_starts: Array | None
    own: tuple[Layer, ...]


def compiled(function: Callable[..., T], problem: Problem, *static: Any) -> T:
    """``function(problem, *static)``, which is traced once for all data of the same shape."""
    request, programs, plan = problem.request, problem.programs, problem.plan
    given = None if request.initial_positions is None else problem.centres
    key, centres, own = varying((programs.key, problem.centres, plan.family.own))
    arrays = _Arrays(key, programs.density, centres, given, own)
    nothing: Any = None
    shell = _filled(problem, _Arrays(nothing, nothing, nothing, None, ()), nothing, nothing)
    return _run((function, shell, static), arrays)


@over_data_sets
def _run(recipe: tuple[Callable[..., T], Problem, Any], arrays: _Arrays) -> T:
    function, shell, static = recipe
    seeds = chain_seeds(arrays.key, shell.programs.num_chains)
    return function(_filled(shell, arrays, seeds, Ledger(jnp.zeros((), int))), *static)


def _filled(problem: Problem, arrays: _Arrays, seeds: Array, ledger: Ledger) -> Problem:
    key, density, centres, given, own = arrays
    method, plan = problem.request.method, problem.plan
    return problem._replace(
        request=Request(key=key, logdensity=density, method=method, initial_positions=given),
        programs=dataclasses.replace(problem.programs, density=density, key=key, seeds=seeds),
        plan=plan._replace(family=plan.family._replace(own=own)),
        centres=centres,
        ledger=ledger,
    )
