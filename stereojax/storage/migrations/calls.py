"""Compare a call with the record that an earlier release made of it.

A checkpoint keeps the settings and the version with which it began, since its chunks name its key.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from stereojax.geometry.bounds import Bounds


class ModelCall(NamedTuple):
    """What matters here of a call through an interface to a modelling language."""

    hashed_key: dict[str, Any]  # the settings of the key that the chains use
    has_bounds: bool  # and not only periods


def settings_as_now(
    saved: Mapping[str, Any], now: Mapping[str, Any], model: ModelCall | None
) -> dict[str, Any]:
    """The stored settings, with each as it is now if the same call may have changed it."""
    stored = saved["settings"]
    same = [name for name in saved["defaulted"] if now[name] is None]
    if model and saved["version"] < 3:
        same += ["position", *(n for n, value in model.hashed_key.items() if stored[n] == value)]
    if model and "bounds or period" not in stored and not model.has_bounds:
        same.append("bounds or period")
    return stored | {name: now[name] for name in same}


def for_resuming(saved: dict[str, Any], bounds: Bounds | None) -> dict[str, Any]:
    """Version 1 left a model's angles unwrapped, so its kernel cannot go on."""
    if not (saved["kernel"] and bounds):
        return saved
    is_wrapped = any(isinstance(layer, Bounds) for layer in saved["about"]["projection"].layers)
    return saved if is_wrapped else saved | {"kernel": None}
