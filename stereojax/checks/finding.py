"""A reason not to trust a run. Code reads its kind, and only people read its text."""

import enum
from typing import NamedTuple


class Kind(enum.StrEnum):
    """Files hold these values."""

    # Of the call.
    CUT_SHORT = enum.auto()  # warm-up was
    ENDED_EARLY = enum.auto()  # sampling did
    UNCHECKED = enum.auto()
    # Of the density.
    IMPROPER = enum.auto()
    NOISE = enum.auto()
    ROUNDING = enum.auto()
    WALL = enum.auto()
    NOT_FINITE = enum.auto()
    # Of mass that the draws lack.
    TOO_MANY_MODES = enum.auto()
    MISSED_MODE = enum.auto()
    SEPARATE_MODES = enum.auto()
    NARROW_REGION = enum.auto()
    HEAVY_TAIL = enum.auto()
    # Of the chains.
    KERNEL_LIMIT = enum.auto()
    UNMIXED = enum.auto()
    OTHER = enum.auto()


class Finding(NamedTuple):
    kind: Kind
    text: str
