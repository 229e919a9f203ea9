"""Know a function by its traced program and its data, and not by its name or its text.

Every cache of compiled programs and every file takes its idea of "the same density" from here.
"""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from stereojax._version import __version__
from stereojax.core.precision import full_precision
from stereojax.core.pytree import Pytree, static
from stereojax.core.staging import is_traced, varying, varying_shapes
from stereojax.density.pickling import Lost, dumps, loads
from stereojax.density.tracing import split

_TRACING_LIBRARIES = ("jax", "numpyro", "pymc", "pytensor")
_NUM_SEEN = 4  # positions
HARMLESS = 0.01  # a change in a log density, in nats

Call = Callable[[Any, Any], Any]  # (function, position) -> its checked value


class Identity(NamedTuple):
    """Two programs with equal identities compute the same from the same arguments."""

    digest: str
    opaque: tuple[Any, ...]  # what a digest cannot see into, such as a callback


@dataclasses.dataclass(frozen=True)
class _Program:
    """Compares by its identity, and so keys ``jit``."""

    identity: Identity
    jaxpr: Any = dataclasses.field(compare=False)

    def __call__(self, *arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, (), *arguments)


@dataclasses.dataclass(frozen=True)
class _Origin:
    """What was traced. It has no part in a comparison."""

    function: Any = dataclasses.field(compare=False)
    position: Any = dataclasses.field(compare=False)  # shapes and dtypes
    call: Call = dataclasses.field(compare=False)
    seen: Any = dataclasses.field(default=None, compare=False)  # some positions, and its values
    setup: Any = dataclasses.field(default=None, compare=False)  # that of `split`, and its data


class Identified(Pytree):
    """A function as it was when it was traced. Its data are leaves, so new ones compile nothing."""

    data: tuple[Any, ...]
    program: _Program = static()
    inputs: Any = static()  # the structure of a position
    outputs: Any = static()
    origin: _Origin = static()

    def __call__(self, position: Any) -> Any:
        given, wanted = self.inputs.flatten_up_to(position), jax.tree.leaves(self.origin.position)
        leaves = [jnp.asarray(x, like.dtype) for x, like in zip(given, wanted, strict=True)]
        if [x.shape for x in leaves] != [like.shape for like in wanted]:
            shapes = (jax.tree.map(np.shape, each) for each in (self.origin.position, position))
            raise ValueError("position must have the shape {}, got {}".format(*shapes))
        return self.outputs.unflatten(self.program(*self.data, *varying(leaves)))

    def seen_at(self, positions: Any, values: Any) -> "Identified":
        """With its values at a few stacked positions, which tell a pickle if a callback changed."""
        seen = jax.tree.map(lambda leaf: np.array(leaf[:_NUM_SEEN]), (positions, values))
        return self.replace(origin=dataclasses.replace(self.origin, seen=seen))

    def __reduce__(self) -> tuple[Any, ...]:
        """A traced program has no pickle, so the function stands for it, if it is unchanged."""
        origin, is_double = self.origin, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        with contextlib.suppress(Exception):  # whatever the user's objects raise
            if pickled := dumps(dataclasses.replace(origin, setup=None)):
                now = identified(origin.function, origin.position, origin.call)
                if (now.program, _all_numbers(now.data)) == (self.program, _all_numbers(self.data)):
                    return _unpickled, (pickled, signature(now), is_double)
        return Lost, ()

    def __deepcopy__(self, memo: Any) -> "Identified":
        return self


def _unpickled(pickled: bytes, stored: dict[str, str], is_double: bool) -> Any:
    """A function pickles by its name, and what it reads may have changed since."""
    with contextlib.suppress(Exception):  # as when this process lacks the function's module
        origin = loads(pickled)
        with jax.enable_x64(is_double):
            then = identified(origin.function, origin.position, origin.call)
            now = signature(then)
            is_known = now == stored and not then.program.identity.opaque
            if has_changed(stored, now) or not (is_known or _agrees(then, origin.seen)):
                return Lost()
        again = identified(origin.function, origin.position, origin.call)
        return again.seen_at(*origin.seen) if origin.seen else again
    return Lost()


def _agrees(function: Identified, seen: Any) -> bool:
    if seen is None:
        return True
    rounding = 64 * np.finfo(seen[1].dtype).eps
    return np.allclose(jax.vmap(function)(seen[0]), seen[1], rounding, HARMLESS)


def identified(function: Any, position: Any, call: Call = operator.call) -> Identified:
    """``function``, tied to what ``call(function, position)`` computes now."""
    like = jax.tree.map(_shape_and_dtype, position)
    if isinstance(function, Identified):
        if jax.tree.leaves(like) == jax.tree.leaves(function.origin.position):
            return function
        function = function.origin.function
    origin = _Origin(function, like, call)
    traced, outputs = _trace(origin)
    setup, body, data = split(traced, jax.tree.leaves(function))
    reader = _Reader(body)
    if reader.has_rules:
        reader.read_derivative(body, len(setup.outvars))
    values = _set_up(_Program(_Reader(setup).identity, setup), data)
    program, structure = _Program(reader.identity, body), jax.tree.structure
    origin = dataclasses.replace(origin, setup=(setup, data))
    return Identified(tuple(values), program, structure(like), structure(outputs), origin)


def compiled_call(function: Callable[[Any], Any], argument: Any) -> Any:
    """``function(argument)`` as one program, which serves again for new data in its closure."""
    return _call(identified(Partial(function), argument), argument)


_call = jax.jit(operator.call)


def _shape_and_dtype(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))


@full_precision()
def _trace(origin: _Origin) -> tuple[Any, Any]:
    """Through a new function of the leaves alone, so that JAX neither reuses nor keeps anything."""
    structure: Any
    leaves, structure = jax.tree.flatten(origin.function)

    def traced(leaves: list[Any], position: Any) -> Any:
        return origin.call(structure.unflatten(leaves), position)

    return jax.make_jaxpr(traced, return_shape=True)(leaves, varying_shapes(origin.position))


def _set_up(program: _Program, data: list[Any]) -> list[Any]:
    values = _apply(program, data) if program.jaxpr.eqns else program(*data)
    return [x if is_traced(x) or not _is_on_one_device(x) else _placed(x) for x in values]


def _is_on_one_device(value: Any) -> bool:
    return not isinstance(value, jax.Array) or len(value.sharding.device_set) == 1


def _placed(value: Any) -> Any:
    """On the default device, but free to follow the chains to others."""
    return jax.device_put(np.asarray(value) if getattr(value, "committed", False) else value)


_apply = jax.jit(lambda program, data: program(*data), static_argnums=0)


def signature(function: Identified) -> dict[str, str]:
    """The identity for a file: with the data as they were given, and the versions it holds under.

    It ignores the order of the operations, which can differ between processes.
    """
    bound = _all_numbers(jax.tree.leaves(function.origin.function))
    parts = [*sorted(_Reader(_trace(function.origin)[0]).parts), *bound]
    versions = [__version__, *map(_version, _TRACING_LIBRARIES)]
    return {"digest": _digest(parts), "versions": _digest(versions)}


def has_changed(stored: dict[str, str] | None, now: dict[str, str]) -> bool:
    """Whether two signatures are known to differ. Other versions may trace one function apart."""
    return stored is not None and stored["versions"] == now["versions"] and stored != now


class _Reader:
    """Lists a program's operations and constants, and those of every program inside it."""

    def __init__(self, program: Any) -> None:
        self.parts: list[str] = []
        self.wiring: list[str] = []
        self.opaque: list[Any] = []
        self.has_rules = False  # for derivatives
        self.read(program)

    @property
    def identity(self) -> Identity:
        return Identity(_digest(self.parts + self.wiring), tuple(self.opaque))

    @full_precision()
    def read_derivative(self, program: Any, num_data: int) -> None:
        """A rule for derivatives may hold data of its own, which only a derivative shows."""

        def derivative(data: list[Any], position: list[Any]) -> Any:
            values, pull_back = jax.vjp(
                lambda x: jax.core.eval_jaxpr(program, (), *data, *x), position
            )
            return values, pull_back(values)

        like = [each.aval for each in program.invars]
        with contextlib.suppress(ValueError, NotImplementedError, TypeError):  # there is none
            self.read(jax.make_jaxpr(derivative)(like[:num_data], like[num_data:]))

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
            self.has_rules |= has_rules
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


def _all_numbers(values: Iterable[Any]) -> list[str]:
    return list(map(_numbers, values))


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return ""
