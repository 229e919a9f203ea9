"""How long a run goes on: for so many draws, until they are enough, or until time is up."""

import math
import numbers
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from stereojax.checks.convergence import as_columns, convergence
from stereojax.core import validate
from stereojax.core.blas import host_numerics

MOST_TIMES = 32  # num_draws, that min_ess may take
_FEWEST_DRAWS = 100  # a chain, in which the checks can see a chain that is stuck or a missing tail
_MARGIN = 1.15  # on the draws that an ESS seems to need, since its estimate is noisy
_GROWTH = 1.25, 4.0  # the least and the most, between two checks
_WARMUP_SHARE = 0.75  # of max_seconds; sampling is as a rule much the shorter part
_MAX_STEPS = 2**31 - 1  # steps are numbered in int32
_BLOCK = 256  # columns


class Length(NamedTuple):
    num_draws: int
    thin: int
    min_ess: float | None
    warmup_deadline: float  # by `time.monotonic`, like the next
    deadline: float

    @classmethod
    def of(cls, num_draws: Any, thin: Any, min_ess: Any, max_seconds: Any) -> "Length":
        num_draws, thin = validate.count("num_draws", num_draws), validate.count("thin", thin)
        for name, value in (("min_ess", min_ess), ("max_seconds", max_seconds)):
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if value is not None and not (is_number and 0 < value < math.inf):
                raise ValueError(f"{name} must be a positive number or None, got {value!r}")
        if max_seconds is not None and jax.process_count() > 1:
            raise ValueError("max_seconds cannot be used on several hosts, whose clocks differ")
        if num_draws * thin > (limit := _MAX_STEPS // (1 if min_ess is None else MOST_TIMES)):
            raise ValueError(f"num_draws * thin must be at most {limit:,}")
        now, seconds = time.monotonic(), max_seconds or math.inf
        return cls(num_draws, thin, min_ess, now + _WARMUP_SHARE * seconds, now + seconds)

    def with_time_to_draw(self) -> "Length":
        """With sampling's share of the time still to come, however long the call has taken."""
        share = 0 if self.deadline == math.inf else self.deadline - self.warmup_deadline
        return self._replace(deadline=max(self.deadline, time.monotonic() + share))

    @property
    def most(self) -> int:
        return self.num_draws * (1 if self.min_ess is None else MOST_TIMES)

    def first(self, num_chains: int) -> int:
        """The draws a chain before the first check."""
        if self.min_ess is None:
            return self.num_draws
        return min(max(math.ceil(_MARGIN * self.min_ess / num_chains), _FEWEST_DRAWS), self.most)

    def wanted(self, count: int, ess: float, has_warnings: bool) -> int:
        """The draws a chain before the next check; no more than ``count`` if they are enough."""
        if ess >= (self.min_ess or 0):
            return count * (1 + has_warnings)
        return math.ceil(count * np.clip(_MARGIN * self.min_ess / max(ess, 1), *_GROWTH))  # type: ignore[operator]


@host_numerics()
def least_ess(draws: Any) -> float:
    """The least bulk or tail ESS in the summary. A constant has none, and needs none."""
    values = as_columns(draws)[1]
    if values.shape[1] < 4:
        return 0.0
    blocks = (convergence(values[..., i : i + _BLOCK]) for i in range(0, values.shape[2], _BLOCK))
    figures = [block[name] for block in blocks for name in ("ess_bulk", "ess_tail")]
    return float(np.fmin.reduce(np.concatenate(figures), initial=np.inf))
