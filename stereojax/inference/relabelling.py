"""Find modes that are relabellings of one another, and carry their draws to one labelling.

The quantities of two modes are matched by their marginal laws, so they may be arranged in any way.
A quantity may also be mirrored, as a factor's sign or one of two weights is.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from stereojax.core.position import Layout

_SCORES = np.linspace(-1.5, 1.5, 7)  # normal scores of the quantiles that describe a law
_LEVELS = np.array([(1 + math.erf(score / 2**0.5)) / 2 for score in _SCORES])
# Differences in those, in standard errors of independent draws: noise, and too much.
_NOISE, _MISMATCH = 6.0, 16.0
_WIDEST = 0.5  # standard deviations, a difference that is too much however few the draws
_FEWEST_DRAWS = 40  # in a mode
_MOST_MOVED = 4096  # quantities, since matching takes the square of that in memory
_MIRRORS = (1, 0), (-1, 0), (-1, 1)  # x -> sign * x + shift


class Relabelling(NamedTuple):
    """Takes the draws (n, quantity) of one mode to the labelling of another."""

    labels: list[tuple[np.ndarray, np.ndarray]]  # quantities that hold labels, and the new of each
    sources: np.ndarray  # for each quantity, the one that it takes its values from
    signs: np.ndarray
    shifts: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return _renamed(rows, self.labels)[:, self.sources] * self.signs + self.shifts

    @property
    def is_identity(self) -> bool:
        is_in_place = np.array_equal(self.sources, np.arange(len(self.sources)))
        return is_in_place and not self.labels and bool(np.all(self.signs == 1))


def _renamed(rows: np.ndarray, labels: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    rows = rows.copy()
    for columns, new in labels:
        rows[:, columns] = new[rows[:, columns].astype(int)]
    return rows


class _Laws(NamedTuple):
    quantiles: np.ndarray  # (level, quantity)
    spreads: np.ndarray  # the standard deviation of a normal law that is as dense at each

    @classmethod
    def of(cls, rows: np.ndarray) -> "_Laws":
        # Whole numbers have quantiles that jump, and a rare event shows in none of them.
        is_whole, step = np.all(rows == np.round(rows), axis=0), _SCORES[2] - _SCORES[0]
        smooth = rows.mean(axis=0) + np.outer(_SCORES, rows.std(axis=0).clip(0.5))
        found = np.where(is_whole, smooth, np.quantile(rows, _LEVELS, axis=0))
        return cls(found[1:-1], (found[2:] - found[:-2]) / step + 1e-6 * np.abs(found[1:-1]))

    def mirrored(self, sign: int, shift: int) -> "_Laws":
        return _Laws(sign * self.quantiles[::sign] + shift, self.spreads[::sign])

    def at(self, index: Any) -> "_Laws":
        return _Laws(self.quantiles[:, index], self.spreads[:, index])

    def distance(self, other: "_Laws") -> np.ndarray:
        """The root mean square difference, in standard deviations. The quantities broadcast."""
        squares = (
            np.nan_to_num(((one - two) / np.minimum(*spreads)) ** 2).clip(max=1e12)
            for one, two, *spreads in zip(self[0], other[0], self[1], other[1], strict=True)
        )
        return np.sqrt(sum(squares) / len(self.quantiles))


def _label_changes(
    home: np.ndarray, rows: np.ndarray, labelled: list[np.ndarray], noise: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each variable of labels that differs between the modes, the renaming that agrees best."""
    from scipy.optimize import linear_sum_assignment

    changes = []
    for columns in labelled:
        values = np.arange(max(home[:, columns].max(), rows[:, columns].max()) + 1)
        here, there = (
            np.array([np.mean(each[:, columns] == value, axis=0) for value in values])
            for each in (rows, home)
        )
        new = linear_sum_assignment(here @ there.T, maximize=True)[1]
        if np.abs(here - there).max() > noise > np.abs(here - there[new]).max() / 2:
            changes.append((columns, new))
    return changes


def _match(home: np.ndarray, rows: np.ndarray, labelled: list[np.ndarray]) -> Relabelling | None:
    from scipy.optimize import linear_sum_assignment

    error, size = (1 / len(home) + 1 / len(rows)) ** 0.5, rows.shape[1]
    noise, mismatch = min(_NOISE * error, _WIDEST), min(_MISMATCH * error, _WIDEST)
    labels = _label_changes(home, rows, labelled, noise / 2)
    ours, theirs = _Laws.of(home), _Laws.of(_renamed(rows, labels))
    renamed = [column for columns, _ in labels for column in columns]
    gaps = np.where(np.isin(np.arange(size), renamed), 0, ours.distance(theirs))
    # Among many quantities some differ by chance, so one at least must differ plainly.
    moved = np.flatnonzero((gaps > noise / 2) & (gaps.max() > mismatch))
    if len(moved) > _MOST_MOVED:
        return None
    wanted = ours.at(moved[:, None])
    distances = np.array([wanted.distance(theirs.mirrored(*m).at(moved)) for m in _MIRRORS])
    # An exchange or a mirror must explain more than noise would.
    costs = distances**2 + (noise / 3) ** 2 * np.array([0, 2, 2])[:, None, None]
    costs += (noise / 3) ** 2 * (1 - np.eye(len(moved)))
    places = linear_sum_assignment(costs.min(axis=0))
    mirrors = costs.argmin(axis=0)[places]
    sources, maps = np.arange(size), np.tile(_MIRRORS[0], (size, 1))
    sources[moved], maps[moved] = moved[places[1]], np.array(_MIRRORS)[mirrors]
    is_alike = np.all(distances[mirrors, *places] < mismatch)
    return Relabelling(labels, sources, *maps.T) if is_alike else None


@np.errstate(all="ignore")
def relabellings(draws: Any, mode: np.ndarray, logdensity: np.ndarray) -> dict[int, Relabelling]:
    """For each mode that is a relabelling of a heavier one, the map to the heaviest such."""
    numbers, counts = np.unique(mode, return_counts=True)
    if len(numbers := numbers[counts >= _FEWEST_DRAWS]) < 2:
        return {}
    layout = Layout.of(draws, leading=2)
    values, columns = layout.flatten(draws).astype(float), layout.unflatten(np.arange(layout.size))
    labelled = [
        np.ravel(places)
        for leaf, places in zip(*map(jax.tree.leaves, (draws, columns)), strict=True)
        if leaf.dtype.kind in "iub" and leaf.size and 0 <= leaf.min() <= leaf.max() <= len(numbers)
    ]
    heights = {number: _Laws.of(logdensity[mode == number][:, None]) for number in numbers}
    homes, found = list[int](), {}
    for number in map(int, numbers):
        level = (home for home in homes if heights[home].distance(heights[number]) < _WIDEST)
        matches = (_match(values[mode == home], values[mode == number], labelled) for home in level)
        if match := next(filter(None, matches), None):
            found[number] = match
        else:
            homes.append(number)
    return found


def relabelled(draws: Any, mode: np.ndarray, maps: dict[int, Relabelling]) -> Any:
    layout = Layout.of(draws, leading=2)
    values = layout.flatten(draws).astype(float)
    for number, relabelling in maps.items():
        values[mode == number] = relabelling(values[mode == number])
    return jax.tree.map(lambda new, old: new.astype(old.dtype), layout.unflatten(values), draws)
