"""How costly a log density is, by a count of its arithmetic and never by the clock."""

import math
from typing import Any, NamedTuple

import jax

from stereojax.density.flat import FlatDensity

# Nanoseconds for each element of an equation's largest array, on one CPU core.
_PLAIN = 0.15
_SPECIAL = "exp expm1 log log1p logistic tanh sin cos pow erf erfc lgamma digamma"
_PRICES = {"dot_general": 0.08, "gather": 2, "scatter-add": 2} | dict.fromkeys(_SPECIAL.split(), 4)
_OUTSIDE = 1e5  # for a call of outside code, which is seldom cheap
_LOOP_TURNS = 10  # a guess, for a loop that does not say how long it is
_DISPATCH = 10  # of one equation, whatever its size
_MATRICES = ("dot_general", "triangular_solve", "conv_general_dilated")
_UNSHARED = 3  # times its price, which an operation on a matrix adds when it serves one vector


class Workload(NamedTuple):
    work: float  # of one evaluation
    num_equations: int  # to compile
    largest: int  # array
    unbatched: float = 0  # the further work of an evaluation that is not one of a batch
    is_harmless: bool = True  # it has no outside code and no open loop, to raise or hang far out
    calls_host: bool = False

    def of_a_point(self, dimension: int) -> float:
        """With that of proposing the point."""
        return 300 + 20 * dimension + self.work

    @property
    def suits_a_loop(self) -> bool:
        """Whether one core should take a point at a time, since a batch would share little.

        Long arrays then stay in the cache, which is up to three times as fast, and compile sooner.
        """
        return self.unbatched < self.work / 10


def workload(density: FlatDensity, point: jax.ShapeDtypeStruct) -> Workload:
    # JAX keeps each trace, with its arguments' structure, for as long as the function lives.
    return _count(jax.make_jaxpr(lambda density, x: density(x))(density, point))


def _count(program: Any) -> Workload:
    work, count, largest = 0.0, len(program.eqns), 1
    unbatched: float = _DISPATCH * count
    is_harmless, calls_host = True, False
    for equation in program.eqns:
        name, parameters = equation.primitive.name, equation.params
        if "callback" in name or name == "ffi_call":
            work, unbatched = work + _OUTSIDE, math.inf  # it may well have a batched form
            is_harmless, calls_host = False, calls_host or "callback" in name
        elif parts := [p for p in jax.tree.leaves(list(parameters.values())) if hasattr(p, "eqns")]:
            turns = _LOOP_TURNS if name == "while" else parameters.get("length", 1)
            # Only one platform's branch is compiled.
            for part in map(_count, parts[:1] if parameters.get("branches_platforms") else parts):
                work, count = work + turns * part.work, count + part.num_equations
                largest, unbatched = max(largest, part.largest), unbatched + turns * part.unbatched
                is_harmless &= part.is_harmless and name != "while"
                calls_host |= part.calls_host
        else:
            arrays = (*equation.invars, *equation.outvars)
            size = max((getattr(array.aval, "size", 1) for array in arrays), default=1)
            price = _PRICES.get(name, _PLAIN) * size
            work, largest = work + price, max(largest, size)
            unbatched += _UNSHARED * price * (name in _MATRICES)
    return Workload(work, count, largest, unbatched, is_harmless, calls_host)
