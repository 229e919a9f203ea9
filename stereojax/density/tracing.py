"""Split a traced function into its data and the operations on a position."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Var

# The compiler simplifies operations with these, so they stay in the program.
_SIMPLE_NUMBERS = (0, 0.5, 1, 2, 3, np.inf)
# These cost nothing inside a fused loop, where their results would cost memory traffic.
_EXPANDING = ("broadcast_in_dim", "iota")


class Split(NamedTuple):
    """``body(*setup(*data), *position)`` is the function. Neither program holds any of the data."""

    setup: Any  # what does not depend on the position, and so is computed once
    body: Any
    data: list[Any]


def split(traced: Any, bound: list[Any]) -> Split:
    """The ``bound`` first arguments become data, as do the constants outside loops and branches."""
    program, flat = traced.jaxpr, _Flat()
    position = program.invars[len(bound) :]
    outputs = flat.inline(traced, [*map(flat.datum, program.invars, bound), *position])
    known, setup, body = set(flat.data), [], []
    for equation in flat.equations:
        is_known = not equation.effects and known.issuperset(_variables(equation.invars))
        if is_known:
            known.update(equation.outvars)
            setup.append(equation)
        if not is_known or equation.primitive.name in _EXPANDING:
            body.append(equation)
    body, inputs = _needed(body, outputs)
    inputs = [each for each in inputs if each in known]

    assembled = functools.partial(_assembled, program)
    return Split(
        assembled(list(flat.data), _needed(setup, inputs)[0], inputs),
        assembled([*inputs, *position], body, outputs),
        list(flat.data.values()),
    )


def _assembled(like: Any, invars: list[Any], equations: list[Any], outvars: list[Any]) -> Any:
    effects = frozenset().union(*(each.effects for each in equations))
    return like.replace(
        constvars=[], invars=invars, eqns=equations, outvars=outvars, effects=effects
    )


def each_operation(
    program: Any, arguments: list[Any], change: Callable[[str, Any], Any]
) -> list[Any]:
    """A program's outputs, if each result goes through ``change(operation's name, result)``."""
    values = dict(zip(program.invars, arguments, strict=True))
    for equation in program.eqns:
        inputs = list(dict.fromkeys(_variables(equation.invars)))
        alone = _assembled(program, inputs, [equation], equation.outvars)
        results = jax.core.eval_jaxpr(alone, (), *map(values.get, inputs))
        changed = (change(equation.primitive.name, each) for each in results)
        values |= zip(equation.outvars, changed, strict=True)
    return [x.val if isinstance(x, Literal) else values[x] for x in program.outvars]


class _Flat:
    """A program's equations, with each ``jit`` opened up, and variables for its data."""

    def __init__(self) -> None:
        self.equations: list[Any] = []
        self.data: dict[Any, Any] = {}

    def inline(self, traced: Any, arguments: Any) -> list[Any]:
        program = traced.jaxpr
        names = dict(zip(program.invars, arguments, strict=True))
        names |= {
            v: self.datum(v, c) for v, c in zip(program.constvars, traced.consts, strict=True)
        }

        def renamed(atom: Any) -> Any:
            return atom if isinstance(atom, Literal) else names[atom]

        for equation in program.eqns:
            inputs, name = list(map(renamed, equation.invars)), equation.primitive.name
            if name == "jit":
                outputs = self.inline(equation.params["jaxpr"], inputs)
            else:
                inputs = [self.datum(x, x.val) if _is_datum(x, name) else x for x in inputs]
                outputs = [Var(each.aval) for each in equation.outvars]
                self.equations.append(equation.replace(invars=inputs, outvars=outputs))
            names |= zip(equation.outvars, outputs, strict=True)
        return list(map(renamed, program.outvars))

    def datum(self, atom: Any, value: Any) -> Any:
        if isinstance(value, jax.Ref):
            raise TypeError(
                "The function reads a mutable array from jax.new_ref, which could change while the "
                "chains run. Read it first, as ref[...], and use that value."
            )
        self.data[variable := Var(atom.aval)] = (
            value if isinstance(value, jax.Array) else np.array(value, atom.aval.dtype)
        )
        return variable


def _is_datum(atom: Any, primitive: str) -> bool:
    """Whether a literal may well be another in the next data set. An index or a size is not."""
    if not isinstance(atom, Literal) or np.ndim(atom.val):
        return isinstance(atom, Literal)
    is_quantity = np.result_type(atom.val).kind in "fc" or primitive == "convert_element_type"
    return is_quantity and not np.isnan(atom.val) and abs(atom.val) not in _SIMPLE_NUMBERS


def _variables(atoms: Any) -> list[Any]:
    return [each for each in atoms if not isinstance(each, Literal)]


def _needed(equations: list[Any], outputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """The equations that lead to these outputs or have effects, and the variables they lack."""
    wanted, kept = dict.fromkeys(_variables(outputs)), []
    for equation in reversed(equations):
        if equation.effects or any(each in wanted for each in equation.outvars):
            kept.append(equation)
            for each in equation.outvars:
                wanted.pop(each, None)
            wanted |= dict.fromkeys(_variables(equation.invars))
    return kept[::-1], list(wanted)
