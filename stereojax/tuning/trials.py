"""Tune on the frozen projection, measure each finalist's variants, and keep the best."""

from typing import Any, NamedTuple

import jax
from jax import Array

from stereojax._pytree import cast, select
from stereojax._staging import is_traced, namespace
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains, Programs, buffer_rows
from stereojax.geometry.projection import Projection
from stereojax.tuning import efficiency
from stereojax.tuning.moves import HAMILTONIAN, MAX_LEAPFROG_STEPS, QUARTER_CIRCLE, SLICE, Candidate
from stereojax.tuning.widen import WIDTH, widen

_NEARLY_INDEPENDENT = 1.5  # evaluations a slice step, which no other kernel could much improve on
_USUAL_EVALUATIONS = 16  # in a step, for which a trial has its planned length
_BRIEF = 2.8  # a stay that costs the slice sampler no more than its gradients cost HMC
_MARGIN = 0.88  # on a tuned step: just enough to cross that border
_SLOW = 0.2  # effective draws a step, above which a longer trajectory cannot repay its cost
_BRISK = 0.5  # and those that it aims at
_FAILING = 0.004  # of trajectories, below which half the step cannot repay its cost
_WALLED = 0.1  # of trajectories, which left the support
_CROSSING_STEP = 1.45  # an angle with which one leapfrog step nearly crosses the fitted sphere


class Trial(NamedTuple):
    """A tuning, and what a short run of it measured."""

    tuning: Tuning
    measured: efficiency.Measured
    merit: Array  # zero before any trial
    variant: Array  # its index


class Standings(NamedTuple):
    """What tuning has found so far. The dicts are by move."""

    tunings: dict[str, Tuning]  # on the fitted sphere
    wide: Tuning
    best: dict[str, Trial]
    slice_stay: Array  # the longest that any trial has predicted

    def merit(self, move: Candidate) -> Array:
        best = self.best[move.name]
        if move is not SLICE:
            return best.merit
        return best.merit / namespace(self).maximum(best.measured.share * self.slice_stay, 1)

    def with_tuning(self, move: Candidate, tuning: Tuning) -> "Standings":
        return self._replace(tunings=self.tunings | {move.name: tuning})

    def choice(self, move: Candidate) -> Tuning:
        """The move's best tuning: that of its best trial, if it has had one."""
        best = self.best[move.name]
        return select(best.merit > 0, best.tuning, self.tunings[move.name])

    def is_decided(self) -> Any:
        """Whether the slice sampler has done so well that no other trial is needed."""
        if (best := self.best.get(SLICE.name)) is None:
            return False
        return (
            (best.merit > 0)
            & (best.measured.evaluations < _NEARLY_INDEPENDENT)
            & (self.slice_stay < _BRIEF)
        )

    def may_refine(self, move: Candidate) -> Any:
        return self.best[move.name].measured.failures > _FAILING

    def may_extend(self, move: Candidate, index: Any) -> Any:
        """Whether a longer trajectory could pay: there is room to gain, and no other has lost."""
        best, first = self.best[move.name], sum(not each.is_longer for each in move.variants)
        return (best.measured.share < _SLOW) & ((index == first) | (best.variant == index - 1))

    def needed_stretch(self, move: Candidate) -> Array:
        """On the best trajectory. The slowest quantity diffuses, so its ESS grows as the square.

        The result is an odd number of quarter circles. An even one would bring the quantities
        that the sphere fits back to where they were, or to its mirror image.
        """
        xp, best = namespace(self), self.best[move.name]
        quarters = best.tuning.length / self.tunings[move.name].length
        wanted = quarters * xp.minimum(xp.sqrt(_BRISK / (best.measured.share + 1e-9)), 3)
        return xp.maximum(2 * xp.round((wanted - 1) / 2) + 1, quarters + 2) / quarters

    def may_widen(self, move: Candidate) -> Any:
        return self.tunings[move.name].step < _CROSSING_STEP


def first_standings(
    moves: tuple[Candidate, ...], finalists: tuple[Candidate, ...], like: Array
) -> Standings:
    zero = namespace(like).zeros((), like.dtype)
    tunings = {
        m.name: Tuning(
            zero + m.first_step, zero + QUARTER_CIRCLE, zero + MAX_LEAPFROG_STEPS, zero + 1
        )
        for m in moves
    }
    best = {
        m.name: Trial(tunings[m.name], efficiency.Measured(zero, zero, zero), zero, zero)
        for m in finalists
    }
    return Standings(tunings, tunings[moves[-1].name], best, zero + 1)


class Arena(NamedTuple):
    """Where the trials take place."""

    programs: Programs
    projection: Projection
    roughness: Array
    workload: float  # what an evaluation is charged; see `workload`
    most_factor: int  # on the planned length of a trial
    margin: Array  # on HMC's tuned step, beyond the usual one

    def setting(self, move: Candidate, tuning: Tuning) -> Setting:
        return Setting(move, widen(self.projection, tuning.width), tuning)

    def _tuned(
        self, chains: Chains, move: Candidate, tuning: Tuning, steps: int
    ) -> tuple[Chains, Tuning]:
        """Tune the step: quickly, and then finely."""
        states = None
        for count, gain in ((steps // 3, 0.4), (steps - steps // 3, 0.08)):
            chains, tuning, *_, states = self.programs.take_steps(
                chains, self.setting(move, tuning), count, gain, states=states
            )
        # HMC's step settles on the border between two numbers of steps. The larger is the safe one.
        margin = _MARGIN * self.margin if move is HAMILTONIAN else 1
        return chains, tuning._replace(step=tuning.step * margin)

    def settle(
        self, move: Candidate, _: Any, steps: int, chains: Chains, at: Standings
    ) -> tuple[Chains, Standings]:
        tuning = at.tunings[move.name]
        tuning = tuning._replace(
            max_steps=namespace(tuning).full_like(tuning.step, MAX_LEAPFROG_STEPS)
        )
        chains, tuning = self._tuned(chains, move, tuning, steps)
        return chains, at.with_tuning(move, tuning)

    def settle_wide(
        self, move: Candidate, _: Any, steps: int, chains: Chains, at: Standings
    ) -> tuple[Chains, Standings]:
        tuning = at.tunings[move.name]
        chains, found = self._tuned(
            chains, move, tuning._replace(width=WIDTH * tuning.width), steps
        )
        return chains, at._replace(wide=found)

    def try_variant(
        self, move: Candidate, index: Any, steps: int, chains: Chains, at: Standings
    ) -> tuple[Chains, Standings]:
        """Measure one variant of a finalist."""
        xp, dtype = namespace(chains), chains.x.dtype
        step, length, is_wide, is_finer, is_longer = xp.asarray(move.variants, dtype)[index]
        tuning = select(is_wide > 0, at.wide, at.tunings[move.name])
        tuning = select(is_finer + is_longer > 0, at.choice(move), tuning)
        length = xp.where(is_longer > 0, at.needed_stretch(move), length)
        tuning = tuning._replace(step=tuning.step * step, length=tuning.length * length)
        if not is_traced(chains):  # cheap steps buy a longer look, and dear ones a shorter
            factor = _USUAL_EVALUATIONS / move.evaluations(tuning, self.roughness)
            steps = max(int(steps * min(max(factor, 0.5), self.most_factor)), 8)
        steps = min(steps, buffer_rows(*chains.x.shape))
        chains, _, trace, *_ = self.programs.take_steps(chains, self.setting(move, tuning), steps)
        trace = jax.tree.map(lambda leaf: leaf[:, :steps], trace)
        measured = efficiency.measure(trace)
        merit = efficiency.merit(move, measured, self.workload)
        if SLICE.name in at.best:
            stay = efficiency.slice_stay(self.projection, trace).astype(dtype)
            # HMC stays in a wall's corners as long, and no failure shows it, so neither is charged.
            is_walled = (move is HAMILTONIAN) & ((trace.info.num_nonfinite > 0).mean() > _WALLED)
            at = at._replace(slice_stay=xp.where(is_walled, 1, xp.maximum(stay, at.slice_stay)))
        trial, best = (
            cast(Trial(tuning, measured, merit, xp.asarray(index, dtype)), dtype),
            at.best[move.name],
        )
        return chains, at._replace(
            best=at.best | {move.name: select(merit > best.merit, trial, best)}
        )
