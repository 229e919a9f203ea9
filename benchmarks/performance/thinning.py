"""What SBPS's thinning costs, what lock-step wastes, and SBPS against BPS by the clock."""

from functools import partial
from typing import Any

import numpy as np

import stereojax as sj
from benchmarks import cases, yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown, timed
from benchmarks.paper.common import start, student_t_draws
from benchmarks.paper.sweep_chains import kept
from benchmarks.performance.contest import median_rate


def _run(setup: Setup, kernel: Any, chains: int, draws: int, seed: int = 0) -> tuple[Any, float]:
    states = start(setup.key(seed), kernel, student_t_draws(setup.seed + seed, (chains, 100)))
    program = partial(sj.run, setup.key(seed + 100), kernel, states, draws, keep=kept)
    if seed == 0:
        program()[1].logdensity.block_until_ready()  # compiles
    (_, trace), seconds = timed(program)
    return trace, seconds


def _lock_step_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def measure(kernel: Any, chains: int) -> dict[str, Any]:
        trace, seconds = _run(setup, kernel, chains, settings["draws"])
        costs = np.asarray(trace.info.num_evaluations)
        # Every chain is evaluated until the slowest is done: with its run, or with each step.
        found = {
            "lost_in_run": 1 - costs.sum(axis=1).mean() / costs.sum(axis=1).max(),
            "lost_step_by_step": 1 - costs.sum(axis=1).mean() / costs.max(axis=0).sum(),
        }
        if trace.info.num_bounces is None:
            return found
        events = int(np.sum(trace.info.num_bounces + trace.info.num_refreshes))
        return found | {"per_event": costs.sum() / events, "events_per_second": events / seconds}

    logdensity = sj.targets.gaussian(100).logdensity
    # The slice sampler's sphere is too large on purpose, so that its loop has work to do.
    for name, kernel in (("sbps", sj.sbps(logdensity, 1.0)), ("sss", sj.sss(logdensity, 15.0))):
        for chains in settings["chains"]:
            yield f"{name}/{chains}", partial(measure, kernel, chains)


def _lock_step_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [
        [
            *name.split("/"),
            *(found.get(column) for column in ("per_event", "events_per_second")),
            *(f"{found[column]:.0%}" for column in ("lost_in_run", "lost_step_by_step")),
        ]
        for name, found in results.items()
    ]
    header = ["kernel", "chains", "evaluations an event", "events / s"]
    return markdown([*header, "lost in `run`", "lost under `vmap(step)`"], rows)


def _bouncy_parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def measure(sampler: Any, rate: float, duration: float) -> list[dict[str, Any]]:
        case, runs = cases.load("gaussian_100"), []
        kernel = sampler(case.logdensity, rate, duration)
        reduced = yardstick.Case(
            case.logdensity, 100, lambda x: x[..., [0, 1, 2, -1]], case.quantiles
        )
        for seed in range(settings["seeds"]):
            trace, seconds = _run(setup, kernel, 16, settings["draws"], seed)
            score = yardstick.score(reduced, trace.draws)
            runs.append({"ess": score.ess, "right": score.is_right, "seconds": seconds})
        return runs

    for rate in settings["rates"]:
        yield f"sbps/{rate}", partial(measure, sj.sbps, rate, np.pi / 2)
        yield f"bps/{rate}", partial(measure, sj.bps, rate, 16.0)


def _bouncy_table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rates = settings["rates"]
    speeds = {
        n: [median_rate(results[f"{n}/{r}"], "seconds") for r in rates] for n in ("sbps", "bps")
    }
    rows = [[name, *row, max(row) / (max(speeds["bps"]) or np.nan)] for name, row in speeds.items()]
    return markdown(["ESS / s at refresh rate", *map(str, rates), "best, over BPS's best"], rows)


EXPERIMENTS = [
    Experiment(
        "lock_step",
        "evaluations an event, and the share that waiting wastes",
        lambda setup: {
            "chains": setup.pick([2], *2 * [[1, 16, 256]]),
            "draws": setup.pick(10, 200, 1000),
        },
        _lock_step_parts,
        table=_lock_step_table,
    ),
    Experiment(
        "sbps_against_bps",
        "ESS per second on a Gaussian, over the refresh rate",
        lambda setup: {
            "rates": setup.pick([1.0], *2 * [[0.1, 0.2, 0.5, 1.0, 2.0]]),
            "draws": setup.pick(10, 500, 1000),
            "seeds": setup.pick(1, 1, 3),
        },
        _bouncy_parts,
        table=_bouncy_table,
    ),
]
