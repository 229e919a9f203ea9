"""How dear a log density is, by a count of its arithmetic and never by the clock."""

from typing import Any, NamedTuple

import jax

from stereojax._density import FlatDensity

# Nanoseconds for each element of an equation's largest array, on one CPU core.
_PLAIN = 0.15
_SPECIAL = "exp expm1 log log1p logistic tanh sin cos pow erf erfc lgamma digamma"
_PRICES = {"dot_general": 0.08, "gather": 2, "scatter-add": 2} | dict.fromkeys(_SPECIAL.split(), 4)
_OUTSIDE = 1e5  # for a call of outside code, which is seldom cheap
_LOOP_TURNS = 10  # a guess, for a loop that does not say how long it is


class Workload(NamedTuple):
    work: float  # of one evaluation
    num_equations: int  # to compile
    largest: int  # array


def workload(density: FlatDensity, point: jax.ShapeDtypeStruct) -> Workload:
    return _count(jax.make_jaxpr(FlatDensity.__call__)(density, point))


def _count(program: Any) -> Workload:
    work, count, largest = 0.0, len(program.eqns), 1
    for equation in program.eqns:
        name, parameters = equation.primitive.name, equation.params
        if "callback" in name or name == "ffi_call":
            work += _OUTSIDE
        elif parts := [p for p in jax.tree.leaves(list(parameters.values())) if hasattr(p, "eqns")]:
            turns = _LOOP_TURNS if name == "while" else parameters.get("length", 1)
            for part in map(_count, parts):
                work, count = work + turns * part.work, count + part.num_equations
                largest = max(largest, part.largest)
        else:
            arrays = (*equation.invars, *equation.outvars)
            size = max((getattr(array.aval, "size", 1) for array in arrays), default=1)
            work, largest = work + _PRICES.get(name, _PLAIN) * size, max(largest, size)
    return Workload(work, count, largest)
