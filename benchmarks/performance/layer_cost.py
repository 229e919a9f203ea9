"""Cheap densities, on which a learned layer can cost more by the clock than it saves."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import stereojax as sj
from benchmarks import cases, yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from stereojax.fitting.family import LEARNERS, layer_names

_LEARNED = [learner.name for learner in LEARNERS]


def _standardised(normals_of: Any, log_jacobian: Any, dimension: int) -> yardstick.Case:
    def logdensity(x: Any) -> Any:
        return log_jacobian(x) - jnp.sum(normals_of(x) ** 2) / 2

    quantiles = np.tile(stats.norm.ppf(yardstick.LEVELS)[:, None], dimension)
    return yardstick.Case(logdensity, dimension, lambda x: np.asarray(normals_of(x)), quantiles)


def _funnel(slope: float, dimension: int) -> yardstick.Case:
    def normals_of(x: Any) -> Any:
        return jnp.concatenate([x[..., :1], x[..., 1:] * jnp.exp(-slope * x[..., :1])], axis=-1)

    return _standardised(normals_of, lambda x: -slope * (dimension - 1) * x[0], dimension)


def _bent(bend: float, dimension: int) -> yardstick.Case:
    """The sum of half of the coordinates follows the square of the others' sum."""
    half = dimension // 2

    def normals_of(x: Any) -> Any:
        shift = bend * (x[..., :half].sum(axis=-1, keepdims=True) ** 2 / half - 1) / half**0.5
        return jnp.concatenate([x[..., :half], x[..., half:] - shift], axis=-1)

    return _standardised(normals_of, lambda x: 0, dimension)


# Each shape is mild, where the layer that fits it should hardly pay, and strong.
_TARGETS = {
    "log_gamma_200, mild": partial(cases.log_gamma, 100, 200),
    "log_gamma_200, strong": partial(cases.log_gamma, 5, 200),
    "funnel_100, mild": partial(_funnel, 0.03, 100),
    "funnel_100, strong": partial(_funnel, 0.3, 100),
    "bent_50, mild": partial(_bent, 0.15, 50),
    "bent_50, strong": partial(_bent, 1, 50),
}


def _rate(case: yardstick.Case, key: Any, layers: Any, sizes: dict[str, int]) -> dict[str, Any]:
    """The ESS a second of compiled sampling, at the best of three timings."""
    tuned = sj.warmup(
        key, case.logdensity, np.zeros(case.dimension), layers=layers, num_warmup=sizes["warmup"]
    )
    seconds = []
    for _ in range(4):
        started = time.process_time()
        draws = np.asarray(sj.run(key, tuned.kernel, tuned.states, sizes["draws"])[1].draws)
        seconds.append(time.process_time() - started)
    score = yardstick.score(case, draws)
    used = [name for name in _LEARNED if f"A {name} layer" in tuned.reason]
    return {"rate": score.is_right * score.ess / min(seconds), "used": used}


def _compared(setup: Setup, settings: dict[str, Any], name: str, number: int) -> dict[str, Any]:
    case, key, sizes = _TARGETS[name](), jax.random.key(setup.seed + number), settings["sizes"]
    default = _rate(case, key, None, sizes)
    without = {
        left: _rate(case, key, [each for each in layer_names() if each != left], sizes)["rate"]
        for left in default["used"]
    }
    return default | {"without": without}


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "targets": setup.pick(["bent_50, mild"], list(_TARGETS), list(_TARGETS)),
        "keys": setup.pick(1, 1, 3),
        "sizes": setup.pick({"warmup": 30, "draws": 30}, *[{"warmup": None, "draws": 1000}] * 2),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for name in settings["targets"]:
        for number in range(settings["keys"]):
            yield f"{name}/{number}", partial(_compared, setup, settings, name, number)


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = []
    for name in settings["targets"]:
        runs = [run for part, run in results.items() if part.startswith(name)]
        rows.append([name, float(np.median([run["rate"] for run in runs]))])
        for layer in _LEARNED:
            pairs = [(run["rate"], run["without"][layer]) for run in runs if layer in run["used"]]
            ratios = [f"{ours / other:.2g}" if other else "wrong without" for ours, other in pairs]
            rows[-1].append(", ".join(ratios) or "not kept")
    return markdown(["target", "ESS / s", *(f"over that without {x}" for x in _LEARNED)], rows)


EXPERIMENTS = [
    Experiment(
        "layer_cost", "whether a kept layer pays by the clock", _settings, _parts, table=_table
    )
]
