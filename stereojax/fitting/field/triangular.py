"""Fit a triangular map to the values of a log density in a few dimensions.

Values show a tail as exactly as the bulk, which draws do not. The fit is robust least squares in
the logs, by Levenberg-Marquardt, under a prior that keeps the map smooth.
"""

from typing import Any, NamedTuple

import numpy as np

from stereojax.geometry.triangular import KNOTS, STEPS, Parts, Triangular
from stereojax.numerics.least_squares import minimise

_MOST_STEPS = 12  # of Levenberg-Marquardt; a later fit goes on from there
_DEPENDENCE = 0.3  # the prior spread of a step's effect, in spreads or in the log of one
_MOST_UNKNOWNS = 1000  # beyond which, at 8 hubs, only the medians depend on earlier ones
_LEAST_NOISE = 0.02  # in squared nats, so that a few points are not merely interpolated
_CAUTION = 3.0  # too little density traps chains, while too much only wastes a few tries


def gaussian(points: Any) -> Triangular:
    """The map with the mean and the covariance of some points."""
    count, mixing = points.shape[1], np.linalg.cholesky(np.atleast_2d(np.cov(points.T))).T
    weights = np.zeros((1 + count * len(STEPS), count, 1 + len(KNOTS)))
    weights[0, :, 0] = np.linalg.solve(mixing.T, points.mean(axis=0))
    return _made(weights, mixing)


def _made(weights: Any, mixing: Any) -> Triangular:
    return Triangular(weights, mixing, np.linalg.inv(mixing))  # type: ignore[arg-type]


class _Unknowns:
    """The free weights in units of their prior, and then a shear of the mixing."""

    def __init__(self, count: int) -> None:
        owners = np.r_[-1, np.repeat(range(count), len(STEPS))]
        is_free = np.repeat((owners[:, None] < range(count))[..., None], 1 + len(KNOTS), axis=2)
        is_free[1:, :, 1:] &= is_free.sum() <= _MOST_UNKNOWNS
        self.free, self.shear = np.nonzero(is_free), np.triu_indices(count, 1)
        self.spreads = np.where(self.free[0] > 0, _DEPENDENCE, 1)
        # A median is on its own, and the logs of the slopes are nearly smooth in the knot.
        covariance = np.eye(1 + len(KNOTS))
        covariance[1:, 1:] = np.exp(-((KNOTS - KNOTS[:, None]) ** 2) / 4) + np.eye(len(KNOTS)) / 50
        self.root = np.linalg.cholesky(covariance).T

    def of(self, fit: Any) -> Any:
        """What the prior draws toward zero."""
        found = (fit.weights @ np.linalg.inv(self.root))[self.free] / self.spreads
        found[(self.free[0] == 0) & (self.free[2] == 0)] = 0
        return np.r_[found, 0 * self.shear[0]]

    def moved(self, fit: Any, step: Any) -> Triangular:
        change, shear = np.zeros_like(fit.weights), np.eye(len(fit.mixing))
        change[self.free] = step[: len(self.spreads)] * self.spreads
        shear[self.shear] = step[len(self.spreads) :]
        return _made(fit.weights + change @ self.root, shear @ fit.mixing)

    def slopes(self, fit: Triangular, w: Any, parts: Parts) -> Any:
        """Of the map's log density at each point."""
        to_u = np.zeros_like(w)  # its own score; each round makes one more coordinate right
        for _ in range(w.shape[1]):
            to_u -= (w + fit.to_w(parts, to_u)) / parts.slope
        outputs = (fit.to_outputs(parts, to_u) @ self.root.T)[:, *self.free[1:]]
        outputs *= parts.features[:, self.free[0]] * self.spreads
        shears = parts.u[:, self.shear[0]] * to_u[:, self.shear[1]]
        return -np.hstack([outputs, shears])


class _Compared(NamedTuple):
    fit: Triangular
    level: float  # of the values over the map's log density
    misses: Any
    w: Any
    parts: Parts


def improved(fit: Triangular, x: Any, low: Any, high: Any, depth: float) -> tuple[Triangular, Any]:
    """The log density at each point lies between two values. Also each one's loss before the fit.

    At a point more than ``depth`` below the highest, the map need only be as low as that.
    """
    unknowns, low, high = _Unknowns(x.shape[1]), low - low.max(), high - low.max()
    importance = 1 / (1 + (np.maximum(low, -depth) / (2 + x.shape[1])) ** 2)
    is_high = low >= np.quantile(low, 0.75, method="higher")
    low, high = np.where(low > -depth, low, -np.inf), np.maximum(high, -depth)

    def compared(fit: Triangular, level: float | None) -> _Compared:
        _, log_jacobian, parts = fit.expand(w := fit.preimage(x))
        logs = -np.sum(w**2, axis=1) / 2 - log_jacobian
        level = np.median((np.maximum(low, -depth) - logs)[is_high]) if level is None else level
        misses = np.clip(logs + level, low, high) - (logs + level)
        return _Compared(fit, level, misses, w, parts)

    def weighed(now: _Compared) -> Any:
        return importance * np.where(now.misses > 0, _CAUTION, now.misses < 0)

    def losses(now: _Compared) -> Any:
        """The squares of small misses; large ones count only in proportion."""
        return weighed(now) * 2 * (np.hypot(1, now.misses) - 1)

    def attempt(now: _Compared, damping: float) -> tuple[_Compared, float, float]:
        weights = weighed(now) / np.hypot(1, now.misses)
        slopes = np.c_[unknowns.slopes(now.fit, now.w, now.parts), np.ones(len(x))]
        noise, prior = losses(now).mean() + _LEAST_NOISE, np.r_[unknowns.of(now.fit), 0]
        normal = (weighted := slopes * weights[:, None] ** 0.5).T @ weighted
        gradient = (weights * now.misses) @ slopes - noise * prior
        ridge = noise + damping * np.trace(normal) / len(normal)
        step = np.linalg.solve(normal + ridge * np.eye(len(normal)), gradient)
        new = compared(unknowns.moved(now.fit, step[:-1]), now.level + step[-1])
        penalty = np.sum(unknowns.of(new.fit) ** 2) - prior @ prior
        return new, losses(now).sum(), losses(new).sum() + noise * penalty

    first = compared(fit, None)
    last = minimise(attempt, first, 1e-3, _MOST_STEPS)
    return last.fit, losses(first) / importance.mean()
