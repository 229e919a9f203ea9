"""Learn the hubs' map from their marginal density: first along with a table, then by the layer."""

from typing import Any, NamedTuple

import numpy as np

from stereojax.density.target import Target
from stereojax.fitting.field.hub_marginal import Approximation
from stereojax.fitting.field.table import Table, at_the_means
from stereojax.fitting.field.triangular import gaussian, improved
from stereojax.geometry.field import Field
from stereojax.geometry.triangular import Triangular

_GENERATIONS, _ROWS, _ROWS_A_HUB = 6, 16, 3  # of the table, which has several for each feature
_STRIDE = 0.6  # of a point's distance, so that the generations can go 17 times as far
_POINTS = 96  # in a survey, for each hub
_BLOCK = 2**20  # numbers that pass through the layer at once


def depth(hubs: Any) -> float:
    """The nats below the hubs' mode to which the layer should be right."""
    return 10.0 + len(hubs)


def generation_size(hubs: Any) -> int:
    return _ROWS + _ROWS_A_HUB * len(hubs)


def _wide_normals(generator: Any, size: int, count: int) -> Any:
    """Their log density falls by a few of its standard deviations more than a typical draw's."""
    return (1 + 2 / count**0.5) ** 0.5 * generator.standard_normal((size, count))


def extended(
    table: Table, found: Approximation, points: Any, target: Target, generator: Any
) -> Table:
    new = at_the_means(target, found.tabulate(target, points), generator)
    return table.joined(new.rows(new.log_marginal > -np.inf))


def wide_table(
    found: Approximation, points: Any, centre: Any, target: Target, generator: Any
) -> tuple[Table, Triangular]:
    """It spreads from the points by generations, far into the tails that have any mass.

    The map is of the hubs' offsets from ``centre``.
    """
    hubs, table = found.pattern.hubs, found.centre.rows([])
    size, middle = generation_size(hubs), centre[hubs]
    hub_map, between = gaussian(points[:, hubs] - middle), points[-size:]
    for _ in range(_GENERATIONS):
        # The farthest point each way goes on outward: along a ridge, and along its own hub.
        ends = points[np.r_[points[:, hubs].argmin(axis=0), points[:, hubs].argmax(axis=0)]]
        is_leading = np.c_[hubs * 2] == np.arange(points.shape[1])
        strides = _STRIDE * (ends - found.centre.points)
        new = np.vstack([ends + strides, ends + is_leading * strides, between])
        table = extended(table, found, new, target, generator)
        if not len(values := table.log_marginal):
            raise np.linalg.LinAlgError("no row of the table has a finite density")
        hub_map, _ = improved(hub_map, table.points[:, hubs] - middle, values, values, depth(hubs))
        points = table.points[values > values.max() - depth(hubs)]
        # The others are drawn from the map, and each starts from the field of the nearest row.
        w, known = _wide_normals(generator, size, len(hubs)), points[:, hubs] - middle
        between = points[np.sum((w[:, None] - hub_map.preimage(known)) ** 2, axis=2).argmin(axis=1)]
        between[:, hubs] = middle + hub_map.expand(w)[0]
    return table, hub_map


class Survey(NamedTuple):
    """Values of the hubs, as offsets, and two ends between which their log marginal lies."""

    x: Any
    low: Any
    high: Any

    def joined(self, other: "Survey") -> "Survey":
        return Survey(*map(np.concatenate, zip(self, other, strict=True)))


def survey_places(layer: Field, generator: Any) -> Any:
    """Offsets of the hubs, a little wider than their draws."""
    count = len(layer.hubs)
    return layer.hub_map.expand(_wide_normals(generator, _POINTS * (1 + count), count))[0]


def surveyed(layer: Field, x: Any, target: Target, generator: Any) -> Survey:
    """The layer gives the marginal for two evaluations a point, far less than a table's row."""
    w = layer.hub_map.preimage(x)
    blocks = np.array_split(w, min(1 + len(w) * len(layer.centre) // _BLOCK, len(w)))
    bounds, gaps = np.hstack([_bounds(layer, target, each, generator) for each in blocks])
    # Every bound is loose by the field's own skew. One that is looser says less.
    doubts = 2 * np.maximum(gaps - 2 * np.quantile(gaps, 0.25, method="lower"), 0)
    return Survey(x, bounds, bounds + np.nan_to_num(doubts))


def _bounds(layer: Any, target: Target, hubs: Any, generator: Any) -> Any:
    """From a pair of opposite draws of the field: the variational bound on the log marginal.

    Also how far under it that is, if the layer's centre and scales are only a little off.
    """
    signs = generator.choice([-1.0, 1.0], (len(hubs), len(layer.centre)))
    w: Any = np.vstack([signs, -signs])
    w[:, layer.hubs] = np.tile(hubs, (2, 1))
    logs, scores = target.inside([layer])(w)
    up, down = np.split(np.delete(scores + w, layer.hubs, axis=1), 2)
    gaps = np.sum((up + down) ** 2 / 8 + (up - down) ** 2 / 16, axis=1)
    bounds = logs.reshape(2, -1).mean(axis=0) - layer.hub_map.expand(hubs)[1]
    is_known = np.isfinite(bounds + gaps)
    return np.array([np.where(is_known, bounds, -np.inf), np.where(is_known, gaps, 0)])
