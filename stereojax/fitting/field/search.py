"""Search for a latent field: its hubs, and the place where they have their mass."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from stereojax.density.target import Target
from stereojax.fitting.field.hub_marginal import Approximation, toward_the_bulk
from stereojax.fitting.field.hubs import find_more, find_scales, is_gaussian, most_hubs
from stereojax.fitting.field.sparsity import (
    MAX_LINKS,
    Couplings,
    find_couplings,
    has_grown,
    make_pattern,
)
from stereojax.fitting.field.table import tabulate
from stereojax.probe import tails

MAX_DIMENSION = 2**15  # finding the couplings takes a time of order d²
_STOPS = 6  # on the way back to the start
_MAX_ROUNDS = 32  # a far start takes a dozen, and the way back from a plateau as many
_PATIENCE = 4  # rounds without a rise, in which the spreads can still grow enough
_SPARE = 3  # hubs that may be taken by mistake, while the true ones are still loose
_USUAL_HUBS = 3  # of the largest dense field
_REACH = 8.0  # of a step, in spreads; or in last steps, if those are longer
_FAIR = 0.1  # the roughness that each coordinate may add, as two binary outcomes do
_HEAVY = 2.0  # a tail's index, under which a thousandth of the mass lies beyond a table's reach
_TOO_DENSE = "The parameters have too many couplings for a field layer."
_COARSE = (
    "The target may have a latent field, for which float32 can be too coarse: try "
    "jax.config.update('jax_enable_x64', True)."
)
Report = Callable[[str], None]


def approximate(
    target: Target, point: Any, sizes: Any, start: Any, generator: Any, report: Report
) -> Approximation | None:
    """From a point where the scales are ``sizes``, to which a climb from ``start`` has led.

    The start has the density's own precision. None if there is no field, or if it stays far from
    Gaussian given its hubs. ``report`` gets a sentence for each limit that may be in the way.
    """
    point = point + sizes * generator.standard_normal(len(point))  # nothing cancels by symmetry
    if len(point) > MAX_DIMENSION:
        report(f"A latent field is sought only among up to {MAX_DIMENSION:,} parameters.")
        return None
    if is_gaussian(target, point, sizes, generator):
        return None
    if (couplings := find_couplings(target, point, sizes, start.dtype)) is None:
        report(_TOO_DENSE)
        return None
    hubs = find_scales(target, point, sizes, couplings.graph.sum(axis=1), generator)
    if hubs is None:
        return None
    if couplings.graph.nnz / 2 * len(hubs) > _USUAL_HUBS * MAX_LINKS:  # each adds to the tables
        report(_TOO_DENSE)
        return None
    # A climb in all coordinates takes the hubs too far, since it knows nothing of volume.
    path = np.linspace(point, start.astype(float), _STOPS if hubs else 1)
    if hubs:  # a vague prior starts a scale so far out that every effect has a cliff
        path = np.vstack([path, np.where(np.isin(np.arange(len(start)), hubs), 0, start)])
    search = _Search(target, couplings, start.dtype, generator, report)
    if not (found := search.given(hubs, path, sizes)) and make_pattern(couplings, hubs) is None:
        report(_TOO_DENSE)
    found = search.settled(search.released(found)) if found else None
    if found and _has_heavy_hub(found, target):
        report("A parameter that shapes the others has too heavy a tail for a field layer.")
        return None
    return found


def _has_heavy_hub(found: Approximation, target: Target) -> bool:
    """The hubs' map has exponential tails, so it would cut a power short."""
    rays: Any = np.c_[found.pattern.hubs] == np.arange(found.axes.shape[1])
    rays = rays * np.linalg.norm(found.axes, axis=0)
    tail = tails.walk(target, found.centre.points, np.vstack([rays, -rays]), 1)  # type: ignore[arg-type]
    return bool(tail.nu.min() < _HEAVY)


@dataclasses.dataclass
class _Search:
    target: Target
    couplings: Couplings
    dtype: Any
    generator: Any
    report: Report

    def settled(self, found: Any) -> Approximation | None:
        """Move the hubs to their bulk, unless the field stays rough on the way."""
        fair, heights = 1 + _FAIR * found.centre.points.size, [-np.inf] * _PATIENCE
        reach, is_settled, is_far, roughness = _REACH, False, True, np.inf
        for _ in range(_MAX_ROUNDS):
            # What couples or bends the field at one place may be hidden at another.
            last: Any = self.recoupled(found)
            found = last and self.completed(last)
            if not found or not found.pattern.hubs:
                return None
            if self.dtype == np.float32:
                self.report(_COARSE)
            heights.append(height := found.centre.log_marginal[0])
            # No Gaussian settles on a curved marginal, which is left to the surveys.
            is_over = is_settled or height < heights[-_PATIENCE] + len(found.axes) / 2
            if is_over and found is last:  # a child may have passed for a hub while it was far out
                found = self.released(found, least=1)
            before, roughness = roughness, found.roughness(self.target, self.generator, True)
            if found is not last:
                heights = [-np.inf] * _PATIENCE
            elif is_over:
                break
            if not (is_far or roughness < max(fair, before)):
                break
            found, length, is_settled = toward_the_bulk(found, self.target, reach, self.generator)
            rise = found.centre.log_marginal[0] - height
            is_far = length > reach / 2 or rise > len(found.axes) + roughness**0.5
            reach = _REACH * max(length, 1)
        else:
            self.report(
                f"The search for hyperparameters reached its bound of {_MAX_ROUNDS} rounds."
            )
        return found if roughness < fair else None

    def recoupled(self, found: Approximation) -> Approximation | None:
        """With the couplings that its place adds. None if they are too many."""
        point, sizes = found.centre.points[0], found.centre.sizes[0]
        point = point + sizes * self.generator.standard_normal(len(point))
        if not has_grown(self.couplings, self.target, point, sizes):
            return found
        if (new := find_couplings(self.target, point, sizes, self.dtype)) is None:
            self.report(_TOO_DENSE)
            return None
        self.couplings = new._replace(graph=new.graph + self.couplings.graph)
        return self.changed(found, found.pattern.hubs)

    def completed(self, last: Approximation) -> Approximation | None:
        """With the hubs that its field lacks. None if they are too many."""
        found: Any = last
        most = most_hubs(last.centre.points.size)
        while more := find_more(self.target, found.centre, self.generator):
            hubs = found.pattern.hubs + more
            if len(hubs) > most + _SPARE or not (found := self.changed(found, hubs)):
                return None
        found = found if found is last else self.released(found)
        return found if len(found.pattern.hubs) <= most else None

    def released(self, found: Approximation, least: int = 0) -> Approximation:
        """Without the hubs that the others make needless."""
        for hub in found.pattern.hubs:
            if len(found.pattern.hubs) == least:
                break
            fewer = self.changed(found, [each for each in found.pattern.hubs if each != hub])
            if fewer is None or not fewer.centre.is_settled[0]:
                continue
            if not find_more(self.target, fewer.centre, self.generator, only=hub):
                found = fewer
        return found

    def changed(self, last: Approximation, hubs: list[int]) -> Approximation | None:
        """With other hubs. Those that stay keep their order, and their axes."""
        if found := self.given(hubs, last.centre.points, last.centre.sizes[0]):
            kept = last.axes[np.isin(last.pattern.hubs, hubs)]
            kept[:, hubs[len(kept) :]] = 0
            found.axes[: len(kept)] = kept
        return found

    def given(self, hubs: list[int], points: Any, sizes: Any) -> Approximation | None:
        """At the best of some points. The hubs spread only as far as a fixed field lets them."""
        if (pattern := make_pattern(self.couplings, hubs)) is None:
            return None
        table = tabulate(pattern, self.target, points, sizes)
        centre = table.rows([table.log_marginal.argmax()])
        axes = sizes * (np.array(hubs)[:, None] == np.arange(len(sizes)))
        return Approximation(pattern, centre, axes) if centre.log_marginal[0] > -np.inf else None
