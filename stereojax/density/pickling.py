"""Pickle a user's function if that can be done, and otherwise go without it."""

import contextlib
import pickle
import sys
from typing import Any

from stereojax.core.pytree import Pytree


class Lost(Pytree):
    """Stands for a function that did not survive a pickle."""

    def __call__(self, position: Any) -> Any:
        raise ValueError(
            "This kernel was pickled without its logdensity, which has no pickle or has changed. "
            "Give it one with kernel.replace(logdensity=...), or use it before pickling."
        )


def dumps(function: Any) -> bytes | None:
    """A caller such as joblib has loaded a cloudpickle, which takes closures too."""
    others = [module for name, module in list(sys.modules.items()) if name.endswith("cloudpickle")]
    for module in (pickle, *others):
        with contextlib.suppress(Exception):  # each kind of object has its own way to refuse
            return module.dumps(function)
    return None


def loads(pickled: bytes | None) -> Any:
    with contextlib.suppress(Exception):  # as when this process lacks the function's module
        return pickle.loads(pickled or b"")
    return Lost()
