"""The posterior of a Gaussian regression: its effects integrate out, and a grid does the rest."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import interpolate, linalg, special

from benchmarks.generated.models import Regression
from benchmarks.yardstick import LEVELS

_NEGLIGIBLE = 16.0  # nats below the peak, where an axis ends
_FIRST_SPAN = 30.0  # of a hub's log, on each side of its prior's size
_SEARCHES, _COARSE = 3, 21


class Exact(NamedTuple):
    log_evidence: float
    hub_quantiles: np.ndarray  # (level, hub), as a position holds them
    effects: np.ndarray  # draws (count, column) of the chosen columns of the position


class _Axis(NamedTuple):
    """Logs of a hub that are dense near ``centre``, and evenly spaced in asinh of the distance."""

    centre: float
    width: float
    steps: np.ndarray

    @classmethod
    def over(cls, low: float, high: float, centre: float, width: float, count: int) -> "_Axis":
        ends = np.arcsinh((np.array([low, high]) - centre) / width)
        return cls(centre, width, np.linspace(*ends, count))

    def at(self, steps: np.ndarray) -> np.ndarray:
        return self.centre + self.width * np.sinh(steps)

    @property
    def log_weights(self) -> np.ndarray:
        return np.log(self.width * np.cosh(self.steps) * (self.steps[1] - self.steps[0]))


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix)
    except np.linalg.LinAlgError:  # the quick method can fail on columns of very unequal sizes
        return linalg.svd(matrix, lapack_driver="gesvd")


def given_hubs(
    model: Regression, logs: list[np.ndarray], columns: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On a grid of the hubs' logs: their joint log density with the data; and the means and
    standard deviations of some columns of the position.

    One singular value decomposition serves for every scale of the noise.
    """
    blocks = [f.root[f.groups] * f.slopes[:, None] for f in model.factors]
    joined = np.column_stack([model.design, *blocks, model.y])
    count, width = len(model.y), joined.shape[1] - 1
    triangle = np.zeros((width + 1, width + 1))
    triangle[: min(count, width + 1)] = np.linalg.qr(joined, mode="r")
    rows, noise = np.array(columns, int) - len(logs), np.exp(2 * logs[-1])[:, None]
    shape = [len(each) for each in logs]
    values, moments = np.empty(shape), np.empty((2, *shape, len(rows)))
    is_centred = np.repeat([True, *(f.is_centred for f in model.factors)], np.diff(model.edges))
    roots = (f.root if f.is_centred else np.eye(f.size) for f in model.factors)
    reported = linalg.block_diag(np.eye(model.design.shape[1]), *roots)[rows]
    for index in itertools.product(*map(range, shape[:-1])):
        scales = [np.full(f.size, np.exp(logs[k][index[k]])) for k, f in enumerate(model.factors)]
        sizes = np.concatenate([model.prior_sizes, *scales])
        left, singular, right = _svd(triangle[:-1, :-1] * sizes)
        along, totals = left.T @ triangle[:-1, -1], singular**2 + noise
        squares = (along**2 / totals).sum(axis=1) + triangle[-1, -1] ** 2 / noise[:, 0]
        volume = np.log(totals / noise).sum(axis=1) + count * np.log(2 * np.pi * noise[:, 0])
        values[index] = -(squares + volume) / 2
        loadings = right * np.where(is_centred, sizes, 1) @ reported.T
        moments[0][index] = (singular * along / totals) @ loadings
        moments[1][index] = np.sqrt((noise / totals) @ loadings**2)
    priors = [prior.log_density(each) for prior, each in zip(model.hub_priors, logs, strict=True)]
    return values + sum(np.ix_(*priors)), moments[0], moments[1]


def _marginals(log_masses: np.ndarray) -> list[np.ndarray]:
    every = set(range(log_masses.ndim))
    return [special.logsumexp(log_masses, axis=tuple(every - {k})) for k in sorted(every)]


def _refined(axis: _Axis, log_masses: np.ndarray, count: int) -> _Axis:
    """An axis that covers the mass which another found, and is densest where that was."""
    logs, density = axis.at(axis.steps), log_masses - axis.log_weights
    peak, inside = density.argmax(), np.flatnonzero(density > density.max() - _NEGLIGIBLE)
    low, high = logs[max(inside[0] - 1, 0)], logs[min(inside[-1] + 1, len(logs) - 1)]
    # The upper side of a scale's log is the steep one.
    above = np.flatnonzero(density > density.max() - 1)[-1]
    width = logs[min(above + 1, len(logs) - 1)] - logs[peak]
    return _Axis.over(low, high, logs[peak], max(width, (high - low) / 200), count)


def _quantiles(axis: _Axis, log_masses: np.ndarray) -> np.ndarray:
    fine = np.linspace(axis.steps[0], axis.steps[-1], 4001)
    curve = interpolate.CubicSpline(axis.steps, np.exp(log_masses - log_masses.max()))
    below = np.maximum.accumulate(curve.antiderivative()(fine))
    return axis.at(np.interp(LEVELS, below / below[-1], fine))


@np.errstate(over="ignore")
def exact_posterior(
    model: Regression, columns: list[int], generator: Generator, num_draws: int, nodes: int = 45
) -> Exact:
    """``nodes`` is for each factor's scale. The noise's, whose nodes are cheap, gets more."""
    centres = [math.log(prior.size) for prior in model.hub_priors]
    counts = [*[_COARSE] * len(model.factors), 8 * nodes]
    axes = [
        _Axis.over(centre - _FIRST_SPAN, centre + _FIRST_SPAN, centre, 2, count)
        for centre, count in zip(centres, counts, strict=True)
    ]
    for search in range(_SEARCHES + 1):
        values, means, sizes = given_hubs(model, [axis.at(axis.steps) for axis in axes], columns)
        log_masses = values + sum(np.ix_(*(axis.log_weights for axis in axes)))
        if search < _SEARCHES:
            counts = (
                [*[nodes] * len(model.factors), 3 * nodes] if search == _SEARCHES - 1 else counts
            )
            axes = list(map(_refined, axes, _marginals(log_masses), counts))
    log_evidence = float(special.logsumexp(log_masses))
    logs = np.column_stack(list(map(_quantiles, axes, _marginals(log_masses))))
    chosen = generator.choice(
        log_masses.size, num_draws, p=np.exp(log_masses - log_evidence).ravel()
    )
    effects = generator.normal(*(each.reshape(-1, len(columns))[chosen] for each in (means, sizes)))
    return Exact(log_evidence, logs if model.has_logs else np.exp(logs), effects)
