"""What the checks that ask the density are given: positions from all over a run."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stereojax.adaptation.problem import Problem
from stereojax.core.position import listed
from stereojax.density.flat import finite_or_impossible
from stereojax.density.target import Evaluate, Target
from stereojax.geometry.bounds import Bounds
from stereojax.geometry.layer import image_of, preimage_of
from stereojax.geometry.mixture import log_sum
from stereojax.probe.mass import harmonic_mean

LEAST_SHARE = 0.005  # of the mass, that a missed region is reported for
LEAST_DRAWS = 50  # that it should have had, which chance does not explain away
SHORTFALL = 4  # times too few draws, with which a tail counts as missed
_LEAST_POSITIONS = 16
_LARGEST_TAIL = 0.05
_APART = 0.9  # of every draw belongs to its own sphere


class Shortfall(NamedTuple):
    """The shares of the mass and of the draws in a region, and its weightiest point's row."""

    expected: float
    found: float
    row: int


@dataclass
class Subsample:
    """Evenly spaced draws as whole, flat positions, whatever ``keep`` stores."""

    problem: Problem
    chains: np.ndarray  # (chain, draw, d)
    logdensity: np.ndarray  # (chain, draw)
    num_draws: int  # of all chains, that they stand for
    projection: Any  # as it was fitted: a `Projection`, or a `Mixture` until `by_mode`
    on_users_scale: Callable[[np.ndarray], tuple[list[str], np.ndarray]]  # of points (n, d)
    log_share: Callable[[Any], Any] | None = None  # of one mode in the density

    @property
    def x(self) -> Any:
        return self.chains.reshape(-1, self.chains.shape[2])

    @property
    def target(self) -> Target:
        """The density that these positions were drawn from."""

        def shared(evaluate: Evaluate, x: Any) -> tuple[Any, Any]:
            logdensity, scores = evaluate(x)
            return (logdensity + self.log_share(x) if self.log_share else logdensity), scores

        return self.problem.target.through(shared)

    def by_mode(self, labels: np.ndarray) -> Iterator["Subsample"]:
        """The draws of each mode that has enough to show a tail, with its share of the density."""
        mixture, labels = self.projection, labels.ravel()
        terms = mixture.log_terms(self.x)
        log_shares = terms[np.arange(len(labels)), labels] - log_sum(terms)
        # Inverting every sphere is costly. Modes that share no draw matter only near their own.
        reach = 1 if log_shares.min() > np.log(_APART) else np.inf
        boxes = {mode: _box(self.x[labels == mode], reach) for mode in range(len(mixture))}
        for mode in range(len(mixture)):

            def log_share(x: Any, mode: int = mode) -> Any:
                x, logs = np.asarray(x, self.x.dtype), np.zeros(len(x), self.x.dtype)
                others = (box for other, box in boxes.items() if other != mode)
                is_near = np.any([np.all((a < x) & (x < b), axis=1) for a, b in others], axis=0)
                if is_near.any():
                    terms = mixture.log_terms(x[is_near])
                    logs[is_near] = finite_or_impossible(terms[:, mode] - log_sum(terms))
                return logs

            if (is_in := labels == mode).sum() >= _LEAST_POSITIONS / _LARGEST_TAIL:
                x, values = self.x[None, is_in], (self.logdensity.ravel() + log_shares)[None, is_in]
                count = round(self.num_draws * is_in.mean())
                yield Subsample(
                    self.problem, x, values, count, mixture[mode], self.on_users_scale, log_share
                )

    @functools.cached_property
    def parameters(self) -> tuple[list[str], np.ndarray]:
        """The names and the values (n, k) that the user knows."""
        return self.on_users_scale(self.x)

    @functools.cached_property
    def heights(self) -> np.ndarray:
        return self.on_sphere(self.x, self.logdensity.ravel())

    @property
    def least_share(self) -> float:
        """Of the mass, that a tail must hold before the subsample can be held to it."""
        return max(LEAST_SHARE, _LEAST_POSITIONS / len(self.x), LEAST_DRAWS / self.num_draws)

    @property
    def can_show_tails(self) -> bool:
        return self.least_share <= _LARGEST_TAIL

    @property
    def bounds(self) -> tuple[Bounds, ...]:
        """That layer, if any. It covers each circle once, so that no mass is counted twice."""
        return tuple(layer for layer in self.projection.layers if isinstance(layer, Bounds))

    @functools.cached_property
    def unbounded(self) -> np.ndarray:
        """The positions on the scale that `bounds` maps into the limits."""
        return np.asarray(preimage_of(self.bounds, self.x), float)

    def unbounded_logdensity(self, w: Any) -> np.ndarray:
        """At points (n, d) on the scale that `bounds` maps into the limits."""
        image = image_of(self.bounds, w.astype(self.x.dtype))
        return self.target(image.x)[0].astype(float) + image.log_jacobian

    def shortfall(
        self, values: np.ndarray, reached: np.ndarray, masses: np.ndarray, least: float
    ) -> Shortfall | None:
        """The worst upper tail of a quantity, above ``least``, that lacks its draws.

        It has ``values`` at the positions, and has ``reached`` others at the points of an
        importance sample, whose ``masses`` are shares of what the draws cover.
        """
        order = np.argsort(-reached)
        reached, masses = reached[order], masses[order]
        # Two standard errors are let off, so that no few points raise an alarm.
        expected = masses.cumsum() - 2 * np.sqrt(np.cumsum(masses**2))
        expected /= 1 + expected[reached > values.max()].max(initial=0)
        found = 1 - np.searchsorted(np.sort(values), reached) / len(values)
        is_short = (
            (expected > self.least_share) & (found < expected / SHORTFALL) & (reached > least)
        )
        if not is_short.any():
            return None
        last = np.where(is_short, expected - found, 0).argmax()
        return Shortfall(expected[last], found[last], order[masses[: last + 1].argmax()])

    @functools.cached_property
    def log_total(self) -> float:
        """Of the mass that the draws cover. It errs high, so a share errs low."""
        return harmonic_mean(self.heights, self.x.shape[1])

    def place(self, x: Any) -> str:
        """The parameter in which a point (1, d) is farthest from the draws, and its value."""
        (names, values), (point,) = self.parameters, self.on_users_scale(x)[1]
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
        column = np.nan_to_num(np.abs(point - middle) / (high - low), posinf=0).argmax()
        return f"{names[column]} = {point[column]:.4g}"

    def on_sphere(self, x: Any, logdensity: Any) -> Any:
        """The log density on the sphere: high where the projection gives mass too little room."""
        return finite_or_impossible(logdensity.astype(float) + self.projection._log_volume(x))


def _box(x: np.ndarray, reach: float) -> tuple[Any, Any]:
    """Around points, with ``reach`` times their range to spare. Too few have no limits."""
    if len(x) < _LEAST_POSITIONS:
        return -np.inf, np.inf
    margin = reach * np.ptp(x, axis=0)
    return x.min(axis=0) - margin, x.max(axis=0) + margin


def named(names: Sequence[str], flags: np.ndarray) -> str:
    return listed([name for name, flag in zip(names, flags, strict=True) if flag])
