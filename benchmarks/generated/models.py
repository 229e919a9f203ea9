"""Random multilevel regressions, with data simulated from them.

A position is the hubs, then the coefficients, then each factor's effects. The hubs are a scale for
each factor and, with Gaussian data, that of the noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from benchmarks.generated.laws import log_uniform
from stereojax.core.staging import namespace

_MOST_TRIES = 10_000
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class ScalePrior(NamedTuple):
    kind: str
    size: float

    def log_density(self, log_scale: Any) -> Any:
        """Of the log of the scale."""
        xp, t = namespace(log_scale), log_scale - math.log(self.size)
        if self.kind == "half-normal":
            return t - xp.exp(2 * t) / 2 + math.log(2 / math.pi) / 2
        if self.kind == "half-Cauchy":
            return -xp.logaddexp(t, -t) + math.log(2 / math.pi)
        if self.kind == "exponential":
            return t - xp.exp(t)
        if self.kind == "log-normal":
            return -(t**2) / 2 - _LOG_ROOT_TWO_PI
        return math.log(2) - 2 * t - xp.exp(-2 * t)

    def draw(self, generator: Generator) -> float:
        draws = {
            "half-normal": generator.normal,
            "half-Cauchy": generator.standard_cauchy,
            "exponential": generator.exponential,
            "log-normal": generator.lognormal,
            "gamma precision": lambda: generator.exponential() ** -0.5,
        }
        return self.size * abs(draws[self.kind]())


SCALE_PRIORS = ("half-normal", "half-Cauchy", "exponential", "log-normal", "gamma precision")


class Factor(NamedTuple):
    groups: np.ndarray  # of each observation
    size: int
    slopes: np.ndarray  # what each observation multiplies its group's effect by
    is_centred: bool
    whitening: np.ndarray | None = None  # of a field, whose effects are not independent

    @property
    def root(self) -> np.ndarray:
        """It makes the effects from independent ones."""
        return np.eye(self.size) if self.whitening is None else np.linalg.inv(self.whitening)


class Regression(NamedTuple):
    response: str  # "Gaussian", "counts" or "binary"
    design: np.ndarray
    prior_sizes: np.ndarray  # of the coefficients, which are normal
    factors: list[Factor]
    hub_priors: list[ScalePrior]
    has_logs: bool  # a position holds the hubs' logs
    y: np.ndarray
    simulated: np.ndarray  # the position that gave the data
    recipe: tuple[str, ...]

    @property
    def edges(self) -> list[int]:
        """Where the hubs, the coefficients and each factor's effects end."""
        sizes = [len(self.hub_priors), self.design.shape[1], *(f.size for f in self.factors)]
        return np.cumsum(sizes).tolist()

    def _predictor(self, x: Any, log_hubs: Any) -> tuple[Any, Any]:
        """The linear predictor, and the log prior of all but the hubs."""
        xp, edges = namespace(x), self.edges
        coefficients = x[..., edges[0] : edges[1]]
        predictor = coefficients @ xp.asarray(self.design.T, x.dtype)
        prior = log_normal(coefficients, xp.asarray(np.log(self.prior_sizes), x.dtype))
        for k, factor in enumerate(self.factors):
            effects, log_scale = x[..., edges[k + 1] : edges[k + 2]], log_hubs[..., k, None]
            independent = effects
            if factor.whitening is not None and factor.is_centred:
                independent = effects @ xp.asarray(factor.whitening.T, x.dtype)
                prior += float(np.log(np.diag(factor.whitening)).sum())
            elif factor.whitening is not None:
                effects = independent @ xp.asarray(factor.root.T, x.dtype)
            prior += log_normal(independent, log_scale * factor.is_centred)
            effects = effects if factor.is_centred else effects * xp.exp(log_scale)
            predictor += effects[..., factor.groups] * xp.asarray(factor.slopes, x.dtype)
        return predictor, prior

    def logdensity(self, x: Any) -> Any:
        """The joint density with the data, with all its constants."""
        xp, hubs = namespace(x), x[..., : self.edges[0]]
        log_hubs, y = hubs if self.has_logs else xp.log(hubs), xp.asarray(self.y, x.dtype)
        predictor, total = self._predictor(x, log_hubs)
        total += sum(each.log_density(log_hubs[..., k]) for k, each in enumerate(self.hub_priors))
        total -= 0 if self.has_logs else log_hubs.sum(axis=-1)
        if self.response == "Gaussian":
            return total + log_normal(y - predictor, log_hubs[..., -1:])
        if self.response == "binary":
            return total + (y * predictor - xp.logaddexp(0, predictor)).sum(axis=-1)
        constants = xp.asarray(special.gammaln(self.y + 1), x.dtype)
        return total + (y * predictor - xp.exp(predictor) - constants).sum(axis=-1)


def log_normal(values: Any, log_scale: Any) -> Any:
    standard = values * namespace(values).exp(-log_scale)
    return -(standard**2 / 2 + log_scale + _LOG_ROOT_TWO_PI).sum(axis=-1)


def _design(generator: Generator, count: int) -> tuple[np.ndarray, str]:
    """An intercept, and predictors that may be collinear, unscaled and far from zero."""
    width, apart = int(generator.integers(8)), log_uniform(generator, 0.03, 3)
    columns = generator.normal(size=(count, 1)) + apart * generator.normal(size=(count, width))
    columns /= math.hypot(1, apart)
    if is_raw := generator.random() < 0.5:
        columns += log_uniform(generator, 0.1, 30, width)
        columns *= log_uniform(generator, 0.01, 100, width)
    name = (
        f"{width} {'raw' if is_raw else 'scaled'} predictors, correlation {1 / (1 + apart**2):.3f}"
    )
    return np.column_stack([np.ones(count), columns]), name


def _factors(generator: Generator, design: np.ndarray, number: int) -> list[tuple[Factor, str]]:
    """Groups of uneven size, some empty. Later factors are crossed, nested, or slopes."""
    count, found = len(design), list[tuple[Factor, str]]()
    for _ in range(number):
        size, slopes = round(log_uniform(generator, 3, 80)), np.ones(count)
        shares = generator.dirichlet(np.full(size, log_uniform(generator, 0.3, 10)))
        groups, kind = generator.choice(size, count, p=shares), "groups"
        if found:
            first, kind = found[0][0], str(generator.choice(["crossed", "nested", "slopes"]))
            if kind == "nested":
                size = max(2, first.size // int(generator.integers(2, 8)))
                groups = generator.integers(size, size=first.size)[first.groups]
            elif kind == "slopes":
                size, groups, slopes = first.size, first.groups, generator.normal(0.5, 1, count)
        is_centred = bool(generator.random() < 0.6)
        name = f"{size} {kind}, {'centred' if is_centred else 'non-centred'}"
        found.append((Factor(groups, size, slopes, is_centred), name))
    return found


def random_regression(
    generator: Generator, response: str, make_factors: Any = _factors
) -> Regression:
    count, is_gaussian = round(log_uniform(generator, 15, 1000)), response == "Gaussian"
    design, about_design = _design(generator, count)
    named = make_factors(
        generator, design, generator.choice([0, 1, 1, 2, 2, 2 if is_gaussian else 3])
    )
    unit = log_uniform(generator, 0.01, 100) if is_gaussian else 1
    natural = unit / np.sqrt(np.mean(design**2, axis=0))
    vagueness = log_uniform(generator, 0.3, 1000 if is_gaussian else 3)
    hub_priors = [
        ScalePrior(str(generator.choice(SCALE_PRIORS)), unit * log_uniform(generator, 0.1, 3))
        for _ in range(len(named) + is_gaussian)
    ]
    recipe = (
        f"{count} {response} observations",
        about_design,
        f"priors {vagueness:.2g} times as wide",
        *(name for _, name in named),
        *(f"{each.kind}({each.size:.2g})" for each in hub_priors),
    )
    factors, has_logs = [factor for factor, _ in named], bool(generator.random() < 0.5)
    empty = np.zeros(0)
    model = Regression(
        response, design, vagueness * natural, factors, hub_priors, has_logs, empty, empty, recipe
    )
    # Ranks are uniform only for parameters from the prior. Quadrature is right for any data.
    return _with_data(generator, model, natural if is_gaussian else model.prior_sizes)


def _with_data(generator: Generator, model: Regression, sizes: np.ndarray) -> Regression:
    """Data are drawn again until they are plausible. A choice by the data alone biases no rank."""
    for _ in range(_MOST_TRIES):
        hubs = np.array([each.draw(generator) for each in model.hub_priors])
        effects = [
            factor.root @ generator.normal(0, hub, factor.size)
            if factor.is_centred
            else generator.normal(size=factor.size)
            for hub, factor in zip(hubs, model.factors, strict=False)
        ]
        x = np.concatenate([np.log(hubs) if model.has_logs else hubs, generator.normal(0, sizes)])
        x = np.concatenate([x, *effects])
        predictor = model._predictor(x, np.log(hubs))[0]
        if model.response == "Gaussian":
            return model._replace(y=generator.normal(predictor, hubs[-1]), simulated=x)
        if model.response == "binary":
            y = 1.0 * (generator.random(len(predictor)) < special.expit(predictor))
        else:
            y = 1.0 * generator.poisson(np.exp(np.minimum(predictor, 20)))
        if np.ptp(y) > 0 and y.max() < 2000:
            return model._replace(y=y, simulated=x)
    raise RuntimeError(f"no plausible data in {_MOST_TRIES} tries for {model.recipe}")
