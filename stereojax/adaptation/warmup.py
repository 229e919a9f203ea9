"""Warm-up as one function."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from stereojax._blas import users_code
from stereojax._density import LogDensity
from stereojax._position import Position
from stereojax.adaptation.outcome import Conclusion, Tuned, conclude
from stereojax.adaptation.problem import Request, make_problem
from stereojax.adaptation.progress import first_progress
from stereojax.adaptation.stages import run_stages
from stereojax.adaptation.start import start


def warmup(
    key: Array,
    logdensity: LogDensity,
    position: Position | None = None,
    method: str = "auto",
    num_chains: int | None = None,
    num_warmup: int | None = None,
    *,
    initial_positions: Position | None = None,
    scale: str | None = None,
    layers: Sequence[Any] | None = None,
    use_gradient: bool | None = None,
    bounds: tuple[Any, Any] | None = None,
    period: Any = None,
) -> Tuned:
    """Learn a projection from pooled chains, and tune a kernel on it.

    The arguments are those of `sample`. It works under ``jit``, and under ``vmap`` across data
    sets bound with ``jax.tree_util.Partial``; there it compiles the fits as well, which takes
    much longer than a plain call, and cannot raise an error for a bad start.

    >>> tuned = sj.warmup(jax.random.key(0), lambda x: -jnp.sum((x - 5) ** 2), jnp.zeros(3))
    >>> states, trace = sj.run(jax.random.key(1), tuned.kernel, tuned.states, 200)
    >>> round(float(trace.draws.mean()))
    5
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
    return warm_up(request).tuned


@users_code()
def warm_up(request: Request, uniform_structure: bool = False) -> Conclusion:
    problem, chains = start(make_problem(request))
    at = run_stages(problem, first_progress(problem.plan, chains))
    return conclude(problem, at, uniform_structure)
