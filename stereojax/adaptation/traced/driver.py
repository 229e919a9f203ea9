"""The traced driver: one loop of windows, which each data set leaves when it is done."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stereojax.adaptation.comparison import log_evaluations
from stereojax.adaptation.outcome import Tuned, conclude_uniformly
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.settings import (
    HIDDEN_GAIN,
    LARGE_GAIN,
    MOST_EARLY_WINDOWS,
    NOISE,
    ROUGH,
    SLICE_ROUGHNESS,
    STEP_MARGIN,
)
from stereojax.adaptation.starts.cold import to_the_bulk
from stereojax.adaptation.starts.dispersal import start
from stereojax.adaptation.traced.program import compiled
from stereojax.adaptation.traced.selection import Learned, budget_of, refit
from stereojax.adaptation.tuning.moves import BOUNCY, HAMILTONIAN, exploring_options
from stereojax.adaptation.window import make_window
from stereojax.core.position import listed
from stereojax.core.pytree import cast, select
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains, Steps
from stereojax.fitting.sphere import around
from stereojax.geometry.layer import preimage_of
from stereojax.geometry.scale import DiagonalScale
from stereojax.geometry.sphere import direction_and_length
from stereojax.kernels.base import State


class Outcome(NamedTuple):
    states: State  # flat, of the last finalist
    learned: Learned
    tuning: Tuning
    finalist: Array  # the chosen one's index
    num_evaluations: Array


class _Carry(NamedTuple):
    chains: Chains
    states: State
    learned: Learned
    tuning: Tuning
    scales: Array
    num_windows: Any
    place: Any  # among the plan's windows, and then among the two that only tune the step


def warm_up(problem: Problem) -> Tuned:
    return conclude(problem, compiled(drive, problem))


def conclude(problem: Problem, outcome: Outcome) -> Tuned:
    states, learned, tuning, finalist, count = outcome
    why, family = "Chosen under a JAX transformation, with no trials.", problem.plan.family
    if family.learners:
        why += f" It had room for the layers {listed(family.names)}."
    return conclude_uniformly(problem, states, learned.projection, tuning, finalist, count, why)


def drive(problem: Problem) -> Outcome:
    plan, state = problem.plan, _arrive(problem, start(problem)[1])
    third, count = plan.settling_steps // 3, len(plan.windows)
    lengths = jnp.array([*plan.windows, third, plan.settling_steps - third])
    most_steps, explorer = state.tuning.max_steps, dataclasses.replace(plan.explorer, is_wary=True)

    def window(state: _Carry) -> _Carry:
        place = state.place
        tuning, gain, repeats = exploring_options(state.tuning, place < plan.num_early)
        tuning = select(place < count, tuning, tuning._replace(max_steps=most_steps))
        gain = jnp.where(place > count, gain / 4, gain)
        # The slice sampler has nothing to tune, and needs only its states on the last sphere.
        is_fixed = not plan.is_adaptive or len(plan.finalists) == 1
        is_needed = (place < count) | is_fixed | (_finalist(problem, state) > 0)
        setting = Setting(explorer, state.learned.projection, tuning)
        work = budget_of(problem, state.learned).work
        taken = problem.programs.take_steps(
            problem.target, state.chains, setting, is_needed * lengths[place], gain, repeats
        )
        state = state._replace(chains=taken.chains, states=taken.states, tuning=taken.tuning)
        onward = state._replace(place=jnp.where(is_needed, place + 1, len(lengths)))
        if plan.family.scale == "none" or not count:
            return onward
        inputs = state, taken, work
        return problem.ledger.when(place < count, lambda x: _learn(problem, *x), inputs, onward)

    state = problem.ledger.while_loop(lambda state: state.place < len(lengths), window, state)
    tuning = state.tuning.scaled(STEP_MARGIN if plan.explorer is HAMILTONIAN else 1, 1)
    states = state.states
    if plan.finalists == (BOUNCY,):
        tuning = BOUNCY.first_tuning(state.chains.x)
        setting = Setting(BOUNCY, state.learned.projection, tuning)
        states = problem.programs.state_at(setting, state.chains, problem.target)
    return Outcome(states, state.learned, tuning, _finalist(problem, state), problem.ledger.count)


def _finalist(problem: Problem, state: _Carry) -> Array:
    """There are no trials: the slice sampler comes first, and is taken where its steps are easy."""
    has_hmc = problem.plan.finalists[1:] == (HAMILTONIAN,)
    return (has_hmc & ~(state.learned.roughness <= SLICE_ROUGHNESS)).astype(int)


def _arrive(problem: Problem, chains: Chains) -> _Carry:
    family, like = problem.plan.family, chains.x[0]
    sphere, own, scales = family.plain(like), cast(family.own, like.dtype), jnp.ones_like(like)
    if problem.score_cost and problem.plan.windows:
        chains, own, sizes, scales = to_the_bulk(problem, chains, own)
        if family.scale != "none":
            w = preimage_of(own, chains.x)
            sizes = jnp.full_like(sizes, jnp.median(sizes)) if family.scale == "scalar" else sizes
            loc, scale = jnp.median(w, axis=0), DiagonalScale(sizes)
            covering = jnp.median(direction_and_length(scale.solve(w - loc))[1])
            sphere = around(loc, scale, jnp.maximum(len(loc) ** 0.5, covering), family.radial)
    explorer, zero = problem.plan.explorer, jnp.zeros((), int)
    x, values, point = chains.x, chains.logdensity, jnp.pad(chains.x, ((0, 0), (0, 1)))
    unused = State(x, values, point, values, point if explorer.uses_gradient else None)
    learned, tuning = Learned.first(problem, sphere, own), explorer.first_tuning(like)
    return cast(_Carry(chains, unused, learned, tuning, scales, zero, zero), like.dtype)


def _learn(problem: Problem, state: _Carry, taken: Steps, work_before: Any) -> _Carry:
    """Refit the projection, and choose the next window."""
    plan, index, place = problem.plan, state.num_windows, state.place
    is_early, last = place < plan.num_early, len(plan.windows) - 1
    window = make_window(problem, taken, taken.trace.info, state.scales, index, is_early)
    learned = refit(problem, state.learned, window, index, place == last)
    following = place + 1
    if plan.is_adaptive:
        is_rough, budget = ~(learned.roughness <= ROUGH), budget_of(problem, learned)
        # A window is repeated while the fit, and not its length, is the limit.
        is_repeated = (learned.gain > LARGE_GAIN) | (is_rough & is_early)
        is_repeated &= (index < MOST_EARLY_WINDOWS - 1) | ~is_early
        potential, lengths = log_evaluations(learned.roughness), jnp.array(plan.windows)
        expected = jnp.clip(learned.gain - NOISE, HIDDEN_GAIN * potential, potential)
        more_steps = (lengths[jnp.minimum(following, last)] - lengths[place]) * len(taken.chains.x)
        price = budget.work - work_before + more_steps * budget.step_price
        # What a layer leaves is mostly in the tails, which a short window has not seen.
        is_unsure = learned.has_layers & (is_early | (learned.roughness > NOISE))
        # One stay in a tail can make it look as if HMC were needed.
        is_unsure |= is_early & (learned.roughness > SLICE_ROUGHNESS)
        # In the shortest one the chains may not even have left the peak.
        is_wanted = is_rough | is_unsure | (place == 0)
        is_wanted |= (learned.gain > LARGE_GAIN) | budget.is_worth(price, expected)
        following = jnp.where(is_repeated & (is_early | (place == last)), place, following)
        following = jnp.where(is_wanted & ~plan.is_over(index + 1), following, last + 1)
    learned = cast(learned, state.chains.x.dtype)
    return _Carry(
        window.chains, state.states, learned, state.tuning, window.scales, index + 1, following
    )
