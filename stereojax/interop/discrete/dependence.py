"""Find which terms of a log density change with which entries of its discrete unknowns.

Each bit of an entry's index is probed by changing just the entries that have it, and just those
that lack it. A term that reads one entry changes in one of the two, and so spells out the index.
That takes about 2 log n evaluations a trial for n entries, whatever code computes the terms.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stereojax.interop.discrete.unknowns import Unknowns

_TRIALS = 32
_MOST_TRIALS = 512  # in which an entry with many values takes each in turn
_FARTHEST = 30  # doublings, by which an entry with more values still is moved


class Changes(NamedTuple):
    """The terms that were seen to change."""

    by_variable: np.ndarray  # (variable, term)
    by_bit: list[np.ndarray]  # for each variable: (bit, whether it is set, term)
    has_zeros: bool  # whether any had a density of zero

    def joined(self, other: "Changes") -> "Changes":
        by_bit = list(map(np.logical_or, self.by_bit, other.by_bit))
        return Changes(
            self.by_variable | other.by_variable, by_bit, self.has_zeros or other.has_zeros
        )


def _bits(shape: tuple[int, ...]) -> np.ndarray:
    """(bit, entry), axis by axis, so that entries that are tied in a row need not tie the rows."""
    rows = [
        index.ravel() >> bit & 1
        for index, length in zip(np.indices(shape), shape, strict=True)
        for bit in range(max(length - 1, 0).bit_length())
    ]
    return np.array(rows, bool).reshape(len(rows), int(np.prod(shape)))


def probe(
    terms: Callable[[Any, np.ndarray], Sequence[Any]],
    unknowns: Unknowns,
    points: Sequence[tuple[Any, np.ndarray]],
) -> Changes:
    """Around these pairs of a position and the unknowns' values, which ``terms`` takes."""
    generator, counts = np.random.default_rng(0), unknowns.counts
    bits, is_swept = list(map(_bits, unknowns.layout.shapes)), counts <= _MOST_TRIALS
    sizes = [np.size(each) for each in terms(*points[0])]
    by_variable, has_zeros = np.zeros((len(bits), sum(sizes)), bool), False
    by_bit = [np.zeros((len(each), 2, sum(sizes)), bool) for each in bits]
    swept, low = np.where(is_swept, counts, 2).astype(int), np.where(is_swept, unknowns.low, 0)
    offsets = np.zeros_like(swept)  # all alike at first, for a term such as all() or any()

    def values(places: np.ndarray, near: np.ndarray) -> np.ndarray:
        sides = generator.choice([-1, 1], len(near))
        far = near + sides * np.floor(2 ** generator.uniform(-1, _FARTHEST, len(near)))
        chosen = np.where(is_swept, low + places % swept, far)
        return chosen.clip(unknowns.low, unknowns.high).astype(near.dtype)

    def at(position: Any, z: np.ndarray) -> np.ndarray:
        flat = np.concatenate([np.ravel(each) for each in terms(position, z)])
        return np.where(np.isnan(flat), -np.inf, flat)

    for trial in range(swept.max(initial=_TRIALS)):
        position, near = points[trial % len(points)]
        offsets = np.where((trial % swept == 0) & (trial > 0), generator.integers(swept), offsets)
        first = values(offsets + trial, near)
        second = values(offsets + trial + generator.integers(1, np.maximum(swept, 2)), near)
        base = at(position, first)
        has_zeros |= bool((base == -np.inf).any())
        rounding = 16 * np.finfo(base.dtype).eps
        for number, own in enumerate(bits):
            entries = np.flatnonzero(unknowns.variable == number)
            halves = [entries[row == side] for row in own for side in (False, True)]
            seen = [by_variable[number], *by_bit[number].reshape(-1, len(base))]
            for changed, flags in zip([entries, *halves], seen, strict=True):
                mixed = first.copy()
                mixed[changed] = second[changed]
                flags |= ~np.isclose(at(position, mixed), base, rounding, 0)
    for number, own in enumerate(by_bit):
        by_variable[number] |= own.any(axis=(0, 1))
        if not len(own):  # a single entry may reach a term at values that no trial had
            for flags in np.split(by_variable[number], np.cumsum(sizes)[:-1]):
                flags |= flags.any()
    return Changes(by_variable, by_bit, has_zeros)


def _blocks(shape: tuple[int, ...], changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each entry, and for each term that of all the entries that it reads."""
    is_clear = (changes[:, 0] != changes[:, 1]).all(axis=1)
    powers = 2 ** np.arange(is_clear.sum())
    of_entries, of_terms = powers @ _bits(shape)[is_clear], powers @ changes[is_clear, 1]
    is_consistent = np.isin(of_terms, of_entries).all()
    return of_entries * is_consistent, of_terms * is_consistent


def independent_groups(
    unknowns: Unknowns, changes: Changes, is_summed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The group of each summed entry, and of each term that reads one; -1 for the others.

    Given everything else, the groups are independent.
    """
    from scipy import sparse

    num_entries, num_terms = len(is_summed), changes.by_variable.shape[1]
    edges, count = [np.zeros((2, 0), int)], num_entries + num_terms
    for number, shape in enumerate(unknowns.layout.shapes):
        entries = np.flatnonzero(unknowns.variable == number)
        terms = np.flatnonzero(changes.by_variable[number])
        of_entries, of_terms = _blocks(shape, changes.by_bit[number][..., terms])
        summed = is_summed[entries]
        reads = np.isin(of_terms, of_entries[summed])
        edges.append(np.array([entries[summed], count + of_entries[summed]]))
        edges.append(np.array([num_entries + terms[reads], count + of_terms[reads]]))
        count += of_entries.max(initial=0) + 1
    ends = np.concatenate(edges, axis=1)
    graph = sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (count, count))
    labels = sparse.csgraph.connected_components(graph, directed=False)[1]
    used, numbers = np.unique(labels[:num_entries][is_summed]), np.full(count, -1)
    numbers[used] = np.arange(len(used))
    return numbers[labels[:num_entries]], numbers[labels[num_entries : num_entries + num_terms]]
