"""An accelerator's regime: thousands of short chains, against the peers that vectorise."""

from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks import cases, peers, yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown, timed
from benchmarks.ours import ours, round_trips

_PEER_WARMUP = 200


def _settings(setup: Setup) -> dict[str, Any]:
    sizes = [(16, 1000), (1024, 100), (1024, 10), (4096, 100), (4096, 10)]
    return {
        "cases": setup.pick(["t3_2"], ["funnel_10"], ["funnel_10", "product_t3_50", "swirl_6"]),
        "sizes": setup.pick([(128, 5)], sizes[:3], sizes),
    }


def _ours(setup: Setup, case: yardstick.Case, num_chains: int, num_draws: int) -> dict[str, Any]:
    with round_trips() as trips:
        run = ours(case, setup.seed, num_chains=num_chains, num_draws=num_draws)
    return run | {"round_trips": len(trips)}


def _chees(setup: Setup, case: yardstick.Case, num_chains: int, num_draws: int) -> dict[str, Any]:
    peer = peers.blackjax_chees(case.logdensity, num_chains, _PEER_WARMUP, num_draws)
    starts = np.random.default_rng(setup.seed).uniform(-2, 2, (num_chains, case.dimension))
    first, second = jax.random.split(setup.key(), (2, num_chains))
    (chains, _), warming = timed(peer.warm_up, first, starts)
    compiling = timed(peer.draw, second, chains)[1]
    (draws, _), seconds = timed(peer.draw, second, chains)
    score = yardstick.score(case, draws)
    return {
        "ess": score.ess,
        "right": score.is_right,
        "seconds": seconds,
        "whole_seconds": warming + compiling,
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for name in settings["cases"]:
        case = cases.load(name)
        for chains, draws in settings["sizes"]:
            for who, run in (("stereojax", _ours), ("chees", _chees)):
                yield f"{name}/{chains}/{draws}/{who}", partial(run, setup, case, chains, draws)


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = []
    for part, run in results.items():
        *row, who = part.split("/")
        if who == "stereojax":
            peer = results["/".join([*row, "chees"])]
            ratios = [
                run["right"] * run["ess"] / run[per] / (peer["ess"] / peer[per])
                if peer["right"]
                else "it is wrong"
                for per in ("seconds", "whole_seconds")
            ]
            verdict = ("right" if run["right"] else "wrong") + ", warned" * run["warned"]
            cost = run["warmup_evaluations"] / int(row[1])
            rows.append(
                [*row, verdict, cost, run["round_trips"], run["ess"] / run["seconds"], *ratios]
            )
    header = ["target", "chains", "draws", "verdict", "warm-up evaluations a chain", "round trips"]
    return markdown([*header, "ESS / s", "times ChEES", "the same, whole call"], rows)


EXPERIMENTS = [
    Experiment(
        "many_chains", "thousands of short chains, as on a GPU", _settings, _parts, table=_table
    )
]
