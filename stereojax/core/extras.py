"""Import an optional dependency, or say how to get it."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ImportError(
            f"This needs {package}, which is optional. Run `pip install {package}`, or install "
            f'stereojax with its extra: `pip install ".[{extra}]"` in its checkout.'
        ) from error
