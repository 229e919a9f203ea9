"""The many ways in which people call `sample` on one target, and the verdict on such a call."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import stereojax as sj
from benchmarks import yardstick
from benchmarks.generated.laws import weighted_choice
from benchmarks.generated.maps import centres_and_sizes
from benchmarks.generated.targets import Target, Truth, make_target, streams
from benchmarks.stages import profiled
from stereojax.core.position import Layout

_SIZES = {(16, 1000): 7, (4, 2000): 1, (1, 4000): 0.5, (64, 250): 0.75, (256, 60): 0.75}
_STARTS = {"default": 5, "typical": 2, "far": 1.5, "spread": 1.5}
_TREES: dict[str, Callable[[Any], Any]] = {
    "array": lambda x: x,
    "dict": lambda x: {"first": x[..., 0], "rest": x[..., 1:]},
    "nested": lambda x: (
        x[..., : x.shape[-1] % 2],
        {"pairs": x[..., x.shape[-1] % 2 :].reshape(*x.shape[:-1], -1, 2)},
    ),
}


class Call(NamedTuple):
    logdensity: Callable[[Any], Any]
    options: dict[str, Any]
    recipe: tuple[str, ...]


@np.errstate(all="ignore")
def _starts(target: Target, kind: str, count: int) -> np.ndarray:
    """Rows of one kind. A typical point stands in for one with no density that float32 can hold."""
    low, high, typical = target.low, target.high, target.typical[:count]
    centres, sizes = centres_and_sizes(target.typical)
    inside = np.where(np.isinf(high), low + 1, np.where(np.isinf(low), high - 1, (low + high) / 2))
    is_free = np.isinf(low) & np.isinf(high)
    wanted = {
        "default": np.where(is_free, 0, inside) + np.zeros_like(typical),
        "typical": typical,
        "far": np.where(is_free, centres + 30 * sizes * np.sign(typical - centres), typical),
        "spread": np.where(is_free, centres + 3 * (typical - centres), typical),
    }[kind]
    return np.where(
        (target.logdensity(wanted.astype(np.float32)) > -1e15)[:, None], wanted, typical
    )


def make_call(target: Target, seed: int, precision: str) -> Call:
    generator = streams(seed)[2]
    (num_chains, num_draws), kind = (weighted_choice(generator, each) for each in (_SIZES, _STARTS))
    form = str(generator.choice(list(_TREES)))
    tree, starts = _TREES[form], _starts(target, kind, num_chains).astype(precision)
    options = {"num_chains": num_chains, "num_draws": num_draws}
    options |= (
        {"initial_positions": tree(starts)} if kind == "spread" else {"position": tree(starts[0])}
    )
    has_limits, limits = np.isfinite([target.low, target.high]).any(), "no bounds"
    if generator.random() < (0.8 if has_limits else 0.1) or target.family == "mixture":
        low, high, limits = target.low, target.high, "bounds"
        if not has_limits and target.family == "mapped":  # so wide that no mass worth noting is cut
            reach = 1e6 * np.abs(target.typical).max(axis=0)
            low, high, limits = -reach, reach, "generous bounds"
        options["bounds"] = tree(low), tree(high)
    recipe = f"{num_chains} chains of {num_draws}", f"{kind} start", form, limits
    layout = Layout.of(tree(starts[0]))
    return Call(
        lambda position: target.logdensity(jnp.asarray(layout.flatten(position))), options, recipe
    )


def judged_call(
    seed: int, precision: str, key: int, cap: float, sizes: dict[str, int]
) -> Iterator[dict[str, Any] | None]:
    """The entries of one row, as they become known. It sets the precision of the process."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", precision == "float64")
    target = make_target(seed)
    call, truth = make_call(target, seed, precision), target.truth and target.truth()
    about = {"family": target.family, "dimension": len(target.low)}
    yield about | {"recipe": "; ".join((*target.recipe, *call.recipe))}
    # The two precisions get other keys, so that they show the noise between keys too.
    keys = jax.random.split(jax.random.key(2 * key + (precision == "float32")))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        with profiled(cap) as cost:
            result = sj.sample(keys[0], call.logdensity, progress=False, **call.options | sizes)
        yield cost
        if "failure" in cost:
            return
        draws = Layout.of(result.draws, leading=2).flatten(result.draws).astype(float)
        yield {
            "warnings": result.warnings,
            "reason": result.reason,
            "modes": len(result.modes),
            "evaluations": int(result.info.num_evaluations.sum()),
            "warmup_evaluations": result.num_warmup_evaluations,
        }
        if truth is None:
            yield {"ranks": target.ranks(draws), "ess": yardstick.marginals(draws).ess.min()}
            return
        score = yardstick.score(truth.case, draws)
        yield {"ess": score.ess, "error": score.error, "right": score.is_right}
        if not score.is_right and (missed := getattr(target.source, "missed_basin", None)):
            basin = missed(draws.reshape(-1, draws.shape[-1]))
            yield {
                "basin": np.nan_to_num(basin),
                "is_needle": bool(basin < result.modes.least_basin),
            }
        found = sj.evidence(keys[1], result)
    error, is_right = is_evidence_right(truth, found.log_evidence, found.error, result.logdensity)
    yield {"evidence": {"error": error, "right": is_right, "warnings": found.warnings}}


def is_evidence_right(
    truth: Truth, log_evidence: float, stated_error: float, logdensity: np.ndarray
) -> tuple[float, bool]:
    """First, its distance from the truth in standard errors."""
    # No estimate is more exact than the log densities that it is made of, or than the quadrature.
    rounding = 4 * np.finfo(logdensity.dtype).eps * np.median(np.abs(logdensity)) + 1e-4
    error = float(abs(log_evidence - truth.log_evidence) / np.hypot(stated_error, rounding))
    return error, error < yardstick.MAX_ERROR
