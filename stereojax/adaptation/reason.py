"""Say in words what warm-up learned, and why it chose its kernel."""

from typing import Any

import numpy as np

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.state import WarmStart, WarmupState
from stereojax.engine.move import Move
from stereojax.geometry.mixture import log_sum
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DenseScale, LowRankScale
from stereojax.geometry.switch import settle
from stereojax.modes.decisions import is_exhausted, is_too_rough
from stereojax.modes.rounds import NOTABLE

_TOO_LARGE = "there are too many parameters to climb without a gradient"
_LOST = 0.05  # of the mass; less may be the end of a ridge, which the checks weigh more closely
CUT_SHORT = (
    "max_seconds cut warm-up short, so the fit may be poor, and other modes may have been missed."
)
_WARM_STARTS = {
    WarmStart.TAKEN: "It began with the fit of warm_start.",
    WarmStart.KEPT: "The fit of warm_start was checked, and needed no change.",
    WarmStart.UPDATED: "The fit of warm_start was checked and updated.",
    WarmStart.GIVEN_UP: (
        "The fit of warm_start did not suit this density, so a new one was learned."
    ),
    WarmStart.UNUSABLE: (
        "warm_start has other layers, bounds or scale than this call, so it was not used."
    ),
}
_SCALES = {
    "scalar": "one scale for all parameters",
    "diagonal": "each parameter's scale",
    DenseScale: "the parameters' scales and correlations",
    LowRankScale: "the parameters' scales and strongest correlations",
}
# By the standard deviation of the log density on the sphere.
_FAIR = 1.5
_VERDICTS = {0.2: "almost exactly", 0.6: "well", _FAIR: "fairly well", np.inf: "only roughly"}


def method_name(asked: str, move: Move) -> str:
    """The name that `sample` takes for this move through a learned projection."""
    if asked != "auto":
        return asked
    return "gsps" if move.name == "sps" else move.name


def explain(problem: Problem, state: WarmupState) -> str:
    plan = problem.plan
    sentences = [_learned(problem, state), _chosen(problem, state), *problem.notes]
    if state.search.is_several:
        count = len(state.search.modes)
        sentences.insert(0, f"Each of {count} modes was fitted by itself. This is the heaviest.")
    sentences += [_WARM_STARTS[fate] for fate in dict.fromkeys(state.notes.warm_starts)]
    sentences += [CUT_SHORT] * state.notes.is_cut_short
    if state.fit.roughness > _FAIR**2:
        sentences += dict.fromkeys(state.notes.limits)
    if (was_moved := state.notes.was_moved).any():
        sentences.append(
            f"Warm-up moved {was_moved.sum()} of its {len(was_moved)} chains out of regions "
            "of negligible mass."
        )
    if plan.is_adaptive and not (state.schedule.is_learned or state.notes.is_cut_short):
        sentences.append(
            f"Warm-up reached its bound of {state.schedule.num_windows} windows before the fit had "
            "settled; a larger num_warmup may help."
        )
    elif state.is_stuck(plan):
        sentences.append(
            "Warm-up stopped early, since its chains stayed apart, as in separate modes; "
            "a given num_warmup makes it go on."
        )
    return " ".join(sentences)


def describe_search(problem: Problem, state: WarmupState) -> str:
    search, tally = state.search, state.search.tally
    if not search.modes:
        why = "this warm-up fits nothing" if problem.score_cost else _TOO_LARGE
        why = "time ran out" if state.notes.is_cut_short else why
        return (
            f"It did not look for other modes: {why if problem.request.search else 'search is 0'}."
        )
    bounds, places = problem.bounds, ["in the prior"] * search.has_prior
    if problem.request.logits or (bounds and np.isfinite(bounds.high - bounds.low).any()):
        places.append("between the bounds")
    places.append("around the draws")
    caution = ", keeping near since a solver or outside code might fail" * (not problem.is_harmless)
    caution = (
        ", keeping near since your code raised an error farther out"
        if search.has_raised
        else caution
    )
    return (
        f"It looked {' and '.join(places)}{caution}. That took {tally.num_climbs} climbs in "
        f"{tally.num_rounds} round{'s' * (tally.num_rounds != 1)}, and {tally.evaluations:,} "
        f"evaluations.{f' The last {tally.num_quiet} found no new mode.' * bool(tally.num_quiet)}"
    )


def left_out(problem: Problem, state: WarmupState) -> str | None:
    """What the draws lack, if modes were found that got no sphere."""
    search, tally = state.search, state.search.tally
    if not search.modes:
        return None
    count, masses = len(search.modes), search.log_masses
    total = count + len(search.waiting) + tally.num_relabelled
    why = ", when each is fitted so roughly" * is_too_rough(search)
    why = " within max_seconds" if state.notes.is_cut_short else why
    start = f"There are too many modes to sample{why}: the draws cover {count} of at least {total}"
    if tally.num_relabelled:
        others = " Other modes, which are no relabellings, are left out too." * bool(search.waiting)
        return (
            f"{start}. They look like relabellings, as of a mixture's components. If so, whatever "
            "does not depend on the labels is right, but the draws lack most labellings, and the "
            f"log evidence is too low, by log(K! / {count}) for K components. Order the "
            f"components, or raise search=.{others}"
        )
    share = 1 - np.exp(log_sum(masses[:count]) - log_sum(masses))
    has_moved_on = tally.num_learned > 1 and not tally.num_quiet  # to ever heavier modes
    is_over = is_exhausted(search, problem.request.search, state.budget.work)
    if share >= NOTABLE:
        extent = f"with about {1 - share:.1%} of the known mass"
    elif (total > 1 or has_moved_on) and not (is_over or is_too_rough(search)):
        extent = "and the search was still finding more"
    elif search.log_lost > log_sum(masses) + np.log(_LOST):
        return (
            "Another mode was found, with about "
            f"{1 / (1 + np.exp(log_sum(masses) - search.log_lost)):.1%} of the mass, but chains "
            "that started there left it. The draws and the evidence lack it. Sample it by "
            "itself, with initial_positions and bounds, and weigh the two by their evidence."
        )
    else:
        return None
    return (
        f"{start}, {extent}. So does the evidence. Remove a symmetry with a constraint, narrow the "
        "priors, or raise search=."
    )


def _learned(problem: Problem, state: WarmupState) -> str:
    if np.isnan(misfit := np.sqrt(state.fit.roughness)):
        return "Warm-up fitted nothing, so the sphere is the plain one."
    verdict = next(words for most, words in _VERDICTS.items() if misfit <= most)
    return (
        f"{_describe(settle(state.fit.projection), problem.names)} That describes the target "
        f"{verdict} (misfit {misfit:.2g}, where 0 is exact)."
    )


def _describe(projection: Projection, names: list[str]) -> str:
    scale: Any = projection.scale
    form = (
        type(scale)
        if type(scale) in _SCALES
        else "diagonal"
        if np.ptp(scale.diagonal)
        else "scalar"
    )
    text = f"Warm-up learned {_SCALES[form]}"
    text += ", and the weight of the tails." if projection.radial else "."
    return " ".join([text, *(layer._describe(names) for layer in projection._sequence[1:])])


def _chosen(problem: Problem, state: WarmupState) -> str:
    asked = problem.request.method
    name = method_name(asked, problem.plan.finalist(state.kernel))
    measured = "; ".join(
        "{}: {:.2g} for each step of {:.3g} evaluations".format(method_name(asked, move), *trial)
        for move in problem.plan.finalists
        if (trial := state.notes.trials.get(move.name))
    )
    if asked != "auto":
        text = f"The kernel is {name}, as asked."
    elif not measured:
        text = f"The kernel is {name}, which needs no tuning: warm-up could not compare kernels."
    else:
        text = (
            f"The kernel is {name}, which gave the most effective draws for its cost ({measured})."
        )
    if (width := state.tuning.width) > 1:
        text += (
            f" The chains mixed faster on a sphere {width:g} times as wide, where steps are alike."
        )
    return text
