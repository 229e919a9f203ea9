"""Latent fields: the default call beside NUTS, with its time and memory as a series grows."""

import itertools
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks import peers, yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown, timed
from benchmarks.fields import TUNED_ON, UNSEEN, LatentField, level
from benchmarks.isolation import Cap, isolated_row
from benchmarks.performance.scaling import peak_megabytes

_LONG = {f"level_{steps}": partial(level, steps) for steps in (2000, 20_000)}
_MODELS = TUNED_ON | UNSEEN | _LONG
_NUTS = ("diagonal", "low_rank")
_EXPERT = ("level", *_LONG)  # whose marginal is a Kalman filter, as an expert would write it
_MOST_SCORED = 1200  # columns
Run = tuple[np.ndarray, dict[str, Any]]  # the draws, and what they cost


def _ours(model: LatentField, seed: int, sizes: dict[str, int]) -> Run:
    key, start = jax.random.key(seed), np.zeros(model.dimension)
    with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
        result = sj.sample(key, model.logdensity, start, progress=False, **sizes)
    return result.draws, {
        "sampling_seconds": result.sampling_seconds,
        "evaluations": int(result.info.num_evaluations.sum()),
        "warned": bool(result.warnings),
    }


def _nuts(logdensity: Any, dimension: int, mass: str, seed: int, sizes: dict[str, int]) -> Run:
    peer = peers.blackjax_nuts(logdensity, mass, *[sizes.get("num_draws", 1000)] * 2)
    first, second = jax.random.split(jax.random.key(seed), (2, 4))
    chains, _ = peer.warm_up(first, np.random.default_rng(seed).uniform(-2, 2, (4, dimension)))
    draw = peer.draw.lower(second, chains).compile()  # type: ignore[attr-defined]
    (draws, evaluations), seconds = timed(draw, second, jax.block_until_ready(chains))
    return draws, {"sampling_seconds": seconds, "evaluations": int(evaluations.sum())}


def _work(setup: Setup, name: str, who: str, seed: int, sizes: Any, truth: Any) -> Iterator[Any]:
    """``truth`` is the hubs' `Marginals`, if they are known."""
    jax.config.update("jax_enable_x64", setup.precision == "float64")
    model, _ = _MODELS[name](), __import__("blackjax")
    yield None
    started = time.perf_counter()
    if who == "expert":
        draws, row = _nuts(model.marginal, model.num_hubs, "diagonal", seed, sizes)
    elif who in _NUTS:
        draws, row = _nuts(model.logdensity, model.dimension, who, seed, sizes)
    else:
        draws, row = _ours(model, seed, sizes)
    yield row | {"seconds": time.perf_counter() - started, "gigabytes": peak_megabytes() / 1024}
    hubs = np.asarray(draws[..., : model.num_hubs], float)
    draws = np.dstack([hubs, draws[..., :: 1 + model.dimension // _MOST_SCORED]])
    own = yardstick.marginals(hubs)
    yield {"ess": yardstick.marginals(draws).ess.min(), "hubs": own}
    if truth is not None:
        own = own._replace(ess=np.maximum(own.ess, yardstick.LEAST_ESS))
        yield {"error": yardstick.gaps(hubs, own, truth).max()}


def _compared(setup: Setup, settings: dict[str, Any], name: str) -> dict[str, list[Any]]:
    truth, levels = None, yardstick.LEVELS
    with jax.enable_x64():
        if (model := _MODELS[name]()).marginal is not None:
            quantiles = model.hub_quantiles(levels)
            truth = yardstick.Marginals(
                quantiles, levels[:, None], np.inf * np.ones_like(quantiles)
            )

    def row(who: str, number: int = 0) -> dict[str, Any]:
        arguments = setup, name, who, setup.seed + number, settings["sizes"], truth
        return isolated_row(
            Cap(settings["cap_seconds"] * (4 if name in _LONG else 1)), _work, *arguments
        )

    # On a long series NUTS takes 1023 steps a draw, and would only reach its cap.
    nuts = () if name in _LONG else settings["nuts"]
    runs = {who: [row(who)] for who in (*nuts, *["expert"] * (name in _EXPERT))}
    if truth is None:
        truth = max((runs[who][0] for who in nuts), key=_ess).get("hubs")
    runs["ours"] = [
        row("ours", number) for number in range(1 if name in _LONG else settings["keys"])
    ]
    for each in itertools.chain(*runs.values()):
        each.pop("hubs", None)
    return runs


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "models": setup.pick(["spline"], ["level", "spline"], list(_MODELS)),
        "keys": setup.keys or setup.pick(1, 1, 5),
        "nuts": setup.pick(_NUTS[:1], _NUTS, _NUTS),
        "sizes": setup.pick({"num_warmup": 30, "num_draws": 30}, {}, {}),
        "cap_seconds": setup.pick(600, 120, 120),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for name in settings["models"]:
        yield name, partial(_compared, setup, settings, name)


def _ess(run: dict[str, Any]) -> float:
    """Of a run that failed, none."""
    return run.get("ess", 0.0)


def _is_right(run: dict[str, Any]) -> bool:
    return not run["failure"] and run.get("error", 0) < yardstick.MAX_ERROR


def _rates(runs: list[dict[str, Any]], per: str) -> list[float]:
    """A run of ours has no speed if it is wrong. A peer's is given the benefit of the doubt."""
    counts = [(_is_right(run) or "warned" not in run) and _ess(run) for run in runs]
    return [count and count / run[per] for count, run in zip(counts, runs, strict=True)]


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = []
    for name, runs in results.items():
        ours, nuts = runs["ours"], [runs[who][0] for who in _NUTS if who in runs]
        each = 1000 * np.array(_rates(ours, "evaluations"), float)

        def times(others: Any, per: str, ours: Any = ours) -> float | None:
            best = max(_rates(others, per), default=0)
            return float(np.median(_rates(ours, per)) / best) if best else None

        rows.append(
            {
                "model": name,
                "right": f"{sum(map(_is_right, ours))}/{len(ours)}",
                "warned": f"{sum(run.get('warned', False) for run in ours)}/{len(ours)}",
                "ESS / 1000": float(np.median(each)),
                "worst key": float(each.min()),
                "seconds": float(np.median([run["seconds"] for run in ours])),
                "peak GB": max(run.get("gigabytes", 0.0) for run in ours),
                "NUTS: ESS / 1000": 1000.0 * max(_rates(nuts, "evaluations"), default=0) or None,
                "times NUTS, sampling": times(nuts, "sampling_seconds"),
                "times NUTS, whole call": times(nuts, "seconds"),
                "times the expert, whole call": times(runs.get("expert", []), "seconds"),
            }
        )
    return markdown(list(rows[0]), [list(row.values()) for row in rows])


EXPERIMENTS = [Experiment("fields", "latent fields, beside NUTS", _settings, _parts, table=_table)]
