"""The field layer: a latent field's Gaussian, whose sparse Cholesky factor follows its hubs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from stereojax.core import validate
from stereojax.core.position import listed
from stereojax.core.staging import namespace, put
from stereojax.geometry.constraint import Constraint
from stereojax.geometry.layer import ArrayLayer, preimage_of
from stereojax.geometry.links import Coefficients, Links, add_rows
from stereojax.geometry.scale import matmul
from stereojax.geometry.skews import Skews
from stereojax.geometry.triangular import Triangular
from stereojax.geometry.truncation import Truncation

_LARGEST_LOG = 40.0  # of a scale, whose square float32 must hold


def features(inputs: Array, hidden: Array) -> tuple[Array, Array]:
    """The inputs and their units, side by side; and each unit's slopes in its two sums.

    A unit is one linear function of the inputs times the logistic function of another, as an
    expert's location is weighed by its share of the precision.
    """
    xp = namespace(inputs, hidden)
    gates, values = xp.split(matmul(inputs, hidden), 2, axis=-1)
    shares = (1 + xp.tanh(gates / 2)) / 2
    units = shares * values
    slopes = xp.concatenate([units * (1 - shares), shares], axis=-1)
    return xp.concatenate([inputs, units], axis=-1), slopes


class _Moments(NamedTuple):
    log_scale: Array
    scale: Array
    mean: Array
    features: Any  # of each network
    slopes: Any  # of each network's units


def _columns(array: Array) -> Array:
    """A copy with the coordinates first, as `Links` wants them."""
    return (array if array.ndim == 1 else array.reshape(-1, array.shape[-1])).T.copy()


class Field(ArrayLayer):
    """``x = centre + v``, where ``v[i] = a + s (m + w[i]) + Σ (b + s c) v[j]`` over i's parents j.

    Warm-up learns it, for a time series, a spatial effect, a spline or crossed effects. a and b are
    constants, which are all that is left as s vanishes. log s, m and c are networks of a few hubs,
    with one layer of gated units that all coordinates share. The hubs themselves pass through a
    triangular map. Where a likelihood is flat on one side, w[i] is skewed first.

    Attributes:
        hubs: their indices.
    """

    hubs: Array  # (k,)
    hub_scales: Array  # (k,) the reciprocals of their spreads
    hub_map: Triangular
    centre: Array
    links: Links
    hidden: tuple[Array, Array]  # (1 + k, 2 units): for log s, and for m and c
    scale_weights: Array  # (features, d)
    mean_weights: Array
    link_weights: Array  # (chunk, link, features)
    mean_anchors: Array  # a
    link_anchors: Array  # b, (chunk, link)
    constraint: Constraint | None  # it acts on v, with the features of log s
    truncations: tuple[Truncation, ...] = ()  # they act last, on a field that has bounds
    skews: Skews | None = None  # they act first, on w, with the features of log s

    def _beside(self, array: Array) -> Self:
        """With arrays that a traced chunk's number can index, if ``array`` is traced."""
        return jax.tree.map(namespace(self, array).asarray, self)

    def _moments(self, hubs: Array) -> _Moments:
        """From the hubs' offsets from the centre."""
        xp = namespace(self, hubs)
        inputs = xp.concatenate([xp.ones_like(hubs[..., :1]), hubs * self.hub_scales], axis=-1)
        found, slopes = zip(*(features(inputs, each) for each in self.hidden), strict=True)
        log_scale = xp.clip(matmul(found[0], self.scale_weights), -_LARGEST_LOG, _LARGEST_LOG)
        mean = matmul(found[1], self.mean_weights)
        return _Moments(log_scale, xp.exp(log_scale), mean, found, slopes)

    def _link(self, chunk: Any, scales: Array, found: Array) -> tuple[Array, Array]:
        """A chunk's coefficients, and the part s c of them."""
        moving = scales[self.links.children[chunk]] * matmul(self.link_weights[chunk], found)
        return (self.link_anchors[chunk] + moving.T).T, moving

    def _coefficients(self, given: _Moments) -> Coefficients:
        scales, found = _columns(given.scale), _columns(given.features[1])
        return lambda chunk: self._link(chunk, scales, found)[0]

    def _with_hubs(self, w: Array, hubs: Array) -> Array:
        return put(w.T, self.hubs, hubs.T).T

    def _expand(self, w: Array) -> tuple[Array, Array, Any]:
        self = self._beside(w)
        hubs, log_jacobian, shaping = self.hub_map.expand(w[..., self.hubs])
        given = self._moments(hubs)
        skewing = None
        if self.skews is not None:
            w, log_slopes, skewing = self.skews.expand(given.features[0], w)
            log_jacobian = log_jacobian + log_slopes
        own = given.scale * (given.mean + self._with_hubs(w, hubs))
        v = self.links.solve(self._coefficients(given), _columns(self.mean_anchors + own))
        log_jacobian, offsets, parts = (
            log_jacobian + given.log_scale.sum(axis=-1),
            v.T.reshape(w.shape),
            None,
        )
        if self.constraint is not None:
            offsets, log_factor, parts = self.constraint.shrink(given.features[0], offsets)
            log_jacobian += log_factor
        x, linked = self.centre + offsets, list[Any]()
        for truncation in self.truncations:
            # Warm-up must see a wall, and not a slope that HMC could climb with short steps.
            log_jacobian = namespace(x).where(truncation.is_beyond(x), -math.inf, log_jacobian)
            x, log_slope, saved = truncation._expand(x)
            log_jacobian, linked = log_jacobian + log_slope, [*linked, saved]
        return x, log_jacobian, (given, own, v, shaping, skewing, parts, linked)

    def _pull_back(self, saved: Any, score: Array) -> Array:
        self = self._beside(score)
        xp, links = namespace(self, score), self.links
        given, own, v, shaping, skewing, parts, linked = saved
        scales, found = _columns(given.scale), _columns(given.features[1])

        to_shared: Any = 0
        for truncation, slopes in zip(self.truncations, linked, strict=True):  # in any order
            score = truncation._pull_back(slopes, score)
        if self.constraint is not None:
            score, to_shared = self.constraint.pull_back(parts, score)

        def pass_back(chunk: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """The score with what children pass up; all that s multiplies; and the features'."""
            total, scaled, to_features = carry
            children, parents = links.children[chunk], links.parents[chunk]
            (whole, moving), passed, inputs = (
                self._link(chunk, scales, found),
                total[children],
                v[parents],
            )
            to_weights = passed * scales[children] * inputs
            return (
                add_rows(total, parents, whole * passed),
                add_rows(scaled, children, moving * inputs),
                to_features + matmul(to_weights.T, self.link_weights[chunk]),
            )

        start = _columns(score), _columns(own), xp.zeros_like(found.T)
        total, scaled, to_features = links.each_chunk(pass_back, start, reverse=True)
        total, scaled, to_features = (
            each.reshape(*score.shape[:-1], -1) for each in (total.T, scaled.T, to_features)
        )
        to_w = total * given.scale
        to_logs = xp.where(xp.abs(given.log_scale) < _LARGEST_LOG, total * scaled + 1, 0)
        to_means = matmul(to_w, self.mean_weights.T) + to_features
        if self.skews is not None:
            to_w, from_skews = self.skews.pull_back(skewing, to_w)
            to_shared = to_shared + from_skews
        backs = matmul(to_logs, self.scale_weights.T) + to_shared, to_means
        count = 1 + len(self.hubs)
        to_inputs: Any = sum(
            back[..., :count] + matmul(xp.tile(back[..., count:], 2) * slopes, hidden.T)
            for back, slopes, hidden in zip(backs, given.slopes, self.hidden, strict=True)
        )
        to_hubs = score[..., self.hubs] + to_inputs[..., 1:] * self.hub_scales
        return self._with_hubs(to_w, self.hub_map.pull_back(shaping, to_hubs))

    def _preimage(self, x: Array) -> Array:
        self, v = self._beside(x), preimage_of(self.truncations, x) - self.centre
        given = self._moments(hubs := v[..., self.hubs])
        v = v if self.constraint is None else self.constraint.expand(given.features[0], v)
        inherited = self.links.inherited(self._coefficients(given), _columns(v)).T.reshape(v.shape)
        w = (v - self.mean_anchors - inherited) / given.scale - given.mean
        w = w if self.skews is None else self.skews.preimage(given.features[0], w)
        return self._with_hubs(w, self.hub_map.preimage(hubs))

    def _check(self, dimension: int) -> None:
        validate.fits_dimension("the field layer", self.centre, dimension)

    def _describe(self, names: Sequence[str]) -> str:
        hubs = [names[hub] for hub in sorted(self.hubs.tolist())]
        return (
            f"A field layer lets {listed(hubs)} set the centre, scales and correlations of "
            f"{len(names) - len(hubs)} other parameters."
        )
