"""Several modes: weights, evidence and speed of the default call, beside two nested samplers."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import stereojax as sj
from benchmarks import several_modes, yardstick
from benchmarks.experiment import Experiment, Parts, Setup, markdown
from benchmarks.isolation import Cap, isolated, isolated_row
from benchmarks.several_modes import PROBLEMS, Multimodal

_PEERS = ("nautilus", "blackjax")
_LIVE, _DELETED = 1000, 100  # points of BlackJAX's nested sampler


def default_call(problem: Multimodal, key: jax.Array, **options: Any) -> sj.Result:
    """With no box it is a NumPyro model, so that the search has a prior to look in."""
    options |= {"progress": False}
    if problem.box is not None:
        return sj.sample(key, problem.logdensity, problem.start, **problem.options, **options)
    import numpyro

    def model() -> None:
        x = numpyro.sample("x", numpyro.distributions.Normal().expand(problem.start.shape))
        numpyro.factor("data", problem.log_likelihood(x))

    return sj.interop.numpyro.sample(key, model, position={"x": problem.start}, **options)


def _ours(setup: Setup, name: str, settings: dict[str, Any], truth: Any) -> Iterator[Any]:
    """A row for each key. Only the first call is cold."""
    jax.config.update("jax_enable_x64", setup.precision == "float64")
    warnings.simplefilter("ignore", sj.SamplingWarning)
    problem, (log_evidence, weights) = PROBLEMS[name](), truth
    __import__("numpyro")
    yield None
    for number in range(settings["keys"]):
        started = time.perf_counter()
        result = default_call(problem, setup.key(number), **settings["sizes"])
        found = sj.evidence(setup.key(number), result)
        seconds, draws = time.perf_counter() - started, jax.tree.leaves(result.draws)[0]
        regions = problem.region(draws.astype(float)) == np.arange(len(weights))[:, None, None]
        # A stated weight is held to the true weight of the region that most of its draws are in.
        modes = result.modes
        homes = [regions[:, result.mode == k].sum(axis=1).argmax() for k in range(len(modes))]
        stated, variances = (
            np.bincount(homes, x, len(weights)) for x in (modes.weights, modes.errors**2)
        )
        evaluations = int(result.info.num_evaluations.sum())
        yield {
            "seconds": seconds,
            "ess": min(yardstick.least_ess(1.0 * regions), yardstick.marginals(draws).ess.min()),
            "sampling_evaluations": evaluations,
            "evaluations": evaluations + result.num_warmup_evaluations,
            "modes": len(modes),
            "told_apart": len(set(homes)) == len(weights),
            "weight_error": np.max(np.abs(stated - weights) / np.sqrt(variances + 1e-12)),
            "error": found.log_evidence - log_evidence,
            "stated_error": found.error,
            "warned": bool(result.warnings or found.warnings),
        }


def _nautilus(problem: Multimodal, seed: int, seconds: float) -> tuple[float, float, int]:
    """The log evidence, the ESS of the weights, and the evaluations."""
    import nautilus

    batch = jax.jit(jax.vmap(problem.log_likelihood))
    sampler = nautilus.Sampler(
        problem.from_cube,
        lambda x: np.asarray(batch(x), float),
        len(problem.start),
        periodic=None if problem.period is None else np.flatnonzero(np.isfinite(problem.period)),
        vectorized=True,
        seed=seed,
    )
    sampler.run(timeout=seconds)
    return sampler.log_z, sampler.n_eff, sampler.n_like


def _blackjax(problem: Multimodal, seed: int, seconds: float) -> tuple[float, float, None]:
    import blackjax
    from blackjax.ns import utils

    dimension, ends = len(problem.start), time.perf_counter() + seconds
    sampler = blackjax.nss(
        problem.log_prior, problem.log_likelihood, max(5, 2 * dimension), _DELETED
    )
    cube = np.random.default_rng(seed).random((_LIVE, dimension))
    state, step = jax.jit(sampler.init)(jnp.asarray(problem.from_cube(cube))), jax.jit(sampler.step)
    key, dead = jax.random.key(seed), list[Any]()
    while not state.integrator.logZ_live < state.integrator.logZ - 3 and time.perf_counter() < ends:
        state, info = step(jax.random.fold_in(key, len(dead)), state)
        dead.append(info)
    points = utils.finalise(state, dead, update_info=False).particles
    logs = _nested_weights(np.asarray(points.loglikelihood), len(dead))
    total = logsumexp(logs)
    return total, np.exp(2 * total - logsumexp(2 * logs)), None


def _nested_weights(log_likelihoods: np.ndarray, num_steps: int) -> np.ndarray:
    """At the expected prior volumes. BlackJAX's own routine would add seconds of compiling."""
    live = np.r_[np.tile(_LIVE - np.arange(_DELETED), num_steps), np.arange(_LIVE, 0, -1)]
    return np.sort(log_likelihoods) - np.cumsum(1 / live) + np.log(np.expm1(1 / live))


def _peer(setup: Setup, name: str, who: str, seconds: float, truth: Any) -> Iterator[Any]:
    jax.config.update("jax_enable_x64", setup.precision == "float64")
    problem, _ = PROBLEMS[name](), __import__(who)
    yield None
    started = time.perf_counter()
    log_evidence, ess, evaluations = (_nautilus if who == "nautilus" else _blackjax)(
        problem, setup.seed, seconds
    )
    row = {"seconds": time.perf_counter() - started, "ess": ess, "evaluations": evaluations}
    yield row | {"error": log_evidence - truth[0]}


def _part(setup: Setup, settings: dict[str, Any], name: str, who: str) -> Any:
    truth, seconds = several_modes.truth(name), settings["seconds"]
    if who == "ours":
        return list(isolated(Cap(max(3 * seconds, 600)), _ours, setup, name, settings, truth))
    return isolated_row(Cap(2 * seconds + 60), _peer, setup, name, who, seconds, truth)


def _settings(setup: Setup) -> dict[str, Any]:
    return {
        "problems": setup.pick(["mixture_5"], ["mixture_5", "period"], list(PROBLEMS)),
        "keys": setup.keys or setup.pick(1, 1, 10),
        "sizes": setup.pick({"num_warmup": 30, "num_draws": 30, "search": 0}, {}, {}),
        "seconds": setup.pick(1, 60, 240),  # after which a peer is stopped
    }


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    for name in settings["problems"]:
        for who in ("ours", *_PEERS):
            yield f"{name}/{who}", partial(_part, setup, settings, name, who)


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = []
    for name in (name for name in settings["problems"] if f"{name}/ours" in results):
        runs = results[f"{name}/ours"]
        ours = {field: np.array([run[field] for run in runs], float) for field in runs[0]}
        is_apart = ours["told_apart"] > 0  # or one sphere serves two modes, or one is missed
        speed = ours["ess"][0] / ours["seconds"][0]
        row = {
            "problem": name,
            "warned": f"{ours['warned'].sum():.0f}/{len(runs)}",
            "all told apart": f"{is_apart.sum()}/{len(runs)}",
            "weights: worst, in stated errors": ours["weight_error"][is_apart].max(initial=0),
            "log evidence: worst error": np.abs(ours["error"]).max(),
            "in stated errors": np.abs(ours["error"] / ours["stated_error"]).max(),
            "ESS / 1000, sampling": 1000 * np.median(ours["ess"] / ours["sampling_evaluations"]),
            "whole call": 1000 * np.median(ours["ess"] / ours["evaluations"]),
        }
        for who in _PEERS:
            peer = results.get(f"{name}/{who}", {})
            ess = peer.get("ess")
            row[f"times {who}"] = ess and speed / (ess / peer["seconds"])
            row[f"{who}: error"] = peer.get("error")
            if who == "nautilus":
                row["its ESS / 1000"] = ess and 1000 * ess / peer["evaluations"]
        rows.append(row)
    return markdown(list(rows[0]), [list(row.values()) for row in rows])


EXPERIMENTS = [
    Experiment("modes", "several modes, beside nested samplers", _settings, _parts, table=_table)
]
