"""A seed's target, with what is known of it exactly."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks import yardstick
from benchmarks.generated.fields import random_fields
from benchmarks.generated.laws import Law, log_uniform, random_base, weighted_choice
from benchmarks.generated.maps import reshaped
from benchmarks.generated.mixtures import random_mixture
from benchmarks.generated.models import Regression, random_regression
from benchmarks.generated.non_gaussian import Simulation, random_simulation
from benchmarks.generated.quadrature import exact_posterior
from benchmarks.generated.unlike import random_unlike

FAMILIES = {"mapped": 0.6, "Gaussian": 0.24, "counts": 0.08, "binary": 0.08}
FIRST_FIELD = 10_000  # from this seed on, each target is a latent field with Gaussian data
FIRST_MIXTURE = 20_000  # and from this one on, it has several modes in a box
FIRST_UNLIKE = 30_000  # and from this one on, two unlike parts, with no box
FIRST_NON_GAUSSIAN = 40_000  # and from this one on, a sparse prior or a field that is not Gaussian
RANKED = ("first parameter", "intercept", "last parameter", "log density")
_NUM_REFERENCE, _CHUNK = 200_000, 10_000  # exact draws
_MOST_REPORTED = 16  # coordinates


class Truth(NamedTuple):
    case: yardstick.Case
    log_evidence: float


class Target(NamedTuple):
    """It has a ``truth``, or else ``ranks``."""

    family: str
    recipe: tuple[str, ...]
    logdensity: Callable[[Any], Any]  # of NumPy or JAX points (..., d)
    low: np.ndarray
    high: np.ndarray
    typical: np.ndarray  # points (n, d) that a user who knew the target roughly might start from
    truth: Callable[[], Truth] | None = None
    ranks: Callable[[np.ndarray], np.ndarray] | None = None  # of the simulated `RANKED` among draws
    source: Law | Regression | Simulation | None = None


def streams(seed: int) -> list[Generator]:
    """For the target, for its truth and for the call."""
    return np.random.default_rng(seed).spawn(3)


def make_target(seed: int) -> Target:
    generator = streams(seed)[0]
    if seed >= FIRST_NON_GAUSSIAN:
        return _from_simulation(random_simulation(generator), seed)
    if seed >= FIRST_UNLIKE:
        return from_law(random_unlike(generator), seed)._replace(family="unlike")
    if seed >= FIRST_MIXTURE:
        return from_law(random_mixture(generator), seed)._replace(family="mixture")
    if seed >= FIRST_FIELD:
        model = random_regression(generator, "Gaussian", random_fields)
        return _from_regression(model, seed)._replace(family="field")
    family = weighted_choice(generator, FAMILIES)
    if family == "mapped":
        law = random_base(generator, round(log_uniform(generator, 1, 300)))
        return from_law(reshaped(generator, law), seed)
    return _from_regression(random_regression(generator, family), seed)


def from_law(law: Law, seed: int) -> Target:
    generator, dimension = streams(seed)[1], len(law.low)
    constant, typical = generator.uniform(-50, 50), law.draw(generator, 512)
    columns = np.sort(generator.permutation(dimension)[:_MOST_REPORTED])
    # The log density shows errors in thin directions, but a flat one has no quantiles.
    num_reported = len(columns) + int(np.ptp(law.logdensity(typical)) > 1e-6)

    @np.errstate(all="ignore")
    def report(x: np.ndarray) -> np.ndarray:
        values = law.logdensity(x)[..., None]
        return np.concatenate([x[..., columns], values], axis=-1)[..., :num_reported]

    def logdensity(x: Any) -> Any:
        return law.logdensity(x) + constant

    def truth() -> Truth:
        draws = (law.draw(g, _CHUNK) for g in streams(seed)[1].spawn(_NUM_REFERENCE // _CHUNK))
        reference = np.nan_to_num(np.concatenate([report(x) for x in draws]), nan=-1e300)
        return Truth(yardstick.from_reference(logdensity, dimension, report, reference), constant)

    return Target("mapped", law.recipe, logdensity, law.low, law.high, typical, truth, source=law)


def _ranks(model: Regression | Simulation, intercept: int, draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(-1, len(model.simulated)).astype(float)
    x = np.vstack([model.simulated, flat[:: max(len(flat) // 4000, 1) | 1]])
    values = np.column_stack([x[:, [0, intercept, -1]], model.logdensity(x)])
    return np.mean(values[1:] < values[0], axis=0)


def _from_simulation(model: Simulation, seed: int) -> Target:
    typical = streams(seed)[1].uniform(-2, 2, (512, len(model.low)))
    typical, high = np.where(model.low == 0, np.exp(typical), typical), np.inf + 0 * typical[0]
    known = model.recipe, model.logdensity, model.low, high, typical
    return Target(
        "non-Gaussian", *known, ranks=partial(_ranks, model, model.intercept), source=model
    )


def _from_regression(model: Regression, seed: int) -> Target:
    num_hubs, dimension = model.edges[0], model.edges[-1]
    low = np.where((np.arange(dimension) < num_hubs) & (not model.has_logs), 0, -np.inf)
    # A start that knew the simulated values would bias their ranks.
    typical = streams(seed)[1].uniform(-2, 2, (512, dimension))
    typical = np.where(low == 0, np.exp(typical), typical)
    typical[:, num_hubs : model.edges[1]] /= np.abs(model.design).max(axis=0).clip(min=1)
    columns = sorted({*model.edges[:-1], *(edge - 1 for edge in model.edges[1:])})

    def truth() -> Truth:
        exact = exact_posterior(model, columns, streams(seed)[1].spawn(1)[0], _NUM_REFERENCE)
        case = yardstick.Case(
            model.logdensity,
            dimension,
            lambda x: x[..., [*range(num_hubs), *columns]],
            np.hstack([exact.hub_quantiles, np.quantile(exact.effects, yardstick.LEVELS, axis=0)]),
            _NUM_REFERENCE,
        )
        return Truth(case, exact.log_evidence)

    ranks = partial(_ranks, model, num_hubs)
    known = {"truth": truth} if model.response == "Gaussian" else {"ranks": ranks}
    high = np.full(dimension, np.inf)
    return Target(
        model.response, model.recipe, model.logdensity, low, high, typical, source=model, **known
    )
