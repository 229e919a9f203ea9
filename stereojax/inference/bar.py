"""A progress bar that the host drives, so that it is the same on any devices."""

import importlib.util
import sys
from typing import Any

import jax


def progress_bar(show: bool | None, total: int) -> Any:
    """A tqdm bar over steps. ``None`` shows it in a terminal or a notebook, and not in a log."""
    if show not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, got {show!r}")
    # Without the widgets the automatic choice would warn, and the text bar serves as well.
    has_widgets = importlib.util.find_spec("ipywidgets")
    tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not show or jax.process_index() > 0
    return tqdm(total=total, desc="compiling", unit="step", disable=hidden)
