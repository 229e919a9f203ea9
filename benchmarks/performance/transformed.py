"""Warm-up under ``jit``, beside a plain call; and under ``vmap``, beside BlackJAX's."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import stereojax as sj
from benchmarks import cases, peers, yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.isolation import Cap, isolated_row

_CAP = Cap(1800)
_DESIGN = np.random.default_rng(0).normal(size=(30, 5)) @ np.triu(np.ones((5, 5)))


def _cold() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def _one(setup: Setup, settings: dict[str, Any], is_jitted: bool) -> Iterator[Any]:
    _cold()
    case = cases.load(settings["case"], setup.posteriordb)
    call = partial(sj.warmup, logdensity=case.logdensity, position=np.zeros(case.dimension))
    call = partial(call, **settings["options"])
    call, seconds, efficiencies = jax.jit(call) if is_jitted else call, [], []
    yield None
    for number in range(settings["keys"]):
        started = time.process_time()
        tuned = jax.block_until_ready(call(setup.key(number)))
        seconds.append(time.process_time() - started)
        trace = sj.run(setup.key(100 + number), tuned.kernel, tuned.states, settings["draws"])[1]
        score, evaluations = yardstick.score(case, trace.draws), trace.info.num_evaluations.sum()
        efficiencies.append(float(1000 * score.is_right * score.ess / evaluations))
    yield {"seconds": seconds[0], "again": seconds[-1], "efficiency": np.median(efficiencies)}


def _regression(y: Any, x: Any) -> Any:
    """With flat priors on the slopes and on the log of the noise."""
    return -len(y) * x[-1] - jnp.sum((y - _DESIGN @ x[:-1]) ** 2) * jnp.exp(-2 * x[-1]) / 2


def _score(y: np.ndarray, draws: np.ndarray) -> yardstick.Score:
    slopes, (squares,), *_ = np.linalg.lstsq(_DESIGN, y)
    df = len(y) - len(slopes)
    errors = np.sqrt(squares / df * np.diag(np.linalg.inv(_DESIGN.T @ _DESIGN)))
    ranks = stats.t.cdf((draws[..., :-1] - slopes) / errors, df)
    noise = stats.chi2.sf(squares * np.exp(-2 * draws[..., -1:]), df)
    return yardstick.score(cases.independent(None, 6, stats.uniform()), np.dstack([ranks, noise]))


def _stereojax(settings: dict[str, Any], key: Any, y: Any) -> Any:
    first, second = jax.random.split(key)
    tuned = sj.warmup(first, Partial(_regression, y), jnp.zeros(6), **settings["options"])
    return sj.run(second, tuned.kernel, tuned.states, settings["draws"] // 4)[1].draws


def _blackjax(settings: dict[str, Any], key: Any, y: Any) -> Any:
    peer = peers.blackjax_nuts(partial(_regression, y), "dense", *[settings["draws"]] * 2)
    keys = jax.random.split(key, (3, 4))
    starts = jax.random.uniform(keys[0, 0], (4, 6), minval=-2, maxval=2)
    return peer.draw(keys[2], peer.warm_up(keys[1], starts)[0])[0]


def _many(setup: Setup, settings: dict[str, Any], sampler: Any) -> Iterator[Any]:
    _cold()
    __import__("blackjax")
    generator, count = np.random.default_rng(setup.seed), settings["data_sets"]
    noise = generator.lognormal(size=(count, 1)) * generator.normal(size=(count, len(_DESIGN)))
    data = generator.normal(size=(count, 5)) @ _DESIGN.T + noise
    keys = jax.random.split(setup.key(), count)
    yield None
    started = time.process_time()
    program = jax.jit(jax.vmap(partial(sampler, settings))).lower(keys, data).compile()
    compiled = time.process_time()
    draws = np.asarray(program(keys, data))
    times = {"seconds": time.process_time() - started, "again": time.process_time() - compiled}
    scores = [_score(*each) for each in zip(data, draws, strict=True)]
    right, ess = sum(each.is_right for each in scores), np.median([each.ess for each in scores])
    yield times | {"right": f"{right}/{count}", "ess": ess}


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "case": "schools_centered" if setup.posteriordb else "funnel_10",
        "options": setup.pick({"num_warmup": 30, "layers": ()}, {}, {}),
        "keys": setup.pick(1, 3, 5),
        "draws": setup.pick(32, 1000, 1000),
        "data_sets": setup.pick(2, 8, 64),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for name, work, argument in (
        ("plain", _one, False),
        ("jit", _one, True),
        ("vmap", _many, _stereojax),
        ("BlackJAX under vmap", _many, _blackjax),
    ):
        yield name, partial(isolated_row, _CAP, work, setup, settings, argument)


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    times = {"seconds": "CPU seconds, first call", "again": "compiled"}
    tables = []
    for title, names, columns in (
        (settings["case"], ("plain", "jit"), {"efficiency": "ESS / 1000 evaluations"}),
        ("regressions", ("vmap", "BlackJAX under vmap"), {"right": "right", "ess": "median ESS"}),
    ):
        rows = [[name, *map(results[name].get, times | columns)] for name in names]
        tables.append(markdown([title, *(times | columns).values()], rows))
    return "\n\n".join(tables)


EXPERIMENTS = [
    Experiment("transformed", "warm-up under jit and vmap", _settings, _parts, table=_table)
]
