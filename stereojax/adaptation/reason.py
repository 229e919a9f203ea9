"""Say in words what warm-up learned, and why it chose its kernel."""

from typing import Any

import numpy as np

from stereojax._staging import is_traced
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress
from stereojax.engine.move import Move
from stereojax.geometry.projection import Projection
from stereojax.geometry.scale import DenseScale, LowRankScale
from stereojax.geometry.switch import settle

_SCALES = {
    "scalar": "one scale for all parameters",
    "diagonal": "each parameter's scale",
    DenseScale: "the parameters' scales and correlations",
    LowRankScale: "the parameters' scales and strongest correlations",
}
# By the standard deviation of the log density on the sphere.
_VERDICTS = {0.2: "almost exactly", 0.6: "well", 1.5: "fairly well", np.inf: "only roughly"}


def method_name(asked: str, move: Move) -> str:
    """The name that `sample` takes for this move through a learned projection."""
    if asked != "auto":
        return asked
    return "gsps" if move.name == "sps" else move.name


def explain(problem: Problem, at: Progress, winner: Any) -> str:
    if is_traced(at):
        return "Chosen under a JAX transformation, where the measurements cannot be read."
    sentences = [_learned(problem, at), _chosen(problem, at, winner), *problem.notes]
    if at.was_moved.any():
        sentences.append(
            f"Warm-up moved {at.was_moved.sum()} of its {len(at.was_moved)} chains out of regions "
            "of negligible mass."
        )
    if problem.plan.may_stop_early and not at.is_learned:
        sentences.append(
            f"Warm-up reached its bound of {len(problem.plan.windows)} windows before the fit had "
            "settled; a larger num_warmup may help."
        )
    return " ".join(sentences)


def _learned(problem: Problem, at: Progress) -> str:
    if np.isnan(at.fit.roughness):
        return "The projection is the plain one."
    unevenness = np.sqrt(at.fit.roughness)
    verdict = next(words for most, words in _VERDICTS.items() if unevenness <= most)
    return (
        f"{_describe(settle(at.fit.projection), problem.names)} That describes the target "
        f"{verdict} (misfit {unevenness:.2g}, where 0 is exact)."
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


def _chosen(problem: Problem, at: Progress, winner: int) -> str:
    asked, finalists = problem.request.method, problem.plan.finalists
    name = method_name(asked, finalists[winner])
    trials = {method_name(asked, move): at.standings.best[move.name] for move in finalists}
    measured = "; ".join(
        "{}: {:.2g} a step from {:.3g} evaluations".format(each, *trial.measured[:2])
        for each, trial in trials.items()
        if trial.merit > 0
    )
    if asked != "auto":
        text = f"The kernel is {name}, as asked."
    elif not measured:
        text = f"The kernel is {name}, which needs no tuning: warm-up could not compare kernels."
    else:
        text = (
            f"The kernel is {name}, which gave the most effective draws for its cost ({measured})."
        )
    if (width := at.standings.choice(finalists[winner]).width) > 1:
        text += f" The chains mixed faster with the sphere then made {width:g} times as wide."
    return text
