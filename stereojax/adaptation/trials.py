"""The close of warm-up: tune on the frozen projection, and measure each finalist's variants."""

from typing import Any

import jax
from jax import Array

from stereojax._pytree import select
from stereojax._staging import cond, namespace
from stereojax.adaptation import efficiency
from stereojax.adaptation.moves import (
    HAMILTONIAN,
    MAX_LEAPFROG_STEPS,
    Move,
    Tuning,
)
from stereojax.adaptation.plan import Plan
from stereojax.adaptation.programs import Programs, buffer_rows
from stereojax.adaptation.stages import Progress, take_steps
from stereojax.adaptation.widen import WIDTH


def settle_step(plan: Plan, programs: Programs, _: Any, at: Progress) -> Progress:
    """Tune the step on the projection that is now frozen: quickly, and then finely."""
    move = plan.explorer if plan.explorer is HAMILTONIAN else plan.finalists[-1]
    xp, tuning = namespace(at.x), at.tunings[move.name]
    tuning = tuning._replace(max_steps=xp.full_like(tuning.step, MAX_LEAPFROG_STEPS))
    return _tune(programs, at, move, move.name, tuning, plan.settling_steps)


def _tune(
    programs: Programs, at: Progress, move: Move, label: str, tuning: Tuning, steps: int
) -> Progress:
    for count, gain in ((steps // 3, 0.4), (steps - steps // 3, 0.08)):
        at, tuning, _, _ = take_steps(programs, at, move, tuning, count, gain)
    return at._replace(tunings={**at.tunings, label: tuning})


def _may_widen(plan: Plan, at: Progress) -> Array:
    """A wide sphere cannot beat a fitted one that a single leapfrog step nearly crosses."""
    return (at.tunings[plan.explorer.name].step < 1.45) & (plan.family.scale != "none")


def settle_wide(plan: Plan, programs: Programs, _: Any, at: Progress) -> Progress:
    """Tune the step on a wide sphere, from the fitted one's."""
    move, steps = plan.explorer, plan.trial_steps
    tuning = at.tunings[move.name]
    tuning = tuning._replace(width=WIDTH * tuning.width)

    def tuned() -> Progress:
        moved = _tune(programs, at, move, "wide", tuning, steps)
        # A small step means curvature, whose worst places so short a run has yet to meet.
        found = moved.tunings["wide"]
        margin = namespace(found).clip((found.step / 0.6) ** 0.8, 0.55, 1)
        return moved._replace(
            tunings={**moved.tunings, "wide": found._replace(step=margin * found.step)}
        )

    return cond(_may_widen(plan, at), tuned, lambda: at._replace(num_steps=at.num_steps + steps))


def variant(move: Move, at: Progress, index: Any) -> Tuning:
    """The tuning that trial number ``index`` of ``move`` measures."""
    xp = namespace(at.tunings, index)
    tuning = select(index < len(move.variants), at.tunings[move.name], at.tunings["wide"])
    step, length = xp.asarray(move.variants + move.wide_variants, tuning.step.dtype)[index]
    return tuning._replace(step=tuning.step * step, length=tuning.length * length)


def try_variant(plan: Plan, programs: Programs, move: Move, index: Any, at: Progress) -> Progress:
    """Measure one variant of a finalist."""
    xp, steps = namespace(at.x), min(plan.trial_steps, buffer_rows(*at.x.shape))

    def measured() -> Progress:
        moved, _, trace, _ = take_steps(programs, at, move, variant(move, at, index), steps, 0)
        row = efficiency.measure(jax.tree.map(lambda leaf: leaf[:, :steps], trace))
        # The merit is stored, so that a resumed run keeps its kernel however it would judge now.
        rows = xp.broadcast_to(row.astype(at.x.dtype), (move.num_trials, len(row)))
        merits = efficiency.merits(move, rows, plan.workload, at.fit.roughness)
        rows = xp.column_stack([rows, merits]).astype(at.x.dtype)
        is_this = xp.arange(move.num_trials)[:, None] == index
        trials = xp.where(is_this, rows, at.trials[move.name])
        return moved._replace(trials={**at.trials, move.name: trials})

    is_wanted = (index < len(move.variants)) | _may_widen(plan, at)
    return cond(is_wanted, measured, lambda: at._replace(num_steps=at.num_steps + steps))
