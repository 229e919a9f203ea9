"""Bridges to NumPyro, PyMC and BlackJAX. Each loads, with its library, on first use."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name in ("blackjax", "numpyro", "pymc"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
