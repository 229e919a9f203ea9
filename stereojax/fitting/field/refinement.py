"""Fit the field layer to a table, and refine it where surveys show that it is poor."""

from typing import Any

import numpy as np

from stereojax.density.target import Target
from stereojax.fitting.field.hub_map import (
    Survey,
    depth,
    extended,
    generation_size,
    survey_places,
    surveyed,
    wide_table,
)
from stereojax.fitting.field.hub_marginal import Approximation
from stereojax.fitting.field.regression import regressed_layer, row_weights
from stereojax.fitting.field.skews import with_skews
from stereojax.fitting.field.table import Table
from stereojax.fitting.field.triangular import improved
from stereojax.geometry.field import Field

_SURVEYS = 4
_CLOSE = 0.03  # a mean squared miss, at which seven uniform tries in eight succeed
_DOUBTFUL, _FEW = 2.0, 0.01  # nats, by which the layer misses the field; and a share of such places


def fit_field(found: Approximation, draws: Any, target: Target, generator: Any) -> Field:
    """Around some draws. Surveys then refine the hubs' map, and show where the table lacks rows."""
    hubs, centre = found.pattern.hubs, np.median(draws, axis=0)
    table, hub_map = wide_table(found, draws, centre, target, generator)
    layer = regressed_layer(table, centre, hub_map, None, generator)
    known = Survey((table.points - centre)[:, hubs], table.log_marginal, table.log_marginal)
    for _ in range(_SURVEYS):
        x, low, high = new = surveyed(layer, survey_places(layer, generator), target, generator)
        known = known.joined(new)
        hub_map, misses = improved(hub_map, *known, depth(hubs))
        layer = layer.replace(hub_map=hub_map)
        doubts = np.where(high > low.max() - depth(hubs), high - low, 0)
        if np.mean(doubts > _DOUBTFUL) > _FEW:
            worst = np.argsort(-doubts)[: generation_size(hubs)]
            w: Any = np.zeros((len(worst), len(centre)))
            w[:, hubs] = hub_map.preimage(x[worst])
            table = extended(table, found, layer._expand(w)[0], target, generator)
            layer = regressed_layer(table, centre, hub_map, layer, generator)
        elif misses[-len(x) :].mean() < _CLOSE:
            break
    return _skewed(layer, table, target, generator)


def _skewed(layer: Field, table: Table, target: Target, generator: Any) -> Field:
    """With skews, if they help. They change the hubs' marginal, so its map is then fitted again."""
    hubs, rows = table.pattern.hubs, (table.points - layer.centre)[:, table.pattern.hubs]
    places = survey_places(layer, generator)
    weights = np.r_[row_weights(table), np.ones(len(places))]
    layer = with_skews(layer, places := np.vstack([rows, places]), weights, target, generator)
    if layer.skews is None:
        return layer
    known = surveyed(layer, places, target, generator)
    layer = layer.replace(hub_map=improved(layer.hub_map, *known, depth(hubs))[0])
    known = known.joined(surveyed(layer, survey_places(layer, generator), target, generator))
    return layer.replace(hub_map=improved(layer.hub_map, *known, depth(hubs))[0])
