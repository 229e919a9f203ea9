"""Fit the field layer, by regressing a table of the field's Gaussians on its hubs."""

from typing import Any

import numpy as np

from stereojax.fitting import marginal
from stereojax.fitting.cloud import Cloud, Evaluate
from stereojax.fitting.hub_marginal import Approximation
from stereojax.fitting.network import fit_units
from stereojax.fitting.quantiles import spread
from stereojax.fitting.table import Table, at_the_means
from stereojax.geometry.constraint import Constraint
from stereojax.geometry.field import Field

_GENERATIONS, _ROWS, _ROWS_A_HUB = 6, 16, 2  # of the table, which has several for each feature
_STRIDE = 0.6  # of a point's distance, so that the generations can go 17 times as far
DEPTH = 10.0  # nats below the hubs' mode, and one for each hub, to which the layer should be right
# The log of a scale has an exponential tail, which a window's draws seldom show. Too light a tail
# would trap chains there, and too heavy a one only wastes a few tries.
_LEAST_TAIL = 0.25


def fit_field(found: Approximation, draws: Any, evaluate: Evaluate, generator: Any) -> Field:
    """Around some draws. The hubs' marginal is made too wide, which only wastes a few tries."""
    hubs, links = found.pattern.hubs, found.pattern.links
    table = _wide_table(found, draws, evaluate, generator)
    drops = table.log_marginal.max() - table.log_marginal
    weights = 1 / (1 + table.shortfall + (drops / (DEPTH + len(hubs))) ** 4)
    centre = np.median(draws, axis=0)
    offsets = table.points - centre
    hub_scales = 1 / spread(offsets[:, hubs])
    inputs = np.column_stack([np.ones(len(weights)), offsets[:, hubs] * hub_scales])
    bulk = offsets[:, hubs][drops <= max(DEPTH / 3 + len(hubs), np.median(drops))]
    offsets[:, hubs] = 0

    logs = np.log(np.where(table.scales > 0, table.scales, 1))
    for_scales = fit_units(inputs, logs, weights, generator)
    scale_weights = for_scales.regress(logs)[0]
    constraint = None
    if (normal := found.pattern.normal) is not None:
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

    # The units are fitted to each coordinate's mean given its parents, at one draw of them.
    intercepts, everyone = offsets - inherited(offsets), np.arange(len(centre))
    draw = found.centre.spread(generator.standard_normal((1, len(centre))))
    _, targets, own = anchored(intercepts + inherited(draw + 0 * offsets), everyone)
    for_means = fit_units(inputs, targets, weights, generator, own)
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
        marginal=marginal.fit_columns(Cloud(bulk, bulk[:, 0], bulk, False), _LEAST_TAIL),
        centre=centre,
        links=links,
        hidden=np.stack([for_scales.hidden, for_means.hidden]),
        scale_weights=scale_weights,
        mean_weights=mean_weights,
        link_weights=link_weights,
        mean_anchors=mean_anchors,
        link_anchors=link_anchors,
        constraint=constraint,
    )


def with_hub_marginal(layer: Field, cloud: Cloud) -> Field:
    layer = layer.replace(marginal=marginal.identity(layer.hub_scales))
    within = cloud.inside(layer)
    alone = within._replace(draws=within.draws[:, layer.hubs], scores=within.scores[:, layer.hubs])
    return layer.replace(marginal=marginal.fit_columns(alone, _LEAST_TAIL))


def _wide_table(found: Approximation, points: Any, evaluate: Evaluate, generator: Any) -> Table:
    """It spreads from the points by generations, far into the tails that have any mass."""
    hubs, table = found.pattern.hubs, found.centre.rows([])
    size, depth = _ROWS + _ROWS_A_HUB * len(hubs), DEPTH + len(hubs)
    for _ in range(_GENERATIONS):
        # The farthest point each way leads: it goes on outward, and others fill in behind it.
        ends = points[np.r_[points[:, hubs].argmin(axis=0), points[:, hubs].argmax(axis=0)]]
        # A tail may run along one hub, or along a ridge.
        is_leading = np.c_[hubs * 2] == np.arange(points.shape[1])
        strides = _STRIDE * (ends - found.centre.points)
        onward = np.vstack([ends + strides, ends + is_leading * strides])
        one, two, three = generator.choice(points, (3, size))
        shares, shifts = generator.random((2, size, 1))
        between = one + shares**2 * (generator.choice(ends, size) - one)
        new = found.tabulate(evaluate, np.vstack([onward, between + shifts / 2 * (two - three)]))
        new = at_the_means(evaluate, new, generator)
        table = table.joined(new.rows(new.log_marginal > -np.inf))
        if not len(table.points):
            raise np.linalg.LinAlgError("no row of the table has a finite density")
        points = table.points[table.log_marginal > table.log_marginal.max() - depth]
    return table
