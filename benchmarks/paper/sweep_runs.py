"""The measurements of the dimension sweep, each within its time and a fixed memory."""

import functools
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks import yardstick
from benchmarks.experiment import Parts, Setup, timed
from benchmarks.paper.sweep_chains import Chains, exact_draws, kept, num_chains, tuned_chains
from stereojax.engine.capacity import device_memory

_FAR = 10.0  # in every coordinate
_MAX_CHUNKS = 4096
_SCORED = [0, 1, -2, -1]  # of what is kept: three coordinates, and the squared radius
_SCORED_CHAINS, _SCORED_DRAWS = 64, 4000  # the chains are alike, so these stand for the rest


def settings(
    dimensions: list[int], targets: Sequence[str], samplers: Sequence[str], **sizes: Any
) -> dict[str, Any]:
    """``sizes`` has ``seeds``, ``num_warmup``, and the ``seconds`` for each measurement."""
    chains = [num_chains(d, device_memory(None)) for d in dimensions]
    return dict(dimensions=dimensions, chains=chains, targets=targets, samplers=samplers, **sizes)


@functools.cache
def _truth(target: str, d: int) -> tuple[yardstick.Case, float]:
    """The yardstick for what is scored, and the bulk's outer squared radius."""
    exact = kept(exact_draws(target, 1, (int(np.clip(2e7 // d, 2000, 100_000)), d)))[:, _SCORED]
    case = yardstick.from_reference(None, d, lambda x: x, exact)
    return case, float(np.quantile(exact[:, -1], 0.99))


def _chunks(chains: Chains, key: Any, x: np.ndarray, budget: float) -> Iterator[Any]:
    """What is kept, its evaluations and its seconds, until the wall time is up.

    That time starts after the first chunk, which may have to compile.
    """
    states, deadline = jax.block_until_ready(chains.start(key, x)), np.inf
    for number in range(_MAX_CHUNKS):
        (states, draws, costs), seconds = timed(
            chains.advance, jax.random.fold_in(key, number), states
        )
        deadline = min(deadline, time.monotonic() + budget)
        yield draws, np.asarray(costs), seconds
        if time.monotonic() > deadline:
            return


def burn_in(chains: Chains, key: Any, x: np.ndarray, edge: float, budget: float) -> float:
    """The median over chains of the evaluations until the radius is first inside the bulk."""
    spent, arrival = np.zeros(len(x)), np.full(len(x), np.inf)
    for draws, costs, _ in _chunks(chains, key, x, budget):
        totals = spent[:, None] + np.cumsum(costs, axis=1)
        inside = np.asarray(draws[..., -1]) < edge
        spent, arrival = totals[:, -1], np.minimum(arrival, np.where(inside, totals, np.inf).min(1))
        if np.isfinite(np.median(arrival)):
            break
    return float(np.median(arrival))


def mixing(chains: Chains, key: Any, x: np.ndarray, case: yardstick.Case, budget: float) -> Any:
    """From exact draws, run until the ESS is ample or the time is up."""
    count = min(len(x), _SCORED_CHAINS)
    scored, stride, jumps = np.empty((count, 0, len(_SCORED))), 1, []
    num_steps, evaluations, seconds = 0, 0, 0.0
    for number, (draws, costs, elapsed) in enumerate(_chunks(chains, key, x, budget), 1):
        some = np.asarray(draws[:count])
        jumps.append(sj.diagnostics.esjd(some[..., :-1]) / (some.shape[2] - 1))
        scored = np.concatenate([scored, some[:, -num_steps % stride :: stride, _SCORED]], axis=1)
        if scored.shape[1] > _SCORED_DRAWS:
            scored, stride = scored[:, ::2], 2 * stride
        num_steps, seconds = num_steps + some.shape[1], seconds + elapsed
        evaluations += int(costs.sum(dtype=np.int64))
        if number & (number - 1) == 0 and yardstick.score(case, scored).ess > 100 * count:
            break
    each = yardstick.score(case, scored).ess / count
    # With a few effective draws a chain, the estimate would mostly count the exact starts.
    ess = each * len(x) if each > 4 else np.nan
    return {
        "ess_per_evaluation": ess / evaluations,
        "ess_per_second": ess / seconds,
        "esjd": np.mean(jumps),
    }


def parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def measure(sampler: str, target: str, d: int, count: int) -> list[dict[str, Any]]:
        chains = tuned_chains(sampler, target, d, setup.key(), settings["num_warmup"])
        (case, edge), runs = _truth(target, d), []
        for seed in range(1, settings["seeds"] + 1):
            key, seconds, far = setup.key(seed), settings["seconds"], np.full((count, d), _FAR)
            exact = exact_draws(target, setup.seed + seed + 1, (count, d))
            # What the first seed could not measure in its time, the others do not wait for.
            arrived = not runs or np.isfinite(runs[0]["burn_in"])
            mixed = not runs or np.isfinite(runs[0]["ess_per_second"])
            run = {"burn_in": burn_in(chains, key, far, edge, 3 * seconds) if arrived else np.inf}
            runs.append(run | mixing(chains, key, exact, case, seconds if mixed else seconds / 10))
        return runs

    for sampler in settings["samplers"]:
        for d, count in zip(settings["dimensions"], settings["chains"], strict=True):
            for target in settings["targets"]:
                yield (
                    f"{d}/{sampler}/{target}",
                    functools.partial(measure, sampler, target, d, count),
                )
