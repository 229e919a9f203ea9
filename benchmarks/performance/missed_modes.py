"""How often the default search misses a mode, by dimension and by the size of the mode's basin."""

import itertools
import math
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stereojax as sj
from benchmarks.experiment import Experiment, Parts, Setup, markdown

_BASINS = (1, 0.1, 0.01, 0.001, 0.0001, 0)  # edges of the classes, as shares of the box
_NUM_UNIFORM = 200_000  # points that measure a basin


def _terms(centres: Any, scales: Any, x: Any) -> Any:
    """Two round normal laws of equal mass."""
    squares = ((x[..., None, :] - centres) ** 2).sum(axis=-1) / scales**2
    return -squares / 2 - x.shape[-1] * jnp.log(scales)


def _logdensity(centres: Any, scales: Any, x: Any) -> Any:
    return jax.nn.logsumexp(_terms(centres, scales, x))


def _trials(setup: Setup, settings: dict[str, Any], dimension: int) -> list[dict[str, Any]]:
    """The chains start in the wider mode. A mode's basin is where its term is the larger."""
    generator, rows = np.random.default_rng([setup.seed, dimension]), []
    uniform = generator.uniform(-10, 10, (_NUM_UNIFORM // dimension * 2, dimension))
    for number in range(settings["trials"]):
        centres = generator.uniform(2, 6, dimension) * generator.choice([-1, 1], dimension)
        centres = np.stack([centres, -centres])
        # The basin shrinks about as a power of the ratio, which rises with the dimension.
        scales = 0.5 * np.array([1, math.exp(-generator.uniform(0, 7 / dimension**0.5))])
        target = jax.tree_util.Partial(_logdensity, centres, scales)
        with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
            result = sj.sample(
                setup.key(number), target, centres[0], bounds=(-10, 10), progress=False,
                **settings["sizes"],
            )  # fmt: skip
        basin, share = (
            float(_terms(centres, scales, x).argmax(axis=-1).mean())
            for x in (uniform, result.draws)
        )
        row = {"basin": basin, "missed": share < 0.1, "stated": result.modes.least_basin}
        rows.append(row | {"warned": bool(result.warnings)})
    return rows


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "dimensions": setup.pick([2], [2, 5], [2, 5, 20, 50]),
        "trials": setup.pick(1, 10, 30),
        "sizes": setup.pick({"num_warmup": 30, "num_draws": 30, "search": 0}, {}, {}),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for dimension in settings["dimensions"]:
        yield str(dimension), partial(_trials, setup, settings, dimension)


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    def cell(runs: list[dict[str, Any]], high: float, low: float) -> str:
        runs = [run for run in runs if low <= run["basin"] < high]
        return f"{sum(run['missed'] for run in runs)}/{len(runs)}" if runs else "-"

    classes = list(itertools.pairwise(_BASINS))
    header = ["missed, by dimension", *(f"basin {low:g} to {high:g}" for high, low in classes)]
    rows = [
        [
            name,
            *(cell(runs, *each) for each in classes),
            sum(r["missed"] * r["warned"] for r in runs),
            sum(r["missed"] and r["basin"] > r["stated"] for r in runs),
            float(np.median([r["stated"] for r in runs])),
        ]
        for name, runs in results.items()
    ]
    return markdown(
        [*header, "of those, warned", "above the stated basin", "that basin, median"], rows
    )


EXPERIMENTS = [
    Experiment("missed_modes", "how often a mode is missed", _settings, _parts, table=_table)
]
