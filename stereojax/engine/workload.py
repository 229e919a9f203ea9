"""How dear a log density is, by a count of its arithmetic and never by the clock."""

import math
from typing import Any

import jax

from stereojax._density import FlatDensity

_LOOP_TURNS = 10  # a guess, for a loop that does not say how long it is
_MOST = 100.0  # from here on nothing but the evaluations matters


def workload(density: FlatDensity, point: jax.ShapeDtypeStruct) -> float:
    """Roughly the cost of one evaluation, over that of projecting one point and moving it."""
    traced = jax.make_jaxpr(FlatDensity.__call__)(density, point)
    return min(_operations(traced) / _own_operations(point.size), _MOST)


def is_small(workload: float, num_chains: int, dimension: int) -> bool:
    """Whether an evaluation of every chain takes well under a millisecond."""
    return num_chains * (1 + workload) * _own_operations(dimension) < 1e6


def _own_operations(dimension: int) -> int:
    return 1000 + 100 * dimension


def _operations(program: Any) -> float:
    """Each equation counts as much as its largest array."""
    total = 0.0
    for equation in program.eqns:
        name, parameters = equation.primitive.name, equation.params
        if "callback" in name or name == "ffi_call":
            return math.inf  # outside code, which is seldom cheap
        if parts := [p for p in jax.tree.leaves(list(parameters.values())) if hasattr(p, "eqns")]:
            turns = _LOOP_TURNS if name == "while" else parameters.get("length", 1)
            total += turns * sum(map(_operations, parts))
        else:
            arrays = (*equation.invars, *equation.outvars)
            total += max((getattr(array.aval, "size", 1) for array in arrays), default=1)
    return total
