"""Generated targets under ``jit``: how often the flag of `pure_sample` is missed, or false."""

import time
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import stereojax as sj
from benchmarks import yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown, source_digest
from benchmarks.generated.calls import is_evidence_right, make_call
from benchmarks.generated.targets import make_target
from benchmarks.isolation import Cap, isolated_row
from benchmarks.yardstick import LEAST_ESS, VERDICTS, verdict
from stereojax.core.position import Layout


def judged_fits(seed: int, num_keys: int, sizes: dict[str, int]) -> Iterator[Any]:
    """Even seeds are in float32. One program serves all keys, which are judged as they end."""
    precision = "float64" if seed % 2 else "float32"
    jax.config.update("jax_enable_x64", precision == "float64")
    target, fits = make_target(seed), list[dict[str, Any]]()
    call, truth = make_call(target, seed, precision), target.truth()  # type: ignore[misc]
    yield {"dimension": len(target.low), "recipe": "; ".join((*target.recipe, *call.recipe))}
    program = jax.jit(partial(sj.pure_sample, logdensity=call.logdensity, **call.options | sizes))
    for key in range(num_keys):
        started = time.process_time()
        result = jax.device_get(program(jax.random.key(key)))
        seconds = time.process_time() - started
        score = yardstick.score(truth.case, Layout.of(result.draws, 2).flatten(result.draws))
        evidence = result.log_evidence, result.evidence_error, result.logdensity
        fit = {"ess": score.ess, "error": score.error, "right": score.is_right, "seconds": seconds}
        fit["evaluations"] = int(result.num_evaluations)
        fit["flags"] = [name for name, flag in result.flags.items() if flag]
        if np.isfinite(result.evidence_error):
            fit["evidence"] = is_evidence_right(truth, *evidence)[1]
        yield {"fits": (fits := [*fits, fit])}


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "cap_seconds": setup.pick(600, 120, 120),
        "keys": setup.keys or setup.pick(1, 4, 4),
        "sizes": setup.pick({"num_warmup": 30, "num_draws": 30, "layers": ()}, {}, {}),
        "source": source_digest(),
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    cap, arguments = Cap(settings["cap_seconds"]), (settings["keys"], settings["sizes"])
    for seed in setup.targets or setup.pick((22,), range(12), range(3030, 3060)):
        if make_target(seed).truth is not None:
            yield str(seed), partial(isolated_row, cap, judged_fits, seed, *arguments)


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    fits = [(seed, fit) for seed, row in results.items() for fit in row.get("fits", ())]
    judged = [(seed, fit, verdict(fit["right"], bool(fit["flags"]))) for seed, fit in fits]
    counts = Counter(kind for *_, kind in judged)
    lacking = len(results) * settings["keys"] - len(fits)
    trusted = [(seed, fit) for seed, fit in fits if not fit["flags"] and "evidence" in fit]
    lists = {
        "wrong in silence": [seed for seed, _, kind in judged if kind == VERDICTS[3]],
        f"right but warned, with an ESS over {LEAST_ESS}": [
            seed for seed, fit, kind in judged if kind == VERDICTS[1] and fit["ess"] > LEAST_ESS
        ],
        f"evidence wrong, of {len(trusted)} trusted fits that gave one": [
            seed for seed, fit in trusted if not fit["evidence"]
        ],
    }
    summary = [len(results), *(counts[kind] for kind in VERDICTS), lacking]
    cases = [[name, len(seeds), ", ".join(dict.fromkeys(seeds))] for name, seeds in lists.items()]
    tables = [
        markdown(["targets", *VERDICTS, "capped or crashed"], [summary]),
        markdown(["what", "fits", "seeds"], cases),
    ]
    return "\n\n".join(tables)


EXPERIMENTS = [
    Experiment(
        "flags",
        "how often pure_sample's flag is missed or false",
        _settings,
        _parts,
        table=_table,
        side_by_side=True,
    )
]
