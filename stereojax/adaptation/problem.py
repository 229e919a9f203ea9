"""Check the arguments that `warmup` and `sample` share, and start the chains."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax import _checks, _devices
from stereojax._density import FlatDensity, LogDensity, NotDifferentiableError, as_pytree, snapshot
from stereojax._position import Layout, Position, as_position
from stereojax._staging import host_numerics, is_traced, namespace
from stereojax.adaptation.climb import climb
from stereojax.adaptation.moves import Setting
from stereojax.adaptation.plan import GRADIENT_METHODS, METHODS, Plan, make_plan
from stereojax.adaptation.programs import Programs
from stereojax.adaptation.stages import Progress, first_progress
from stereojax.adaptation.start import disperse
from stereojax.adaptation.workload import is_small, workload

DEFAULT_CHAINS = 16
MIN_WARMUP_CHAINS = 16  # the fits pool chains and hold some out, so fewer are topped up


class Problem(NamedTuple):
    """A checked call, on flat vectors."""

    programs: Programs
    plan: Plan
    method: str
    num_chains: int
    centres: Array  # one row for each chain of warm-up
    disperse: bool

    def start(self) -> Progress:
        """Start the chains; with no learning window they stay where they were put."""
        evaluate, x = self.programs.evaluate_each, self.centres
        logdensity, tries = evaluate(x)[0], 1
        if is_traced((logdensity, self.programs.key)):
            x = jnp.asarray(x)
        if self.disperse:
            x, logdensity, more = disperse(self.programs.key, evaluate, x)
            tries += more
        xp, found = namespace(x), logdensity > -np.inf
        if not is_traced(found) and not self.disperse and not found.all():
            chain = np.argmin(found)
            raise ValueError(f"logdensity is NaN or infinite at initial_positions of chain {chain}")
        if not is_traced(found) and not found.any():
            raise ValueError(
                "logdensity is NaN or infinite at position, and at every point tried near it. "
                "Give a position inside the support."
            )
        # A chain whose search failed joins one that succeeded.
        source = xp.where(found, xp.arange(len(x)), xp.argmax(found))
        x, logdensity = x[source], logdensity[source]
        at = first_progress(self.plan, x, logdensity)
        if self.plan.windows and not is_traced(at):
            for move in self.plan.moves:
                setting = Setting(move, at.fit.projection, at.tunings[move.name])
                self.programs.compile_ahead(setting, x)
        if self.plan.windows and self.programs.has_gradient:
            with host_numerics():
                x, logdensity, more = climb(self.programs, x, logdensity)
            tries += more
        return at._replace(
            x=x, logdensity=logdensity, num_evaluations=xp.asarray(tries * len(x), int)
        )


def make_problem(
    key: Array,
    logdensity: LogDensity,
    position: Position | None,
    method: str,
    num_chains: int | None,
    num_warmup: int | None,
    initial_positions: Position | None = None,
    scale: str | None = None,
    layers: tuple[str, ...] | None = None,
    use_gradient: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> Problem:
    key, logdensity = _checks.typed_key(key), as_pytree(logdensity)
    _checks.one_of("method", method, METHODS)
    if num_chains is not None:
        num_chains = _checks.count("num_chains", num_chains)
    layout, starts = _starts(position, initial_positions, num_chains)
    if num_chains is None:
        num_chains = DEFAULT_CHAINS if initial_positions is None else len(starts)

    density = FlatDensity(snapshot(logdensity, layout.unflatten(starts[0])), layout)
    point = jax.ShapeDtypeStruct(starts.shape[1:], starts.dtype)
    has_gradient = _has_gradient(density, point, method, use_gradient)
    plan = make_plan(method, num_warmup, has_gradient, workload(density, point), scale, layers)
    # Under a transformation the caller decides where arrays live.
    mesh = None if is_traced((key, logdensity, starts)) else _devices.chain_mesh(devices)
    num_running = _devices.padded(max(num_chains, MIN_WARMUP_CHAINS), mesh)
    centres = starts[np.arange(num_running) % len(starts)]
    small = is_small(plan.workload, num_running, point.size)
    programs = Programs(key, density, has_gradient, small, mesh, {})
    return Problem(programs, plan, method, num_chains, centres, initial_positions is None)


def _starts(
    position: Position | None, initial_positions: Position | None, num_chains: int | None
) -> tuple[Layout, Array]:
    """The layout of a position, and the given starts as rows."""
    if initial_positions is None:
        if position is None:
            raise TypeError("give position, or initial_positions with one start for each chain")
        position = as_position(position)
        layout = Layout.of(position)
        return layout, _checks.real_array("position", layout.flatten(position))[None]
    stacked = as_position(initial_positions, "initial_positions")
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(stacked)}
    if len(counts) > 1 or counts == {()} or (num_chains and counts != {(num_chains,)}):
        raise ValueError(
            "every leaf of initial_positions must have a leading axis of length num_chains"
            f"{f' = {num_chains}' if num_chains else ''}, got {jax.tree.map(np.shape, stacked)}"
        )
    layout = Layout.of(stacked, leading=1)
    starts = _checks.real_array("initial_positions", layout.flatten(stacked))
    if position is None:
        return layout, starts
    position = as_position(position)
    if Layout.of(position) != layout:
        raise ValueError("initial_positions must be shaped as position, with a leading chain axis")
    return layout, starts.astype(jax.tree.leaves(position)[0].dtype)


def _has_gradient(density: FlatDensity, point: Any, method: str, use_gradient: bool | None) -> bool:
    if use_gradient not in (None, True, False):
        raise TypeError(f"use_gradient must be True, False or None, got {use_gradient!r}")
    if use_gradient is False:
        if method in GRADIENT_METHODS:
            raise ValueError(f"method={method!r} needs gradients, but use_gradient is False")
        return False
    try:
        jax.eval_shape(FlatDensity.with_score, density, point)
    except NotDifferentiableError:
        if use_gradient or method in GRADIENT_METHODS:
            raise
        return False
    return True
