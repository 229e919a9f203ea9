"""Run one sampler on one case in a process of its own.

That makes the first run truly cold, and lets a time cap stop compiled code.
"""

import multiprocessing
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks import cases, peers, yardstick
from benchmarks.experiment import Setup, timed

_START_SECONDS = 120  # for imports and loading the case, which no sampler is charged for
PEERS = ("blackjax_diagonal", "blackjax_dense", "numpyro_diagonal", "numpyro_dense", "chees")


def _scored(case: yardstick.Case, draws: Any, **numbers: Any) -> dict[str, Any]:
    score = yardstick.score(case, draws)
    return {"ess": score.ess, "error": score.error, "right": score.is_right} | numbers


def ours(case: yardstick.Case, seed: int, start: float = 0.0, **options: Any) -> dict[str, Any]:
    """One call of `sample`, scored."""
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
        position = np.full(case.dimension, start, options.pop("dtype", float))
        result = sj.sample(
            jax.random.key(seed), case.logdensity, position, progress=False, **options
        )
    return _scored(
        case,
        result.draws,
        whole_seconds=time.perf_counter() - started,
        seconds=result.sampling_seconds,
        evaluations=int(result.info.num_evaluations.sum()),
        warmup_evaluations=result.num_warmup_evaluations,
        warned=bool(result.warnings),
        how=result.method,
    )


def _peer_runs(case: yardstick.Case, name: str, seeds: list[int], steps: int) -> Iterator[Any]:
    num_chains = 16 if name == "chees" else 4
    if name == "chees":
        peer = peers.blackjax_chees(case.logdensity, num_chains, steps, steps)
    else:
        library = peers.blackjax_nuts if name.startswith("blackjax") else peers.numpyro_nuts
        peer = library(case.logdensity, name.endswith("dense"), steps, steps)
    draw, how = None, "vectorised" if name == "chees" else "in sequence"
    for seed in seeds:
        starts = np.random.default_rng(seed).uniform(-2, 2, (num_chains, case.dimension))
        keys = list(jax.random.split(jax.random.key(seed), (2, num_chains)))
        started = time.perf_counter()
        chains, warmup_evaluations = jax.block_until_ready(peer.warm_up(keys[0], starts))
        draw = draw or peer.draw.lower(keys[1], chains).compile()  # type: ignore[attr-defined]
        (draws, evaluations), seconds = timed(draw, keys[1], chains)
        whole_seconds = time.perf_counter() - started
        numbers = {"whole_seconds": whole_seconds, "evaluations": int(evaluations.sum())}
        numbers["warmup_evaluations"] = int(warmup_evaluations.sum())
        yield (run := _scored(case, draws, seconds=seconds, how=how, seed=seed, **numbers))
        if seed == seeds[0] and peer.draw_vectorised is not None and run["right"]:
            other = peer.draw_vectorised.lower(keys[1], chains).compile()  # type: ignore[attr-defined]
            if (other_seconds := timed(other, keys[1], chains)[1]) < seconds:
                draw, how = other, "vectorised"
            yield run | {"seconds": min(seconds, other_seconds), "how": how}


def _work(pipe: Any, setup: Setup, case_name: str, name: str, seeds: list[int], steps: int) -> None:
    jax.config.update("jax_enable_x64", setup.precision == "float64")
    case = cases.load(case_name, setup.posteriordb)
    if name != "stereojax":
        __import__("numpyro" if name.startswith("numpyro") else "blackjax")
    pipe.send(None)
    runs = (ours(case, seed, num_draws=steps) | {"seed": seed} for seed in seeds)
    for run in runs if name == "stereojax" else _peer_runs(case, name, seeds, steps):
        pipe.send(run)


def capped_runs(
    setup: Setup,
    case_name: str,
    name: str,
    num_seeds: int,
    steps: int,
    cap: float,
    to_beat: float = 0,
) -> dict[str, Any]:
    """One run a seed, until one takes longer than ``cap`` seconds.

    A peer stops early once its median cannot be right, or at a third of the ESS per second
    ``to_beat``, which its other setting reached.
    """
    context, seeds = (
        multiprocessing.get_context("spawn"),
        [setup.seed + n for n in range(num_seeds)],
    )
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(sender, setup, case_name, name, seeds, steps))
    process.start()
    sender.close()
    runs: dict[int, Any] = {}
    capped, patience = True, _START_SECONDS + cap
    try:
        while receiver.poll(patience):
            patience = cap
            if run := receiver.recv():
                runs[run["seed"]] = run
            mostly_wrong = sum(not each["right"] for each in runs.values()) > num_seeds / 2
            if (
                name in PEERS
                and run
                and (mostly_wrong or 3 * run["ess"] / run["seconds"] < to_beat)
            ):
                capped = False
                break
    except EOFError:
        process.join()
        if process.exitcode:
            raise RuntimeError(f"{name} failed on {case_name}; see the error above") from None
        capped = False
    finally:
        process.kill()
        process.join()
    return {"runs": list(runs.values()), "capped": capped}
