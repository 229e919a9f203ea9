"""Warnings that point at the user's own line."""

import inspect
import warnings


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame outside this package and its decorators."""
    frames = (frame.frame.f_globals.get("__name__", "") for frame in inspect.stack(context=0))
    inside = [name.partition(".")[0] in ("stereojax", "contextlib") for name in frames]
    warnings.warn(message, category, stacklevel=[*inside, False].index(False) + 1)
