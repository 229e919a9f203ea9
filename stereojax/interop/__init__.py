"""Interfaces to NumPyro, PyMC, Bambi, Stan and BlackJAX. Each loads on first use."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name in ("bambi", "blackjax", "numpyro", "pymc", "stan"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
