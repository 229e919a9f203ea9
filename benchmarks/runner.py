"""Run one sampler on one case, and score it."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks import cases, peers, pymc_models, yardstick
from benchmarks.experiment import Setup, timed
from benchmarks.isolation import Cap, CappedError, isolated
from benchmarks.ours import ours


def _peer_runs(case: yardstick.Case, name: str, seeds: list[int], steps: int) -> Iterator[Any]:
    num_chains = 16 if name == "chees" else 4
    if name == "chees":
        peer = peers.blackjax_chees(case.logdensity, num_chains, steps, steps)
    elif name == "mclmc":
        peer = peers.blackjax_mclmc(case.logdensity, steps, steps)
    else:
        library = peers.blackjax_nuts if name.startswith("blackjax") else peers.numpyro_nuts
        peer = library(case.logdensity, name.partition("_")[2], steps, steps)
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
        yield (run := yardstick.scored(case, draws, seconds=seconds, how=how, seed=seed, **numbers))
        if seed == seeds[0] and peer.draw_vectorised is not None and run["right"]:
            other = peer.draw_vectorised.lower(keys[1], chains).compile()  # type: ignore[attr-defined]
            if (other_seconds := timed(other, keys[1], chains)[1]) < seconds:
                draw, how = other, "vectorised"
            yield run | {"seconds": min(seconds, other_seconds), "how": how}


def _nutpie_runs(case: yardstick.Case, model: Any, seeds: list[int], steps: int) -> Iterator[Any]:
    import nutpie

    started = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    for seed in seeds:
        run = pymc_models.nutpie_run(compiled, seed, draws=steps, tune=steps)
        yield yardstick.scored(
            case,
            pymc_models.flattened(model, run.draws),
            whole_seconds=time.perf_counter() - started,
            seconds=run.sampling_seconds,
            evaluations=run.evaluations,
            warmup_evaluations=run.warmup_evaluations,
            seed=seed,
        )
        started = time.perf_counter()


def _work(setup: Setup, case_name: str, name: str, seeds: list[int], steps: int) -> Iterator[Any]:
    jax.config.update("jax_enable_x64", setup.precision == "float64")
    case = cases.load(case_name, setup.posteriordb)
    if name == "stereojax":
        runs = (ours(case, seed, num_draws=steps) | {"seed": seed} for seed in seeds)
    elif name == "nutpie":
        runs = _nutpie_runs(case, pymc_models.load(case_name, setup.posteriordb), seeds, steps)
    else:
        __import__("numpyro" if name.startswith("numpyro") else "blackjax")
        runs = _peer_runs(case, name, seeds, steps)
    yield None
    yield from runs


def capped_runs(
    setup: Setup,
    case_name: str,
    name: str,
    num_seeds: int,
    steps: int,
    cap: float,
    to_beat: float = 0,
) -> dict[str, Any]:
    """One run a seed, in a fresh process, until one takes over ``cap`` CPU seconds.

    A peer stops early once its median cannot be right, or its runs have taken half of the cap,
    or at a third of the ESS per second ``to_beat``, which another peer reached.
    """
    seeds, runs = [setup.seed + n for n in range(num_seeds)], dict[int, Any]()
    stream = isolated(Cap(cap), _work, setup, case_name, name, seeds, steps)
    try:
        with contextlib.closing(stream):
            for run in stream:
                runs[run["seed"]] = run
                mostly_wrong = sum(not each["right"] for each in runs.values()) > num_seeds / 2
                is_out_of_time = sum(each["whole_seconds"] for each in runs.values()) > cap / 2
                is_beaten = 3 * run["ess"] / run["seconds"] < to_beat
                if name != "stereojax" and (mostly_wrong or is_beaten or is_out_of_time):
                    break
    except CappedError as error:
        return {"runs": list(runs.values()), "capped": str(error)}
    return {"runs": list(runs.values()), "capped": None}
