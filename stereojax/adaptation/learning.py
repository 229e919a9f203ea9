"""The learning windows of warm-up: explore under the present projection, then refit it."""

from typing import Any, NamedTuple

from jax import Array

from stereojax._pytree import cast, select
from stereojax._staging import cond, is_traced, namespace
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress
from stereojax.adaptation.stragglers import find_stragglers
from stereojax.engine.move import Setting, Tuning
from stereojax.engine.programs import Chains, Steps, buffer_rows
from stereojax.fitting.cloud import Cloud
from stereojax.fitting.quantiles import spread
from stereojax.fitting.refit import Fit, Window, for_programs, refit, with_probed_tail
from stereojax.geometry.layer import preimage_of
from stereojax.geometry.sphere import direction_and_length
from stereojax.tuning.moves import HAMILTONIAN, MAX_LEAPFROG_STEPS, QUARTER_CIRCLE, SLICE

_EARLY = 0.7  # of the usual windows, in which the chains may not have spread out
_EARLY_LEAPFROG_STEPS = 32  # a projection that needs more will soon be replaced
_OPENING = 4  # windows in which slice steps get the benefit of the doubt
_COASTING = 2.5  # evaluations a slice step, under which HMC would explore no faster
_WALLED = 0.02  # of the slice sampler's evaluations, which find nothing there
_REVIEW = 3  # windows between two that reconsider every choice; the last usual one does
_SMALL, _LARGE = 64, 512  # dimensions, beyond which early windows, and then all, wait for those
_MOST_DRAWS = 2048  # that a fit uses
_MOST_DIFFERENCED = 256  # when each score takes 2 d evaluations
_PERFECT = 0.005  # a roughness at which 95 % of uniform tries succeed
_GOOD = 0.25  # one at which the chains mix so well that a window's verdict can be believed
# Draws behind a fit, for it to have seen the outer 1 % that a window cannot judge. Where the
# density is dear, a little noise in the fit costs less than the next windows would.
_ENOUGH, _ENOUGH_IF_DEAR, _DEAR = 800, 200, 20.0
_IDLE, _IMPROVING = 0.02, 0.25  # gains, in nats a draw


class _Explored(NamedTuple):
    chains: Chains
    tuning: Tuning
    draws: Array  # (chain, draw, d)
    logdensity: Array
    has_walls: Any


def _explore(problem: Problem, index: Any, is_early: Any, at: Progress) -> _Explored:
    plan, take_steps = problem.plan, problem.programs.take_steps
    xp, (num_chains, dimension) = namespace(at.chains), at.chains.x.shape
    projection, tuning = for_programs(plan.family, at.fit), at.standings.tunings[plan.explorer.name]
    steps, gain = xp.asarray(plan.windows)[index], xp.where(is_early, 0.7, 0.3)
    most = _MOST_DIFFERENCED if problem.score_cost > 1 else _MOST_DRAWS
    most = min(buffer_rows(num_chains, dimension), max(most // num_chains, 2))

    def explored(taken: Steps, probe: Steps) -> _Explored:
        rows, info = _later_rows(taken.num_draws, most), probe.trace.info
        has_walls = info.num_nonfinite.sum() > _WALLED * info.num_evaluations.sum()
        draws, logdensity = taken.trace.draws[:, rows], taken.trace.logdensity[:, rows]
        return _Explored(taken.chains, taken.tuning, draws, logdensity, has_walls)

    if plan.explorer is not HAMILTONIAN:
        taken = take_steps(at.chains, Setting(plan.explorer, projection, tuning), steps, gain)
        return explored(taken, taken)

    # Slice steps free a chain that the pooled step size does not suit, and find walls.
    prelude, slicing = xp.maximum(steps // 8, 2), Setting(SLICE, projection, tuning)
    probe = take_steps(at.chains, slicing, prelude)

    def hamiltonian() -> _Explored:
        limit = xp.where(is_early, _EARLY_LEAPFROG_STEPS, MAX_LEAPFROG_STEPS)
        setting = Setting(HAMILTONIAN, projection, tuning._replace(max_steps=limit))
        # Walls keep trajectories short and cheap, and then it takes many to cross the target.
        repeats = xp.clip(xp.round((QUARTER_CIRCLE / tuning.length) ** 2), 1, 16).astype(int)
        return explored(
            take_steps(probe.chains, setting, steps - prelude, gain / repeats, repeats), probe
        )

    def sliced() -> _Explored:
        return explored(take_steps(probe.chains, slicing, steps - prelude), probe)

    # An easy target never needs HMC, and so never compiles it.
    tries = probe.trace.info.num_evaluations.sum() / (prelude * num_chains)
    is_easy = (tries < xp.where(index < _OPENING, 2 * _COASTING, _COASTING)) | (
        index < _OPENING // 2
    )
    return cond((SLICE in plan.finalists) & is_easy, sliced, hamiltonian)


def learn(problem: Problem, index: Any, at: Progress) -> Progress:
    """Window number ``index``."""
    plan, xp, dtype = problem.plan, namespace(at.chains), at.chains.x.dtype
    is_early = xp.asarray(index + 1 < _EARLY * plan.num_usual_windows)
    chains, tuning, draws, logdensity, has_walls = _explore(problem, index, is_early, at)
    at = at._replace(
        chains=chains, standings=at.standings.with_tuning(plan.explorer, cast(tuning, dtype))
    )
    is_arriving = _is_climbing(logdensity)
    if plan.family.scale == "none":
        return at._replace(is_learned=xp.asarray(index + 1 >= plan.num_usual_windows))

    scores, scales = _scores(problem, at.scales, draws)
    has_scores = xp.mean(xp.any(scores != 0, axis=-1)) > 0.5
    # A straggler takes the place of another chain, in the fit as well.
    is_behind = find_stragglers(draws, logdensity, scores) & has_scores
    is_lost = is_behind & (index >= _OPENING) & ~is_arriving
    source = xp.argsort(is_lost, stable=True)[xp.cumsum(is_lost) % xp.sum(~is_lost)]
    source = xp.where(is_lost, source, xp.arange(len(draws)))
    chains = chains._replace(x=chains.x[source], logdensity=chains.logdensity[source])
    # Each window holds out another quarter of the chains.
    order, quarter = xp.roll(source, -index * (len(draws) // 4)), len(draws) // 4
    whole = Cloud(draws, logdensity, scores, has_scores)
    held_out, training = whole.pooled(order[:quarter]), whole.pooled(order[quarter:])
    num_draws = xp.minimum(len(training.draws), xp.asarray(plan.windows)[index] * len(draws) // 2)
    is_review = xp.asarray((plan.num_usual_windows - 1 - index) % _REVIEW == 0)
    has_time = _has_time(draws.shape[2], is_review, is_early, is_arriving, at.fit.roughness)
    window = Window(training, held_out, has_walls, is_early, is_review, has_time)
    fit, probes = refit(plan.family, window, problem.scored(problem.values, scales), at.fit)
    fit, rays = with_probed_tail(fit, problem.values, chains.x)
    fit = select(is_early & is_arriving & ~has_scores, _keep_covering(fit, at), fit)
    chains = chains.charged((logdensity.size + probes) * problem.score_cost + rays)
    at = at._replace(chains=chains, fit=fit, scales=scales, num_moved=at.num_moved + is_lost.sum())
    return _judged(problem, index, is_arriving | is_behind.any(), num_draws, at)


def _has_time(
    dimension: int, is_review: Any, is_early: Any, is_arriving: Any, roughness: Any
) -> Any:
    """Whether a window fits the learned layers, which in many dimensions outweighs its steps."""
    if dimension > _LARGE:
        return is_review & ~is_arriving & (roughness < dimension)
    return is_review | ~is_early | (dimension <= _SMALL)


def _judged(
    problem: Problem, index: Any, is_arriving: Any, num_draws: Any, at: Progress
) -> Progress:
    """``at``, marked as learned if another window would be a waste."""
    xp, fit, plan = namespace(at.chains), at.fit, problem.plan
    num_idle = xp.where(fit.gain < _IDLE, at.num_idle + 1, 0)
    enough = _ENOUGH_IF_DEAR if problem.workload > _DEAR else _ENOUGH
    enough = enough if problem.score_cost <= 1 else _MOST_DIFFERENCED // 2
    is_good = (fit.roughness < _PERFECT) & (index >= 1) & (fit.num_draws >= enough)
    is_good |= (fit.roughness < _GOOD) & (num_idle >= 2) & (num_draws >= enough)
    is_improving = fit.gain > _IMPROVING * xp.sqrt(1 + fit.roughness)
    is_due = (index + 1 >= plan.num_usual_windows) & ~is_improving
    return at._replace(
        num_idle=num_idle, is_learned=plan.may_stop_early & ~is_arriving & (is_good | is_due)
    )


def _scores(problem: Problem, scales: Array, draws: Array) -> tuple[Array, Array]:
    """The scores at the draws, zero where they are unusable; and the scales that they show."""
    xp = namespace(draws)
    if not problem.score_cost:
        return xp.zeros_like(draws), scales
    flat = draws.reshape(-1, draws.shape[2])
    scores = problem.scored(problem.values, scales)(flat)[1]
    scores = xp.where(xp.all(xp.isfinite(scores), axis=1, keepdims=True), scores, 0)
    if problem.score_cost > 1:
        shown = xp.minimum(1 / xp.median(xp.abs(scores), axis=0), spread(flat))
        scales = xp.where(shown > 0, shown, scales)
    return scores.reshape(draws.shape), scales


def _later_rows(count: Any, most: int) -> Array:
    """Evenly spaced rows from the last 4/5 of ``count``; a traced count gets ``most`` of them."""
    xp, first = namespace(count), count // 5
    size = most if is_traced(count) else min(most, count - first)
    return first + xp.arange(size) * (count - first) // size


def _is_climbing(logdensity: Array) -> Array:
    """Whether the log density of nearly all chains still rose over a window."""
    xp, half = namespace(logdensity), logdensity.shape[1] // 2
    rise = logdensity[:, half:].mean(axis=1) - logdensity[:, :half].mean(axis=1)
    return xp.mean(rise > 0) > 0.85


def _keep_covering(fit: Fit, at: Progress) -> Fit:
    """The new shape around the old centre. A sphere around a moving cloud would trap it."""
    old: Any = at.fit.projection
    xp = namespace(at.chains)
    kept = old.replace(scale=fit.projection.scale)
    offsets = preimage_of(old.layers, at.chains.x) - old.loc
    radii = direction_and_length(kept.scale.solve(offsets))[1]
    return fit._replace(projection=kept.replace(radius=xp.median(radii) + 1e-30))
