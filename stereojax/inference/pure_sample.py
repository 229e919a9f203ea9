"""A whole checked fit as one pure function."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stereojax.adaptation.problem import Problem, Request, make_problem
from stereojax.adaptation.traced import driver
from stereojax.adaptation.traced.program import compiled
from stereojax.checks.flags import flags_of, measure
from stereojax.core import validate
from stereojax.core.position import Position
from stereojax.density.flat import LogDensity
from stereojax.density.rounding import rounding_error
from stereojax.engine.callbacks import original_errors
from stereojax.geometry import sphere
from stereojax.inference import memory
from stereojax.inference.pure_evidence import evidence, on_the_sphere
from stereojax.inference.pure_result import PureResult
from stereojax.inference.sample import NUM_DRAWS
from stereojax.kernels.chains import draw_all

_LEAST_DRAWS = 4  # for R-hat


def pure_sample(
    key: Array,
    logdensity: LogDensity,
    position: Position | None = None,
    method: str = "auto",
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int = NUM_DRAWS,
    thin: int = 1,
    *,
    initial_positions: Position | None = None,
    scale: str | None = None,
    layers: Sequence[Any] | None = None,
    use_gradient: bool | None = None,
    bounds: tuple[Any, Any] | None = None,
    period: Any = None,
) -> PureResult:
    """Warm up, draw and check, as a pure function of arrays.

    It works under ``jit``, ``vmap``, ``scan`` and ``shard_map``. The arguments are those of
    `sample`, and the density may close over traced data. It raises no warning: read
    ``is_trusted``, or print the result. It does not search for modes, learns no field layer, and
    learns a flow only if ``layers`` names it.

    >>> def fit(key, y):
    ...     return sj.pure_sample(key, lambda mean: -jnp.sum((y - mean) ** 2) / 2, 0.0)
    >>> data = jnp.array([[1.0, 3.0], [4.0, 6.0]])
    >>> fits = jax.vmap(fit)(jax.random.split(jax.random.key(0), 2), data)
    >>> fits.draws.mean(axis=(1, 2)).round().tolist(), fits.is_trusted.tolist()
    ([2.0, 5.0], [True, True])
    """
    request = Request(
        key=key,
        logdensity=logdensity,
        position=position,
        method=method,
        num_chains=num_chains,
        num_warmup=num_warmup,
        initial_positions=initial_positions,
        scale=scale,
        layers=layers,
        use_gradient=use_gradient,
        bounds=bounds,
        period=period,
    )
    num_draws = validate.count("num_draws", num_draws, _LEAST_DRAWS)
    with original_errors():
        problem = make_problem(request, is_pure=True)
        memory.check_fits(problem.centres[0], problem.num_chains, num_draws, can_keep=False)
        result = compiled(_result, problem, num_draws, validate.count("thin", thin))
    density = problem.programs.density
    last = jax.tree.map(lambda leaf: leaf[:, -1], result.draws)
    rounding = rounding_error(density, density.layout.flatten(last))
    return result.replace(evidence_error=jnp.hypot(result.evidence_error, rounding))


def _result(problem: Problem, num_draws: int, thin: int) -> PureResult:
    return checked_run(problem, num_draws, thin)[1]


def checked_run(problem: Problem, num_draws: int, thin: int) -> tuple[driver.Outcome, PureResult]:
    """For `compiled`."""
    outcome, layout = driver.drive(problem), problem.programs.density.layout
    kernel = driver.conclude(problem, outcome).kernel.replace(logdensity=problem.programs.density)
    # Warm-up's keys come from the first numbers.
    for_chains, for_points = (jax.random.fold_in(problem.programs.key, 2**30 + n) for n in (0, 1))
    keys = jax.random.split(for_chains, problem.num_chains)
    states = jax.tree.map(lambda leaf: leaf[: len(keys)], outcome.states)
    trace = draw_all(
        keys, kernel, states, num_draws, thin, lambda at: (at.position, at.point_logdensity)
    )[1]
    (x, heights), info = trace.draws, trace.info
    found = measure(x, trace.logdensity, info, outcome.learned.tail.nu)
    points = on_the_sphere(for_points, problem, outcome.learned.projection)
    on_sphere = heights + sphere.log_area(x.shape[2])
    log_evidence, error, unseen = evidence(trace.logdensity, on_sphere, points, found)
    found = found._replace(unseen=unseen)
    flags = flags_of(found, len(keys), num_draws)
    return outcome, PureResult(
        draws=layout.unflatten(x),
        logdensity=trace.logdensity,
        r_hat=layout.unflatten(found.r_hat[:-1]),
        ess=layout.unflatten(found.ess[:-1]),
        divergence_rate=(found.num_divergent / heights.size).astype(x.dtype),
        log_evidence=log_evidence,
        evidence_error=error,
        is_trusted=~jnp.stack(list(flags.values())).any(),
        flags=flags,
        num_evaluations=info.num_evaluations.sum(),
        num_warmup_evaluations=outcome.num_evaluations,
        _measures=found,
    )
