"""Warm-up as one function."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from stereojax.adaptation import host
from stereojax.adaptation.outcome import Tuned, conclude, conclude_uniformly
from stereojax.adaptation.problem import Request, make_problem
from stereojax.adaptation.reason import explain
from stereojax.adaptation.starts.dispersal import start
from stereojax.adaptation.state import first_state
from stereojax.adaptation.traced import driver
from stereojax.core.blas import host_numerics, users_code
from stereojax.core.position import Position
from stereojax.density.flat import LogDensity
from stereojax.engine.callbacks import original_errors
from stereojax.engine.move import Setting
from stereojax.geometry.widen import widen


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

    The arguments are those of `sample`. It works under ``jit``, ``vmap``, ``scan`` and
    ``shard_map``, and the density may close over traced data. There it compiles the fits as well,
    learns a flow only if ``layers`` names it, and cannot raise an error for a bad start.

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
    return warm_up(request)


@users_code()
@original_errors()
def warm_up(request: Request, uniform_structure: bool = False) -> Tuned:
    """With ``uniform_structure``, as under a transformation, no choice changes the pytree's."""
    problem = make_problem(request)
    if problem.programs.is_traced:
        return driver.warm_up(problem)
    problem, chains = start(problem)
    (state,) = collections.deque(host.stages(problem, first_state(problem, chains)), maxlen=1)
    if not uniform_structure:
        return conclude(problem, state)[0]
    plan = problem.plan
    tuning = state.tuning
    problem = problem.for_a_stage(state.budget.evaluations)
    index = np.asarray(plan.finalists.index(plan.finalist(state.kernel)))
    projection = widen(state.fit.switched(plan.family, plan.family.names), tuning.width)
    with host_numerics():
        last = Setting(plan.finalists[-1], projection, tuning)
        states = problem.programs.state_at(last, state.chains, problem.target)
    count, why = np.asarray(problem.ledger.count), explain(problem, state)
    return conclude_uniformly(problem, states, projection, tuning, index, count, why)
