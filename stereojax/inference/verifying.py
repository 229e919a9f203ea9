"""Raise where a model's own library would.

A compiled density can only be zero where an assertion or an index fails. That is right for the far
points that warm-up tries and the library's sampler would not, but not where the chains go.
"""

from typing import Any

import numpy as np

from stereojax.adaptation.problem import Problem
from stereojax.adaptation.starts.dispersal import NoStartError, start
from stereojax.engine.programs import Chains
from stereojax.inference.described import Described

_NUM_POINTS = 128
_MOST_VERIFIED = 8  # of those with no density, since the library may be slow


def verified_start(model: Described, problem: Problem) -> tuple[Problem, Chains]:
    try:
        problem, chains = start(problem)
    except NoStartError:
        _verify(model, problem, problem.centres[:1])
        raise
    _verify(model, problem, chains.x[:1])
    return problem, chains


@np.errstate(all="ignore")
def verify_around(model: Described, problem: Problem, x: np.ndarray) -> None:
    """At points that are spread half as widely again as the chains."""
    if model.verify:
        first, second = x[np.random.default_rng(0).integers(len(x), size=(2, _NUM_POINTS))]
        points = first + (first - second) / 2
        points = points if problem.bounds is None else problem.bounds.inside(points)
        _verify(model, problem, points[problem.target(points)[0] == -np.inf][:_MOST_VERIFIED])


def _verify(model: Described, problem: Problem, points: Any) -> None:
    for point in np.asarray(points) if model.verify else ():
        model.verify(problem.programs.density.layout.unflatten(point))  # type: ignore[misc]
