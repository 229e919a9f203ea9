"""Whole fits under ``jit`` and ``vmap``, beside BlackJAX's window adaptation and NUTS."""

import functools
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import stereojax as sj
from benchmarks import cases, peers, yardstick
from benchmarks.data_sets import FAMILIES, simulated
from benchmarks.experiment import Experiment, Parts, Setup, markdown, source_digest, timed
from benchmarks.isolation import Cap, isolated_row

_CAP = Cap(1800)
_SCORED = 16  # data sets, against their exact draws
_MASSES = ("diagonal", "dense")


def _cold() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    __import__("blackjax")


def _nuts(logdensity: Any, dimension: int, mass: str, steps: int, key: Any) -> Any:
    """Four chains in sequence, which is quicker here than a batch of them."""
    peer, keys = peers.blackjax_nuts(logdensity, mass, steps, steps), jax.random.split(key, (3, 4))
    starts = jax.random.uniform(keys[0, 0], (4, dimension), minval=-2, maxval=2)
    return peer.draw(keys[2], peer.warm_up(keys[1], starts)[0])[0]


def _one(setup: Setup, settings: dict[str, Any], is_ours: bool) -> Iterator[Any]:
    _cold()
    case, steps = cases.load(settings["case"], setup.posteriordb), settings["steps"]
    yield None
    if not is_ours:
        program = jax.jit(partial(_nuts, case.logdensity, case.dimension, "diagonal", steps))
        yield {"seconds": timed(program, setup.key())[1]}
        return
    call = partial(sj.warmup, logdensity=case.logdensity, position=np.zeros(case.dimension))
    call, seconds, efficiencies = jax.jit(partial(call, **settings["options"])), [], []
    for number in range(settings["keys"]):
        tuned, time = timed(call, setup.key(number))
        trace = sj.run(setup.key(100 + number), tuned.kernel, tuned.states, steps)[1]
        score, evaluations = yardstick.score(case, trace.draws), trace.info.num_evaluations.sum()
        seconds.append(time)
        efficiencies.append(float(1000 * score.is_right * score.ess / evaluations))
    yield {"seconds": seconds[0], "again": seconds[-1], "efficiencies": efficiencies}


def _program(name: str, steps: int, how: dict[str, Any]) -> Any:
    """(keys, data) -> draws, and whether they are trusted."""
    family = FAMILIES[name]

    def fit(key: Any, y: Any) -> tuple[Any, Any]:
        logdensity = partial(family.logdensity, y)
        if "mass" in how:
            return _nuts(logdensity, family.dimension, how["mass"], steps, key), True
        result = sj.pure_sample(key, logdensity, jnp.zeros(family.dimension), **how)
        return result.draws, result.is_trusted

    def in_turn(keys: Any, data: Any) -> Any:
        return jax.lax.map(lambda both: fit(*both), (keys, data))

    return jax.jit(in_turn if how.get("in_turn") else jax.vmap(fit))


def _many(setup: Setup, name: str, count: int, steps: int, how: dict[str, Any]) -> Iterator[Any]:
    _cold()
    (truths, data), keys = simulated(name, count, setup.seed), jax.random.split(setup.key(), count)
    yield None
    program, compiling = timed(lambda: _program(name, steps, how).lower(keys, data).compile())
    # A short run is timed three times.
    runs = [timed(program, keys, data) for _ in range(3 if count <= _SCORED else 1)]
    draws, is_trusted = jax.device_get(runs[0][0])
    generator, scores = np.random.default_rng(setup.seed), []
    for y, some in zip(data[:_SCORED], draws, strict=False):
        exact = FAMILIES[name].exact(generator, y)
        scores.append(yardstick.score(yardstick.from_reference(None, 0, np.asarray, exact), some))
    ranks = (draws < truths[:, None, None]).mean(axis=(1, 2))
    seconds = float(np.median([time for _, time in runs]))
    yield {
        "compiling": compiling,
        "seconds": seconds,
        "rate": count * np.mean([each.is_right * each.ess for each in scores]) / seconds,
        "right": f"{sum(each.is_right for each in scores)}/{len(scores)}",
        "flagged": int(count - is_trusted.sum()),
        "megabytes": program.memory_analysis().temp_size_in_bytes / 2**20,
        "tenths": [np.histogram(column, 10, (0, 1))[0].tolist() for column in ranks.T],
    }


@functools.cache  # several comparisons share the trials of the peer
def _row(setup: Setup, steps: int, name: str, count: int, **how: Any) -> dict[str, Any]:
    return isolated_row(_CAP, _many, setup, name, count, steps, how)


def _compared(
    setup: Setup, settings: dict[str, Any], name: str, count: int, options: dict[str, Any]
) -> dict[str, Any]:
    """The peer's mass is the better one on a few data sets."""

    row = partial(_row, setup, settings["steps"], name)

    few, masses = settings["counts"][0], settings["masses"]
    trials = {mass: row(few, mass=mass) for mass in masses}
    mass = max(trials, key=lambda mass: trials[mass].get("rate", 0))
    return {
        "stereojax": row(count, **settings["options"] | options),
        "vmap": trials[mass] if count == few else row(count, mass=mass),
        "loop": row(count, mass=mass, in_turn=True),
        "mass": mass,
    }


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "case": "schools_centered" if setup.posteriordb else "funnel_10",
        "options": setup.pick({"num_warmup": 30, "layers": ()}, {}, {}),
        "keys": setup.pick(1, 3, 5),
        "steps": setup.pick(32, 1000, 1000),
        "models": setup.pick([], ["linear"], list(FAMILIES)),
        "counts": setup.pick([2], [8], [8, 256]),
        "masses": setup.pick(_MASSES[:1], _MASSES, _MASSES),
        "calibrated": setup.pick(2, 100, 1000),
        "source": source_digest(),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for who in ("stereojax", "BlackJAX"):
        yield f"jit/{who}", partial(isolated_row, _CAP, _one, setup, settings, who == "stereojax")
    compared = partial(_compared, setup, settings)
    for name in settings["models"]:
        for count in settings["counts"]:
            yield f"vmap/{name}/{count}", partial(compared, name, count, {})
    if settings["models"]:
        fewer = {"layers": ("affine", "radial")}
        yield "vmap/linear, two layers/8", partial(compared, "linear", 8, fewer)
    yield "calibration", partial(compared, "linear", settings["calibrated"], {"num_draws": 250})


def _vmap_row(part: str, runs: dict[str, Any]) -> list[Any]:
    ours, peer, loop = (runs[who] for who in ("stereojax", "vmap", "loop"))
    times = [run[measure] for measure in ("compiling", "seconds") for run in (ours, peer)]
    rates = [ours["rate"], *(ours["rate"] / (run["rate"] or np.nan) for run in (peer, loop))]
    verdicts = [ours["right"], peer["right"], ours["flagged"], ours["megabytes"], runs["mass"]]
    return [part, *times, *rates, *verdicts]


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [
        [part, run["seconds"], run.get("again"), np.round(run.get("efficiencies", [])).tolist()]
        for part, run in results.items()
        if part.startswith("jit")
    ]
    header = [settings["case"], "first call, seconds", "again", "ESS / 1000 evaluations"]
    tables = [markdown(header, rows)]
    header = ["fits", "compiling", "BlackJAX's", "running", "BlackJAX's", "ESS / s"]
    header += ["times its vmap", "times its loop", "right", "BlackJAX's", "flagged", "MB", "mass"]
    rows = [_vmap_row(*each) for each in results.items() if not each[0].startswith("jit")]
    tables.append(markdown(header, rows))
    rows = [
        [who, column, " ".join(map(str, tenths)), float(stats.chisquare(tenths).pvalue)]
        for who in ("stereojax", "vmap")
        for column, tenths in enumerate(
            results.get("calibration", {}).get(who, {}).get("tenths", ())
        )
    ]
    tables.append(markdown(["calibration", "parameter", "ranks in each tenth", "p, by χ²"], rows))
    return "\n\n".join(tables)


EXPERIMENTS = [
    Experiment("transformed", "whole fits under jit and vmap", _settings, _parts, table=_table)
]
