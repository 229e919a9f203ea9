"""By the wall clock: a first call, a second core, a pool and a warm start."""

import os
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks import cases, peers
from benchmarks.experiment import Experiment, Parts, Setup, markdown, timed
from benchmarks.isolation import Cap, isolated_row
from benchmarks.ours import ours, round_trips
from stereojax.core.threads import usable_cores

_CAP = Cap(600)
_SLEEP, _WORKERS = 0.01, 128  # seconds that the black box takes, and the size of its pool
_TITLES = {
    "first": "a first call, and BlackJAX's NUTS",
    "cores": "one core, and all",
    "pool": f"a black box alone, and on a pool of {_WORKERS}",
    "warm": "after a change of prior: a warm start, and a cold one",
}


def _cold() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def _quietly(*arguments: Any, **options: Any) -> sj.Result:
    with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
        return sj.sample(*arguments, progress=False, **options)


def _ours(setup: Setup, name: str, seed: int, sizes: Any) -> Iterator[Any]:
    _cold()
    case = cases.load(name, setup.posteriordb)
    yield None
    with round_trips() as trips:
        run = ours(case, seed, **sizes)
    yield {"seconds": run["whole_seconds"], "round_trips": len(trips), "right": run["right"]}


def _nuts(setup: Setup, name: str, seed: int, sizes: Any) -> Iterator[Any]:
    """With a diagonal mass and four chains in sequence, which compiles soonest."""
    _cold()
    case, steps = cases.load(name, setup.posteriordb), sizes.get("num_draws", 1000)
    peer = peers.blackjax_nuts(case.logdensity, "diagonal", steps, steps)
    starts = np.random.default_rng(seed).uniform(-2, 2, (4, case.dimension))
    first, second = jax.random.split(jax.random.key(seed), (2, 4))
    yield None
    yield {"seconds": timed(lambda: peer.draw(second, peer.warm_up(first, starts)[0]))[1]}


def _first(*arguments: Any) -> list[dict[str, Any]]:
    return [isolated_row(_CAP, work, *arguments) for work in (_ours, _nuts)]


def _cores(*arguments: Any) -> list[dict[str, Any]]:
    """A new process inherits the cores of this thread."""
    cores = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(cores)})
        alone = isolated_row(_CAP, _ours, *arguments)
    finally:
        os.sched_setaffinity(0, cores)
    return [alone, isolated_row(_CAP, _ours, *arguments)]


def _pool(setup: Setup, name: str, seed: int, sizes: Any) -> list[dict[str, Any]]:
    """The run with no pool does not sleep, and is charged for it: that would take many minutes."""
    calls, logdensity = [], lambda x: -3 * np.log1p(x**2 / 5).sum()

    def seconds(function: Any, pool: Any) -> float:
        box = sj.black_box(function, pool=pool)
        call = partial(_quietly, jax.random.key(seed), box, np.zeros(5), **sizes)
        return timed(call)[1]

    alone = seconds(lambda x: calls.append(None) or logdensity(x), None) + _SLEEP * len(calls)
    with ThreadPoolExecutor(_WORKERS) as pool:
        shared = seconds(lambda x: time.sleep(_SLEEP) or logdensity(x), pool)
    return [{"seconds": alone}, {"seconds": shared}]


def _hierarchy(scale: Any, x: Any) -> Any:
    """Eight centred effects, whose own scale has a half normal prior of this one."""
    mean, log_spread, effects, spread = x[0], x[1], x[2:], jax.numpy.exp(x[1])
    prior = -((mean / 5) ** 2) / 2 - (spread / scale) ** 2 / 2 - 7 * log_spread
    return prior - (((effects - mean) / spread) ** 2 + (effects - np.arange(8)) ** 2 / 4).sum() / 2


def _warm(setup: Setup, name: str, seed: int, sizes: Any) -> list[dict[str, Any]]:
    """The name has the prior's scale before and after. Each call is timed on its second run."""
    before, after = (
        jax.tree_util.Partial(_hierarchy, np.array(float(x))) for x in name.split(" to ")
    )
    call = partial(_quietly, jax.random.key(seed), position=np.zeros(10), **sizes)
    calls = [partial(call, after, warm_start=start) for start in (call(before), None)]
    return [{"seconds": [timed(each)[1] for _ in range(2)][1]} for each in calls]


def _settings(setup: Setup) -> dict[str, Any]:
    has_data = setup.posteriordb is not None
    small = ["kidiq", "ark", "eight_schools", "garch"] if has_data else ["t3_2"]
    large = ["irt_2pl", "lsat"] if has_data else ["skew_t_100"]
    return {
        "first": setup.pick(["t3_2"], small, small),
        "cores": setup.pick([], large[:1], large) if hasattr(os, "sched_setaffinity") else [],
        "pool": ["product_t5_5"],
        "warm": setup.pick(["1 to 2"], *[["1 to 1.2", "1 to 10", "10 to 0.3"]] * 2),
        "sizes": setup.pick({"num_warmup": 30, "num_draws": 30}, {}, {}),
        "num_cores": usable_cores(),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for seed in range(setup.seed, setup.seed + (setup.keys or setup.pick(1, 1, 3))):
        for kind, work in zip(_TITLES, (_first, _cores, _pool, _warm), strict=True):
            for name in settings[kind]:
                yield f"{kind}/{name}/{seed}", partial(work, setup, name, seed, settings["sizes"])


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = []
    for kind, title in _TITLES.items():
        for name in settings[kind]:
            if pairs := [x for part, x in results.items() if part.startswith(f"{kind}/{name}/")]:
                seconds = np.array([[run["seconds"] for run in pair] for pair in pairs])
                figures = np.median(np.c_[seconds, seconds[:, 0] / seconds[:, 1]], axis=0)
                trips = np.median([pair[0].get("round_trips", np.nan) for pair in pairs])
                rows.append([title, name, *figures.tolist(), float(trips)])
    return markdown(["what", "target", "seconds", "the other's", "ratio", "round trips"], rows)


EXPERIMENTS = [
    Experiment(
        "waits",
        "a first call, more cores, a pool and a warm start",
        _settings,
        _parts,
        table=_table,
    )
]
