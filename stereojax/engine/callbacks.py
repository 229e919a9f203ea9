"""Carry an exception from host code, through the compiled program that called it, to the user."""

import collections
import contextlib
from collections.abc import Iterator

import jax

# JAX keeps only an exception's words, and may raise them on another thread.
_RAISED: collections.deque[BaseException] = collections.deque(maxlen=16)


@contextlib.contextmanager
def noting_errors() -> Iterator[None]:
    """Around host code that a compiled program calls."""
    try:
        yield
    except BaseException as error:
        _RAISED.append(error)
        raise RuntimeError(f"{error!r} {_mark(error)}") from error


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Around compiled programs. Ctrl-C, too, as a rule finds the process in their host code."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as wrapped:
        for error in list(_RAISED):
            if _mark(error) in str(wrapped):
                _RAISED.remove(error)
                raise error from error.__cause__
        if "KeyboardInterrupt" in str(wrapped):  # in a callback of the user's own
            raise KeyboardInterrupt from None
        raise


def _mark(error: BaseException) -> str:
    return f"(error {id(error):x})"
