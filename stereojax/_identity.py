"""Know a function by its traced program with all its constants, and not by its name or its text.

Every cache of compiled programs and every file takes its idea of "the same density" from here.
"""

import hashlib
import importlib.metadata
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from stereojax._pytree import Pytree, static
from stereojax._staging import is_traced
from stereojax._version import __version__

_TRACING_LIBRARIES = ("jax", "numpyro", "pymc", "pytensor")


class Identity(NamedTuple):
    """Two functions with equal identities compute the same."""

    exact: str
    unordered: str  # ignores the order of the operations, which can differ between processes
    opaque: tuple[Any, ...]  # what a digest cannot see into, such as a callback


class Identified(Pytree):
    """A function whose pytree structure changes with what it computes, and so keys ``jit``."""

    function: Callable[[Any], Any]
    identity: Identity = static()

    def __call__(self, position: Any) -> Any:
        return self.function(position)


def identified(
    function: Any, position: Any, call: Callable[[Any, Any], Any] = lambda f, x: f(x)
) -> Identified:
    """``function``, tied to what ``call(function, position)`` computes now.

    Data that it has as leaves stay arguments, so new data of the same shape compile nothing.
    """
    if isinstance(function, Identified):
        return function
    # JAX would reuse its trace of any function object that it has seen.
    program = jax.make_jaxpr(lambda *arguments: call(*arguments))(function, position)
    reader = _Reader()
    reader.read(program)
    exact, unordered = _digest(reader.parts + reader.wiring), _digest(sorted(reader.parts))
    return Identified(function, Identity(exact, unordered, tuple(reader.opaque)))


def signature(function: Identified) -> dict[str, str]:
    """The identity for a file: with the bound data, and the versions under which it holds."""
    data = [_numbers(leaf) for leaf in jax.tree.leaves(function)]
    versions = [__version__, *map(_version, _TRACING_LIBRARIES)]
    return {"digest": _digest([function.identity.unordered, *data]), "versions": _digest(versions)}


def has_changed(stored: dict[str, str] | None, now: dict[str, str]) -> bool:
    """Whether two signatures are known to differ. Other versions may trace one function apart."""
    return stored is not None and stored["versions"] == now["versions"] and stored != now


class _Reader:
    """Lists a program's operations and constants, and those of every program inside it."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.wiring: list[str] = []
        self.opaque: list[Any] = []

    def read(self, program: Any) -> None:
        for constant in getattr(program, "consts", ()):
            if is_traced(constant):  # it has no value yet, so this program is like no other
                self.opaque.append(object())
            else:
                self.parts.append(_numbers(constant))
        program, places = getattr(program, "jaxpr", program), dict[Any, int]()

        def connect(variables: Iterable[Any]) -> None:
            for each in variables:
                if hasattr(each, "val"):
                    self.parts.append(_numbers(each.val))
                    self.wiring.append("literal")
                else:
                    self.wiring.append(f"{places.setdefault(each, len(places))} {each.aval}")

        connect((*program.constvars, *program.invars))
        for equation in program.eqns:
            name = equation.primitive.name
            # A rule for derivatives is a new object at each trace, and changes no value.
            has_rules = name.startswith(("custom_jvp", "custom_vjp"))
            parameters = [
                f"{key}={self._describe(value, has_rules)}"
                for key, value in sorted(equation.params.items())
                if key != "name"
            ]
            self.parts.append(f"{name}({', '.join(parameters)})")
            connect((*equation.invars, *equation.outvars))
        connect(program.outvars)

    def _describe(self, value: Any, has_rules: bool) -> str:
        if hasattr(value, "eqns"):
            self.read(value)
            return "program"
        if isinstance(value, tuple | list):
            return str([self._describe(item, has_rules) for item in value])
        if isinstance(value, np.ndarray | jax.Array):
            return _numbers(value)
        is_function = callable(value) and not isinstance(value, type)
        if not is_function and " at 0x" not in (text := repr(value)):
            return text
        if not has_rules:
            self.opaque.append(value)
        return "opaque"


def _numbers(value: Any) -> str:
    dtype = jax.typeof(value).dtype
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return _numbers(jax.random.key_data(value))
    if not getattr(value, "is_fully_addressable", True):  # other hosts hold parts of it
        from jax.experimental import multihost_utils

        value = multihost_utils.process_allgather(value, tiled=True)
    array = np.asarray(value, dtype)
    return f"{dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return ""
