"""One call of `sample` on a case, scored by the yardstick."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import stereojax as sj
from benchmarks import yardstick
from stereojax.engine.batches import Batches


@contextlib.contextmanager
def round_trips() -> Iterator[list[None]]:
    """An entry for each batch or chunk of steps, since each begins with a look at the deadline."""
    trips: list[None] = []
    with mock.patch.object(Batches, "_check_deadline", lambda self: trips.append(None)):
        yield trips


def ours(case: yardstick.Case, seed: int, start: float = 0.0, **options: Any) -> dict[str, Any]:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
        position = np.full(case.dimension, start, options.pop("dtype", float))
        result = sj.sample(
            jax.random.key(seed), case.logdensity, position, progress=False, **options
        )
    return yardstick.scored(
        case,
        result.draws,
        whole_seconds=time.perf_counter() - started,
        seconds=result.sampling_seconds,
        evaluations=int(result.info.num_evaluations.sum()),
        warmup_evaluations=result.num_warmup_evaluations,
        warned=bool(result.warnings),
        how=result.method,
    )
