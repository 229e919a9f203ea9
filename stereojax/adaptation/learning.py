"""The learning windows of warm-up: explore under the present projection, then refit it."""

from typing import Any

from jax import Array

from stereojax._pytree import cast, select
from stereojax._staging import cond, namespace
from stereojax.adaptation.exploring import MOST_DRAWS, OPENING, explore
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress
from stereojax.adaptation.stopping import judged
from stereojax.adaptation.stragglers import find_stragglers
from stereojax.fitting import laplace
from stereojax.fitting.cloud import Cloud
from stereojax.fitting.fit import Fit, Window
from stereojax.fitting.quantiles import spread
from stereojax.fitting.refit import refit, with_probed_tail
from stereojax.fitting.tails import NUM_RAYS
from stereojax.geometry.layer import preimage_of
from stereojax.geometry.sphere import direction_and_length

_EARLY = 0.7  # of the usual windows, in which the chains may not have spread out
_NOTICED = 0.02  # of the chains, which keep warm-up going while they lag
_CHANGED = 0.25  # a gain, in nats a draw, after which the tails are probed at once
_REVIEW = 3  # windows between two that reconsider every choice; the last usual one does
_SMALL, _LARGE = 64, 512  # dimensions, beyond which early windows, and then all, wait for those


def learn(problem: Problem, index: Any, at: Progress) -> Progress:
    """Window number ``index``."""
    plan, xp, dtype = problem.plan, namespace(at.chains), at.chains.x.dtype
    is_early = xp.asarray(index + 1 < _EARLY * plan.num_usual_windows)
    chains, tuning, draws, logdensity, has_walls, steps = explore(problem, index, is_early, at)
    at = at._replace(
        chains=chains, standings=at.standings.with_tuning(plan.explorer, cast(tuning, dtype))
    )
    is_arriving = _is_climbing(logdensity)
    if plan.family.scale == "none":
        return at._replace(is_learned=xp.asarray(index + 1 >= plan.num_usual_windows))

    scores, scales = _scores(problem, at.scales, draws)
    has_scores = xp.mean(xp.any(scores != 0, axis=-1)) > 0.5
    # A straggler takes the place of another chain, in the fit as well.
    whole, scored = (
        Cloud(draws, logdensity, scores, has_scores),
        problem.scored(problem.values, scales),
    )
    is_behind, is_lost, cost = find_stragglers(
        whole,
        (index >= OPENING) & ~is_arriving,
        scored if laplace.is_affordable(draws.shape[2], problem.score_cost) else None,
    )
    source = xp.argsort(is_lost, stable=True)[xp.cumsum(is_lost) % xp.sum(~is_lost)]
    source = xp.where(is_lost, source, xp.arange(len(draws)))
    chains = chains._replace(x=chains.x[source], logdensity=chains.logdensity[source])
    # Each window holds out another quarter of the chains.
    order, quarter = xp.roll(source, -index * (len(draws) // 4)), len(draws) // 4
    held_out = whole.pooled(order[:quarter]).thinned(MOST_DRAWS // 4)
    training = whole.pooled(order[quarter:]).thinned(MOST_DRAWS)
    num_draws = xp.minimum(len(training.draws), steps * len(draws) // 2)
    is_review = xp.asarray((plan.num_usual_windows - 1 - index) % _REVIEW == 0)
    has_time = _has_time(draws.shape[2], is_review, is_early, is_arriving, at.fit.roughness)
    window = Window(
        training, held_out, has_walls, is_early, is_review, has_time | at.is_stalled, at.is_stalled
    )
    fit, probes = refit(plan.family, window, scored, at.fit)
    # Each stride of a probe waits for the device, and a fit that hardly changed has the same tail.
    is_flipped = xp.asarray([fit.choices[name] != old for name, old in at.fit.choices.items()])
    fit, rays = cond(
        is_review | is_flipped.any() | (fit.gain > _CHANGED),
        lambda: with_probed_tail(fit, problem.values, training.outermost(NUM_RAYS)),
        lambda: (fit, 0),
    )
    fit = select(is_early & is_arriving & ~has_scores, _keep_covering(fit, at), fit)
    chains = chains.charged((logdensity.size + probes + cost) * problem.score_cost + rays)
    at = at._replace(chains=chains, fit=fit, scales=scales, was_moved=at.was_moved | is_lost)
    is_arriving |= is_behind.mean() > _NOTICED
    return judged(problem, index, is_arriving, num_draws, at, window)


def _has_time(
    dimension: int, is_review: Any, is_early: Any, is_arriving: Any, roughness: Any
) -> Any:
    """Whether a window fits the learned layers, which in many dimensions outweighs its steps."""
    if dimension > _LARGE:
        return is_review & ~is_arriving & (roughness < dimension)
    return is_review | ~is_early | (dimension <= _SMALL)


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
