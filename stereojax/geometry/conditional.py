"""The conditional layer: each child's centre and scale follow its parents, as in a hierarchy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from stereojax.core import validate
from stereojax.core.position import listed
from stereojax.core.staging import add_at, cond, namespace, repeat
from stereojax.geometry.layer import ArrayLayer
from stereojax.geometry.scale import matmul

_LARGEST_LOG = 40.0  # of a root precision, whose square float32 must hold


class Moments(NamedTuple):
    """A child's mean and scale given its parents, and what their slopes are made from."""

    mean: Array
    scale: Array
    experts: Sequence[Array]
    shares: list[Array]  # of the precision, for each expert
    pulls: list[Array]  # of each offset, on the mean

    def slopes(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The mean's in the six numbers; and the log scale's fall with each log root precision."""
        xp, (mean, _, experts, shares, pulls) = namespace(self.mean), self
        in_logs, falls = [], []
        for k, (share, pull) in enumerate(zip(shares, pulls, strict=True)):
            log, location, offset = experts[k::2]
            is_free = xp.abs(log) < _LARGEST_LOG
            in_logs.append(xp.where(is_free, 2 * share * (location - mean) + pull * offset, 0))
            falls.append(xp.where(is_free, share, 0))
        return (*in_logs, *shares, *pulls), tuple(falls)


def combine(experts: Sequence[Array]) -> Moments:
    """The product of two Gaussian factors, as a group effect's prior and its data are.

    ``experts`` holds their two log root precisions a, two locations l and two offsets o. A factor
    is ``exp(-(e^a (x - l) - o)² / 2)``: l suits the centred form, and o the non-centred one.
    """
    xp, logs, locations, offsets = namespace(experts), experts[:2], experts[2:4], experts[4:]
    roots = [xp.exp(xp.clip(log, -_LARGEST_LOG, _LARGEST_LOG)) for log in logs]
    scale = 1 / xp.sqrt(roots[0] ** 2 + roots[1] ** 2)
    shares, pulls = [(root * scale) ** 2 for root in roots], [root * scale**2 for root in roots]
    first, second = (shares[k] * locations[k] + pulls[k] * offsets[k] for k in range(2))
    return Moments(first + second, scale, experts, shares, pulls)


class Conditional(ArrayLayer):
    """``x = loc + scale * (m + s w)`` for each child, and ``x = w`` for the other coordinates.

    Warm-up learns it. m and s come from six numbers that are linear in the standardised parents:
    a few hubs that all children share, and two parents of the child's own. A parent may be a
    child too, in an order without cycles.

    Attributes:
        is_child: which coordinates it moves, shape (d,).
        parents: which coordinates move some other, shape (d,).
    """

    loc: Array
    scale: Array
    is_child: Array
    hubs: Array  # (k,) indices
    hub_weights: Array  # (1 + k, 6, d): the intercepts, and then a row for each hub
    own: Array  # (2, d) indices
    own_weights: Array  # (3, 6, d): for the two own parents, and for the first one's square
    has_own: Any  # whether any of those is not zero
    depth: Any  # the longest line of ancestors

    def _experts(self, x: Array) -> tuple[list[Array], Array]:
        """The six numbers of each child, and its first own parent, standardised."""
        xp, standard = namespace(self, x), (x - self.loc) / self.scale
        flat = self.hub_weights.reshape(len(self.hub_weights), -1)
        experts = flat[0] + matmul(standard[..., self.hubs], flat[1:])
        experts = experts.reshape(*x.shape[:-1], 6, -1)

        def with_own() -> tuple[Array, Array]:
            first, second = (standard[..., parents] for parents in self.own)
            features = zip((first, second, first**2), self.own_weights, strict=True)
            return experts + sum(f[..., None, :] * weights for f, weights in features), first

        experts, first = cond(self.has_own, with_own, lambda: (experts, standard))
        return list(xp.moveaxis(experts, -2, 0)), first

    def _expand(self, w: Array) -> tuple[Array, Array, Any]:
        xp = namespace(self, w)

        def sweep(_: Any, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            """After n sweeps, each coordinate with under n generations of ancestors is right."""
            experts, first = self._experts(carry[0])
            mean, scale, *_ = moments = combine(experts)
            x = xp.where(self.is_child, self.loc + self.scale * (mean + scale * w), w)
            return x, (scale, *moments.slopes(), first)

        start = xp.where(self.is_child, self.loc, w), (w, (w,) * 6, (w,) * 2, w)
        x, (scale, slopes, shares, first) = repeat(xp.maximum(self.depth, 1), sweep, start)
        slope = xp.where(self.is_child, self.scale * scale, 1)
        return x, xp.log(slope).sum(axis=-1), (w, slope, slopes, shares, first)

    def _pull_back(self, saved: Any, score: Array) -> Array:
        xp, (w, slope, slopes, shares, first) = namespace(self, score), saved
        flat = self.hub_weights[1:].reshape(len(self.hubs), -1)

        def sweep(_: Any, total: Array) -> Array:
            """The score, with what each child passes up to its parents."""
            parts = [total * self.scale * each for each in slopes]
            for k, share in enumerate(shares):
                parts[k] = parts[k] - share * (total * slope * w + 1)
            experts = xp.where(self.is_child, xp.stack(parts, axis=-2), 0)
            to_hubs = matmul(experts.reshape(*score.shape[:-1], -1), flat.T)
            passed = add_at(xp.zeros_like(score), self.hubs, to_hubs)

            def with_own() -> Array:
                one, two, square = ((experts * each).sum(axis=-2) for each in self.own_weights)
                to_own = xp.concatenate([one + 2 * first * square, two], axis=-1)
                return add_at(passed, self.own.ravel(), to_own)

            return score + cond(self.has_own, with_own, lambda: passed) / self.scale

        return slope * repeat(xp.maximum(self.depth, 1), sweep, score)

    def _preimage(self, x: Array) -> Array:
        mean, scale, *_ = combine(self._experts(x)[0])
        w = ((x - self.loc) / self.scale - mean) / scale
        return namespace(self, x).where(self.is_child, w, x)

    def _check(self, dimension: int) -> None:
        validate.fits_dimension("the conditional layer", self.loc, dimension)

    @property
    def parents(self) -> Array:
        xp, used = namespace(self), (self.own_weights != 0).any(axis=1)
        indices = xp.concatenate([self.hubs, *self.own, self.own[0]])
        uses = xp.concatenate([(self.hub_weights[1:] != 0).any(axis=(1, 2)), *used])
        return add_at(xp.zeros_like(self.loc), indices, uses.astype(self.loc.dtype)) > 0

    def _describe(self, names: Sequence[str]) -> str:
        parents = [name for name, flag in zip(names, self.parents, strict=True) if flag]
        count = int(self.is_child.sum())
        if not parents:  # every weight on them was pruned
            return f"A conditional layer shifts and scales {count} of the parameters."
        others = "1 other parameter" if count == 1 else f"{count} other parameters"
        return f"A conditional layer lets {listed(parents)} set the centre and scale of {others}."
