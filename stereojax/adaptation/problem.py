"""Check the arguments that `warmup` and `sample` share."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stereojax.adaptation.plan import GRADIENT_METHODS, METHODS, Plan, make_plan
from stereojax.adaptation.prices import Prices
from stereojax.adaptation.settings import MIN_CHAINS
from stereojax.adaptation.starts.earlier import Earlier
from stereojax.core import validate
from stereojax.core.position import Layout, Position, as_position
from stereojax.core.pytree import cast
from stereojax.core.staging import is_staging, is_traced, to_host
from stereojax.density import differences
from stereojax.density.flat import (
    FlatDensity,
    LogDensity,
    NotDifferentiableError,
    as_pytree,
    identified_density,
)
from stereojax.density.target import Ledger, Target
from stereojax.density.workload import workload
from stereojax.engine import capacity, devices
from stereojax.engine.programs import Programs, chain_seeds
from stereojax.fitting.family import layer_names, make_family
from stereojax.fitting.learner import Call
from stereojax.geometry.bounds import Bounds
from stereojax.geometry.layer import Layer
from stereojax.geometry.support import make_bounds
from stereojax.probe.landscape import Landscape


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `warmup`, as the user gave them."""

    key: validate.Key
    logdensity: LogDensity
    position: Position | None = None
    method: str = "auto"
    num_chains: int | None = None
    num_warmup: int | None = None
    initial_positions: Position | None = None
    scale: str | None = None
    layers: Sequence[Any] | None = None
    use_gradient: bool | None = None
    bounds: Any = None
    period: Any = None
    devices: Sequence[Any] | None = None
    search: float = 0  # which only `sample` does
    earlier: Earlier | None = None  # likewise
    prior: Callable[[int, int], Position] | None = None  # as in `Described`, like the rest
    logits: tuple[str, ...] = ()
    labels: Mapping[str, str] | None = None
    is_harmless: bool = False


class Problem(NamedTuple):
    """A checked call, on flat vectors."""

    request: Request
    programs: Programs
    plan: Plan
    prices: Prices
    num_chains: int
    centres: Array  # one row for each chain of warm-up
    ledger: Ledger
    notes: tuple[str, ...] = ()  # what the user should know, though the draws may well be right

    @property
    def names(self) -> list[str]:
        """The user's name for each coordinate."""
        labels = self.request.labels or {}
        split = (n.partition("[") for n in self.programs.density.layout.names())
        return [labels.get(leaf, leaf) + bracket + index for leaf, bracket, index in split]

    @property
    def bounds(self) -> Bounds | None:
        return next((layer for layer in self.plan.family.own if isinstance(layer, Bounds)), None)

    @property
    def score_cost(self) -> int:
        """The evaluations that a score takes; 0 if there are no scores."""
        dimension = self.centres.shape[1]
        return int(self.programs.has_gradient) or (2 * dimension + 1) * (
            dimension <= differences.MAX_DIMENSION
        )

    @property
    def may_search(self) -> bool:
        """Whether modes can be looked for, and each given a sphere."""
        can_learn = self.plan.windows and self.plan.family.scale != "none"
        return bool(self.request.search and self.score_cost and can_learn)

    @property
    def is_harmless(self) -> bool:
        return self.prices.density.is_harmless or self.request.is_harmless

    @property
    def calls_host(self) -> bool:
        return self.prices.density.calls_host

    @property
    def target(self) -> Target:
        """It is never asked for a point outside the bounds."""
        target = Target.of(self.programs.evaluate, self.ledger, self.score_cost)
        return target if self.bounds is None else target.through(self.bounds.guarded)

    @property
    def outer_layers(self) -> tuple[Layer, ...]:
        """The user's layers as a climb needs them, with circles that have no ends."""
        own = cast(to_host(self.plan.family.own), self.centres.dtype)
        return tuple(layer.unrolled() if isinstance(layer, Bounds) else layer for layer in own)

    @property
    def is_logit(self) -> np.ndarray:
        """For each coordinate, whether it is that of a place in an interval."""
        names = self.programs.density.layout.names()
        return np.array([name.partition("[")[0] in self.request.logits for name in names])

    def landscape(self, seed: Any) -> Landscape:
        generator, dtype = np.random.default_rng(seed), self.centres.dtype
        return Landscape(self.target, self.outer_layers, self.bounds, dtype, generator)

    def for_a_stage(self, evaluations: int, deadline: float = math.inf) -> "Problem":
        """With a ledger of its own, so that a stage depends on nothing but the state before it."""
        programs = dataclasses.replace(self.programs, deadline=deadline)
        return self._replace(programs=programs, ledger=Ledger(evaluations))

    def barring(self, is_barred: Callable[[Any, Any], Any]) -> "Problem":
        return self._replace(programs=dataclasses.replace(self.programs, is_barred=is_barred))

    def with_method(self, method: str) -> "Problem":
        request = dataclasses.replace(self.request, method=method)
        return self._replace(request=request, plan=_plan(request, self.plan.family, self.programs))

    def without_gradient(self, note: str) -> "Problem":
        programs = dataclasses.replace(self.programs, has_gradient=False)
        call = Call(self.prices.dimension, has_gradient=False, is_traced=False)
        plan = _plan(self.request, self.plan.family.available_in(call), programs)
        return self._replace(programs=programs, plan=plan, notes=(*self.notes, note))


def make_problem(request: Request, is_pure: bool = False) -> Problem:
    """With ``is_pure`` it is one for the traced driver, even outside any transformation."""
    key, logdensity = validate.typed_key(request.key), as_pytree(request.logdensity)
    method, num_chains = validate.one_of("method", request.method, METHODS), request.num_chains
    if num_chains is not None:
        num_chains = validate.count("num_chains", num_chains)
    layout, starts = _starts(request.position, request.initial_positions, num_chains)
    if num_chains is None:
        num_chains = MIN_CHAINS if request.initial_positions is None else len(starts)
    like = layout.unflatten(starts[0])
    scale = request.scale if request.scale is not None else "scalar" if method == "sps" else "auto"
    usual = ("affine",) if method in ("sps", "gsps") else layer_names()
    family = make_family(scale, request.layers, usual)
    family = family._replace(own=family.own + make_bounds(request.bounds, request.period, like))

    if request.earlier and (size := np.size(request.earlier.projections[0].loc)) != starts.shape[1]:  # type: ignore[arg-type]
        raise ValueError(
            f"warm_start is a fit of {size} parameters, but this model has {starts.shape[1]}"
        )

    density = FlatDensity(identified_density(logdensity, like), layout, starts.dtype)
    point = jax.ShapeDtypeStruct(starts.shape[1:], starts.dtype)
    has_gradient = _has_gradient(density, point, request)
    prices = Prices(workload(density, point), point.size)
    # Under a transformation the caller decides where arrays live.
    is_hidden = is_pure or is_staging() or is_traced((key, density, starts, family.own))
    mesh = None if is_hidden else devices.chain_mesh(request.devices, prices.density.calls_host)
    is_serial = not is_hidden and prices.density.suits_a_loop and devices.is_cpu(mesh)
    density = density.replace(is_serial=is_serial)
    num_running = devices.padded(max(num_chains, MIN_CHAINS), mesh)
    if not is_hidden:
        capacity.check_chains(density, point, num_running, mesh)
    if scale == "dense" and not is_hidden:
        capacity.check_dense(point.size)
    seeds: Any = None if is_hidden else chain_seeds(key, num_running)
    programs = Programs(
        density, prices.density, has_gradient, num_running, mesh, is_hidden, key=key, seeds=seeds
    )
    if not is_hidden:
        capacity.check_density(programs, point)
        prices = prices._replace(lanes=max(programs.block_shape[0] // num_running, 1))
    centres = starts[np.arange(num_running) % len(starts)]
    named = tuple(name for name in request.layers or () if isinstance(name, str))
    family = family.available_in(Call(point.size, has_gradient, is_hidden, named))
    return Problem(
        request, programs, _plan(request, family, programs), prices, num_chains, centres, Ledger()
    )


def _plan(request: Request, family: Any, programs: Programs) -> Plan:
    return make_plan(
        request.method,
        family,
        num_warmup=request.num_warmup,
        num_chains=programs.num_chains,
        has_gradient=programs.has_gradient,
        is_traced=programs.is_traced,
    )


def _starts(
    position: Position | None, initial_positions: Position | None, num_chains: int | None
) -> tuple[Layout, Array]:
    """The layout of a position, and the given starts as rows."""
    if initial_positions is None:
        if position is None:
            raise TypeError("give position, or initial_positions with one start for each chain")
        position = as_position(position)
        layout = Layout.of(position)
        return layout, validate.real_array("position", layout.flatten(position))[None]
    stacked = as_position(initial_positions, "initial_positions")
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(stacked)}
    if len(counts) > 1 or counts == {()} or (num_chains and counts != {(num_chains,)}):
        raise ValueError(
            "every leaf of initial_positions must have a leading axis of length num_chains"
            f"{f' = {num_chains}' if num_chains else ''}, got {jax.tree.map(np.shape, stacked)}"
        )
    layout = Layout.of(stacked, leading=1)
    starts = validate.real_array("initial_positions", layout.flatten(stacked))
    if position is None:
        return layout, starts
    position = as_position(position)
    if Layout.of(position) != layout:
        raise ValueError("initial_positions must be shaped as position, with a leading chain axis")
    return layout, starts.astype(jax.tree.leaves(position)[0].dtype)


def _has_gradient(density: FlatDensity, point: Any, request: Request) -> bool:
    method, use_gradient = request.method, request.use_gradient
    if use_gradient not in (None, True, False):
        raise TypeError(f"use_gradient must be True, False or None, got {use_gradient!r}")
    if use_gradient is False:
        if method in GRADIENT_METHODS:
            raise ValueError(f"method={method!r} needs gradients, but use_gradient is False")
        return False
    try:
        jax.eval_shape(lambda density, x: density.with_score(x), density, point)
    except NotDifferentiableError:
        if use_gradient or method in GRADIENT_METHODS:
            raise
        return False
    return True
