"""Fit the conditional layer, a generation at a time from the youngest.

Each generation is fitted inside the layer so far. There its own children are nearly independent
normals, so its scores are those of a model with the children summed out.
"""

from typing import Any

import numpy as np
from jax import Array

from stereojax.core.pytree import select
from stereojax.core.staging import among, cond, namespace, put
from stereojax.core.threads import in_parallel, joined
from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.fitting.experts import Children, fit_experts, pooled, refined, regress
from stereojax.fitting.learner import PLAIN_ROUND, Learner
from stereojax.fitting.parents import Generation, find_generation, own_parents
from stereojax.geometry.conditional import Conditional
from stereojax.geometry.switch import Switched
from stereojax.numerics.quantiles import spread

MAX_HUBS = 12
_USUAL_HUBS = 4  # for which a fit is priced
_MAX_NEW_HUBS = 9  # of one generation, which leaves room for the next
_MAX_DEPTH = 3
_NUM_DRAWS = 400  # ten for each weight of a child with seven hubs
_STRETCH = 2.0  # takes the 1 % quantile of a log scale to about its 0.01 % one
_EXTRA = 5  # draws for each point that is carried out so
# The most cost of a child's fit. Beyond it the child is tied more to others than to its parents,
# and rescaling it alone would bend that tie.
_EXPLAINED = 1.0
_MOST_NUMBERS = 2**17  # in those draws, beyond which up to half of them are spared
_SAMPLE = 2  # blocks, by which a large generation is judged
_PATIENCE, _WELL_EXPLAINED = 16, 0.4  # blocks, and the cost that a larger generation must beat
_EXACT = 0.1  # and one above which its parents must also have halved it, to repay their time
_TRACED_FEATURES = 8  # under a trace, where each costs its time whether or not it is used
_BLOCK = 32  # children at once on the host, so that their Jacobians stay in the cache


class ConditionalLearner(Learner):
    name, layer, finds = "conditional", Conditional, "hierarchy"
    rival = "field"

    def blank(self, like: Array) -> Conditional:
        return blank(like)

    def fit(self, cloud: Cloud, target: Target, last: Conditional) -> Conditional:
        return fit_conditional(cloud, target, last)

    def fit_price(self, dimension: int, score_price: float) -> float:
        return 1e7 + 2e6 * dimension + 10 * min(dimension, 1400) * score_price  # for the parents

    def effort(self, layer: Conditional) -> float:
        return max(len(np.unique(layer.hubs)) / _USUAL_HUBS, 1)

    def pass_price(self, layer: Conditional, dimension: int) -> float:
        return (300 + (50 if layer.has_own else 40) * dimension) * max(int(layer.depth), 1)

    def round_price(self, layer: Conditional) -> float:
        return 2 * PLAIN_ROUND * int(layer.depth)

    def is_idle(self, layer: Conditional) -> Any:
        return layer.depth == 0


def blank(like: Array) -> Conditional:
    xp, dimension, hubs = namespace(like), len(like), min(MAX_HUBS, len(like))
    return Conditional(
        loc=xp.zeros_like(like),
        scale=xp.ones_like(like),
        is_child=xp.zeros(dimension, bool),
        hubs=xp.full(hubs, -1, np.int32),
        hub_weights=xp.zeros((1 + hubs, 6, dimension), like.dtype),
        own=xp.zeros((2, dimension), np.int32),
        own_weights=xp.zeros((3, 6, dimension), like.dtype),
        has_own=xp.asarray(False),
        depth=xp.zeros((), np.int32),
    )


def fit_conditional(cloud: Cloud, target: Target, last: Conditional) -> Conditional:
    xp, extremes = namespace(cloud), _beyond(cloud, target, last)
    cloud = cloud.thinned(_num_draws(cloud))
    both = cloud.joined(extremes)
    loc, scale = xp.median(cloud.draws, axis=0), spread(cloud.draws)
    empty = blank(loc).replace(loc=loc, scale=xp.where(scale > 0, scale, 1))
    earlier = cond(
        last.depth > 0,
        lambda: xp.stack(_restandardised(last, empty, both.draws)).transpose(2, 0, 1),
        lambda: xp.zeros((len(loc), 6, len(both.draws)), loc.dtype),
    )

    def add_generation(carry: tuple[Conditional, Any]) -> tuple[Conditional, Any]:
        old = carry[0]
        so_far = Switched(old, old.depth > 0)
        within = both.inside(so_far)
        drawn, is_last = within.part(0, len(cloud.draws)), old.depth == _MAX_DEPTH - 1
        found = find_generation(drawn, target.inside([so_far]), ~old.is_child, is_last)
        new = cond(found.is_child.any(), lambda: _with(old, found, within, earlier), lambda: old)
        may_go_on = (new.depth > old.depth) & (new.depth < _MAX_DEPTH)
        return new, may_go_on & (xp.sum(~new.is_child) > 1)

    start = empty, xp.asarray(cloud.has_scores & (len(loc) > 1))
    layer, _ = target.ledger.while_loop(lambda carry: carry[1], add_generation, start)
    return layer.replace(hubs=xp.maximum(layer.hubs, 0))


def _num_draws(cloud: Cloud) -> int:
    count, dimension = cloud.draws.shape
    return min(count, _NUM_DRAWS, max(_MOST_NUMBERS // dimension, _NUM_DRAWS // 2))


def _beyond(cloud: Cloud, target: Target, last: Conditional) -> Cloud:
    """The draws whose parents are most extreme, carried further out along the last fit.

    Deep in a funnel's neck the least error in a centre is many scales wide, and would trap a
    chain. Few draws go there, but the residual can be read anywhere.
    """
    xp, w = namespace(cloud), Switched(last, last.depth > 0)._preimage(cloud.draws)
    offsets = xp.where(last.parents, w - xp.median(w, axis=0), 0)
    extremity = xp.max(xp.abs(offsets) / (spread(w) + 1e-30), axis=1)
    rows = xp.argsort(-extremity)[: _num_draws(cloud) // _EXTRA]
    x = last._expand(w[rows] + (_STRETCH - 1) * offsets[rows] * ~last.is_child)[0]
    logdensity, scores = target(x)
    is_usable = xp.isfinite(logdensity) & xp.all(xp.isfinite(scores), axis=1)
    drawn = cloud.draws[rows], cloud.logdensity[rows], cloud.scores[rows]
    x, logdensity, scores = select(is_usable, (x, logdensity, scores), drawn)
    return Cloud(x, logdensity, scores, True)


def _restandardised(old: Conditional, new: Conditional, draws: Array) -> list[Array]:
    """The old layer's six numbers at the draws, in the units of the new one."""
    experts, ratio = old._experts(draws)[0], old.scale / new.scale
    logs = [each - namespace(draws).log(ratio) for each in experts[:2]]
    locations = [each * ratio + (old.loc - new.loc) / new.scale for each in experts[2:4]]
    return [*logs, *locations, *experts[4:]]


def _with_hubs(hubs: Array, merit: Array) -> Array:
    """``hubs``, with its empty places filled by the coordinates of most merit."""
    xp = namespace(hubs, merit)
    merit = xp.where((xp.arange(len(merit)) == hubs[:, None]).any(axis=0), 0, merit)
    rank = xp.cumsum(hubs < 0) - 1
    best = xp.argsort(-merit)[xp.maximum(rank, 0)].astype(hubs.dtype)
    return xp.where((hubs < 0) & (merit[best] > 0) & (rank < _MAX_NEW_HUBS), best, hubs)


def _misfit_alone(values: Array, scores: Array) -> Any:
    """The cost that `fit_experts` would find for children (child, n) with no parents."""
    scale = np.sqrt(values.std(axis=1, keepdims=True) / scores.std(axis=1, keepdims=True))
    residual = values / scale + scale * scores
    return np.log1p((residual - residual.mean(axis=1, keepdims=True)) ** 2).mean(axis=1)


def _with(layer: Conditional, found: Generation, cloud: Cloud, earlier: Array) -> Conditional:
    """``layer`` and one more generation."""
    xp, hubs = namespace(cloud), _with_hubs(layer.hubs, found.hub_merit)
    is_live = (hubs >= 0) & ~(layer.is_child | found.is_child)[hubs]
    is_hub = ((xp.arange(len(layer.loc)) == hubs[:, None]) & is_live[:, None]).any(axis=0)
    own, uses_own = own_parents(found, is_hub)
    values, scores = ((cloud.draws - layer.loc) / layer.scale).T, (cloud.scores * layer.scale).T
    shared = xp.concatenate([xp.ones_like(values[:1]), values[hubs] * is_live[:, None]])
    yes = xp.ones(1, bool)
    own_scales = (found.sets_scales[own] & uses_own[:2]).any(axis=1)
    sets_scale = xp.concatenate([yes, found.sets_scales[hubs] & is_live, own_scales, ~yes])
    used = among(xp.concatenate([yes, is_live, uses_own.any(axis=1)]), _TRACED_FEATURES)

    def children_of(block: Array) -> Children:
        first, second = values[own[:, block]]
        private = xp.stack([first, second, first**2], axis=1) * uses_own.T[block, :, None]
        common = xp.broadcast_to(shared, (len(block), *shared.shape))
        features = xp.concatenate([common, private], axis=1)[:, used]
        return Children(values[block], scores[block], features, sets_scale[used])

    def fit(block: Array) -> tuple[Array, Array]:
        some = children_of(block)
        logs = regress(some.features * some.sets_scale[:, None], earlier[block, :2])
        start = xp.concatenate([logs, regress(some.features, earlier[block, 2:])], axis=1)
        return fit_experts(some, start)

    children, blocks = among(found.is_child), []
    count = -(-len(children) // _BLOCK) if xp is np else 1
    rest = [children[first::count] for first in range(count)]
    # Where a fair sample of a large generation is not worth its fit, the rest are not tried.
    if count > _PATIENCE:
        blocks, sample = in_parallel(fit, rest[:_SAMPLE]), np.concatenate(rest[:_SAMPLE])
        left, before = joined(blocks)[1], _misfit_alone(values[sample], scores[sample])
        if np.median(left) > _WELL_EXPLAINED or left.mean() > max(before.mean() / 2, _EXACT):
            return layer
    blocks += in_parallel(fit, rest[len(blocks) :])
    children = xp.concatenate(rest)
    weights, misfit = (xp.concatenate(parts) for parts in zip(*blocks, strict=True))
    if xp is np and len(alike := among(found.has_local[children])) > 1:
        is_local, rows = used == len(sets_scale) - 3, children[alike]
        units = np.where(is_local, layer.scale[own[0, rows], None], 1)
        usual, constants = pooled(weights[alike], units, is_local.argmax())

        def refit(part: Array) -> tuple[Array, Array]:
            return refined(children_of(rows[part])._replace(usual=usual[part]), constants[part])

        parts = np.array_split(np.arange(len(rows)), count)
        weights[alike], misfit[alike] = joined(in_parallel(refit, [x for x in parts if len(x)]))
    whole = xp.zeros((len(sets_scale), 6, len(children)), values.dtype)
    weights = put(whole, used, weights.T).T
    weights = put(xp.zeros((len(values), *weights.shape[1:]), values.dtype), children, weights).T
    is_child = found.is_child & put(xp.zeros_like(found.is_child), children, misfit < _EXPLAINED)
    return layer.replace(
        is_child=layer.is_child | is_child,
        hubs=hubs,
        hub_weights=xp.where(is_child, weights[:-3], layer.hub_weights),
        own=xp.where(is_child, own, layer.own).astype(layer.own.dtype),
        own_weights=xp.where(is_child, weights[-3:], layer.own_weights),
        has_own=layer.has_own | (uses_own & is_child).any(),
        depth=layer.depth + is_child.any(),
    )
