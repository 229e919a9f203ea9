"""Regress a table of the field's Gaussians on its hubs."""

from typing import Any

import numpy as np

from stereojax.fitting.field.hub_map import (
    depth,
)
from stereojax.fitting.field.network import fit_units
from stereojax.fitting.field.table import Table, pruned
from stereojax.geometry.constraint import Constraint
from stereojax.geometry.field import Field
from stereojax.geometry.triangular import Triangular
from stereojax.numerics.quantiles import spread

_FAR = 5.0  # spreads in the bulk, which a parent reaches where its scale is large
_OUTSIZE = 10.0  # times a typical row's targets, beyond which a row pulls no harder on the fit


def row_weights(table: Table) -> Any:
    drops = table.log_marginal.max() - table.log_marginal
    return 1 / (1 + table.shortfall + (drops / depth(table.pattern.hubs)) ** 4)


def regressed_layer(
    table: Table, centre: Any, hub_map: Triangular, last: Any, generator: Any
) -> Field:
    """The units start from those of the ``last`` layer, if there is one."""
    hubs, weights = table.pattern.hubs, row_weights(table)
    table = pruned(table, weights, generator)
    links, offsets = table.pattern.links, table.points - centre
    hub_scales = last.hub_scales if last else 1 / spread(offsets[:, hubs])
    starts = last.hidden if last else (None, None)
    inputs = np.column_stack([np.ones(len(weights)), offsets[:, hubs] * hub_scales])
    offsets[:, hubs] = 0

    logs = np.log(np.where(table.scales > 0, table.scales, 1))
    for_scales = fit_units(inputs, logs, weights, generator, starts[0])
    scale_weights = for_scales.regress(logs)[0]
    constraint = None
    if (normal := table.pattern.normal) is not None:
        outputs = np.column_stack([table.directions, offsets @ normal, np.log(table.factors)])
        constraint = Constraint(normal, for_scales.regress(outputs)[0])
    sharpness = np.exp(-for_scales.features @ scale_weights)

    def anchored(values: Any, rows: Any) -> tuple[Any, Any, Any]:
        """As a scale vanishes, so must the error of what is added to it.

        So each value is an anchor, which is where it then lies, and a number of scales from there.
        """
        shares = weights[:, None] * (own := sharpness[:, rows]) ** 2
        anchors = np.sum(values * shares, axis=0) / shares.sum(axis=0)
        return anchors, (values - anchors) * own, own

    def inherited(v: Any) -> Any:
        return links.inherited(lambda chunk: table.coefficients[:, chunk].T, v.T.copy()).T

    def regressed(values: Any, rows: Any) -> tuple[Any, Any]:
        anchors, targets, own = anchored(values, rows)
        output, shift = for_means.regress(targets, own)
        return anchors + shift, output

    # The units are fitted to each coordinate's mean given its parents, at one far draw of them.
    intercepts, everyone = offsets - inherited(offsets), np.arange(len(centre))
    normals = _FAR * generator.choice([-1, 1], (1, len(centre)))
    draw = table.rows([table.log_marginal.argmax()]).spread(normals)
    _, targets, own = anchored(intercepts + inherited(draw + 0 * offsets), everyone)
    # Targets explode in a neck whose limit is not the anchors, as where links follow a hub.
    sizes = np.sum(targets**2, axis=1)
    weights = weights / (1 + sizes / (_OUTSIZE**2 * np.median(sizes) + 1))
    for_means = fit_units(inputs, targets, weights, generator, starts[1], own)
    mean_anchors, mean_weights = regressed(intercepts, everyone)
    link_anchors = np.zeros(links.children.shape)
    link_weights = np.zeros((*links.children.shape, len(mean_weights)))
    for chunk, children in enumerate(links.children):
        link_anchors[chunk], link_weights[chunk].T[:] = regressed(
            table.coefficients[:, chunk], children
        )
    layer: Any = Field  # whose arrays are NumPy's here
    return layer(
        hubs=np.array(hubs, np.int32),
        hub_scales=hub_scales,
        hub_map=hub_map,
        centre=centre,
        links=links,
        hidden=(for_scales.hidden, for_means.hidden),
        scale_weights=scale_weights,
        mean_weights=mean_weights,
        link_weights=link_weights,
        mean_anchors=mean_anchors,
        link_anchors=link_anchors,
        constraint=constraint,
    )
