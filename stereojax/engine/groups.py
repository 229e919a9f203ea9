"""Run a compiled kernel on groups of chains, which the cores take in turn."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax.core.staging import to_host
from stereojax.core.threads import in_parallel, joined
from stereojax.engine.move import Tuning
from stereojax.kernels.base import State
from stereojax.kernels.chains import Recording

_LEAST_WORK = 2e4  # in an evaluation of a group; with less, a loop's overhead outweighs it
_MOST_GROUPS = 64

Outcome = tuple[Tuning, State, Recording]


def count(num_chains: int, point_work: float, is_serial: bool) -> int:
    """How many equal groups there should be. It does not depend on the cores."""
    # Fewer chains would pool too little to tune a step, or share too little of a matrix product.
    least = max(4 if is_serial else 8, _LEAST_WORK / point_work)
    counts = range(1, min(int(num_chains / least), _MOST_GROUPS) + 1)
    return max((each for each in counts if num_chains % each == 0), default=1)


def run_apart(
    run: Callable[[Array, State], Outcome], num_groups: int, seeds: Array, states: State, rows: int
) -> Outcome:
    """``run`` for each group, with the first ``rows`` of its draws. The median tuning goes on."""
    whole = to_host((seeds, states))

    def run_group(chains: Any) -> tuple[Tuning, Any]:
        tuning, moved, recording = to_host(run(*jax.tree.map(lambda leaf: leaf[chains], whole)))
        return tuning, (moved, jax.tree.map(lambda x: x[:, :rows], recording))

    groups = np.arange(len(seeds)).reshape(num_groups, -1)
    tunings, parts = zip(*in_parallel(run_group, list(groups)), strict=True)
    return jax.tree.map(_median, *tunings), *joined(parts)


def _median(*numbers: Any) -> Any:
    """Exact if they are equal."""
    return numbers[0] * np.exp(np.median(np.log(np.divide(numbers, numbers[0]))))
