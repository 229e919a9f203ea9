"""The field layer: a latent field's centre and scale follow its hubs, in a fixed basis."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from stereojax import _checks
from stereojax._position import listed
from stereojax._staging import add_at, namespace
from stereojax.geometry.layer import ArrayLayer
from stereojax.geometry.marginal import Marginal
from stereojax.geometry.scale import matmul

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


class Field(ArrayLayer):
    """``x = centre + (s * (m + w)) @ basis``, where m and log s are functions of a few hubs.

    Warm-up learns it, for a time series, a spatial effect, a spline or crossed effects. Each
    function is a network with one layer of gated units, which all coordinates share. The hubs
    themselves only pass through a `Marginal`.

    Attributes:
        is_hub: shape (d,).
    """

    is_hub: Array
    centre: Array
    basis: Array  # (d, d), the identity in the hubs
    inverse_basis: Array
    log_determinant: Array
    hubs: Array  # (k,) indices
    hub_scales: Array  # (k,) the reciprocals of their spreads; zero in an empty place
    marginal: Marginal  # of k coordinates
    hidden: Array  # (2, 1 + k, units), for log s and for m
    output: Array  # (2, 1 + k + units, d)

    def _moments(self, hubs: Array) -> tuple[Array, Array, Any]:
        """log s, m and the units' slopes, from the hubs' offsets from the centre."""
        xp = namespace(self, hubs)
        inputs = xp.concatenate([xp.ones_like(hubs[..., :1]), hubs * self.hub_scales], axis=-1)
        found, slopes = zip(*(features(inputs, each) for each in self.hidden), strict=True)
        log_scale, mean = map(matmul, found, self.output)
        return xp.clip(log_scale, -_LARGEST_LOG, _LARGEST_LOG), mean, slopes

    def _with_hubs(self, w: Array, hubs: Array) -> Array:
        xp = namespace(self, w)
        return add_at(
            xp.where(self.is_hub, 0, w), self.hubs, xp.where(self.hub_scales > 0, hubs, 0)
        )

    def _expand(self, w: Array) -> tuple[Array, Array, Any]:
        hubs, log_jacobian, shaping = self.marginal._expand(w[..., self.hubs])
        log_scale, mean, slopes = self._moments(hubs)
        scale = namespace(self, w).exp(log_scale)
        in_basis = scale * (mean + self._with_hubs(w, hubs))
        log_jacobian += log_scale.sum(axis=-1) + self.log_determinant
        x = self.centre + matmul(in_basis, self.basis)
        return x, log_jacobian, (in_basis, log_scale, scale, slopes, shaping)

    def _pull_back(self, saved: Any, score: Array) -> Array:
        xp, (in_basis, log_scale, scale, slopes, shaping) = namespace(self, score), saved
        score, count = matmul(score, self.basis.T), 1 + len(self.hubs)
        outputs = xp.where(xp.abs(log_scale) < _LARGEST_LOG, score * in_basis + 1, 0), score * scale
        to_inputs: Any = 0
        for index, each in enumerate(outputs):
            back = matmul(each, self.output[index].T)
            to_inputs += back[..., :count]
            to_inputs += matmul(xp.tile(back[..., count:], 2) * slopes[index], self.hidden[index].T)
        to_hubs = score[..., self.hubs] + to_inputs[..., 1:] * self.hub_scales
        return self._with_hubs(score * scale, self.marginal._pull_back(shaping, to_hubs))

    def _preimage(self, x: Array) -> Array:
        offset = x - self.centre
        log_scale, mean, _ = self._moments(hubs := offset[..., self.hubs])
        w = matmul(offset, self.inverse_basis) * namespace(self, x).exp(-log_scale) - mean
        return self._with_hubs(w, self.marginal._preimage(hubs))

    def _check(self, dimension: int) -> None:
        _checks.fits_dimension("the field layer", self.centre, dimension)

    def _describe(self, names: Sequence[str]) -> str:
        hubs = [name for name, is_hub in zip(names, self.is_hub, strict=True) if is_hub]
        return (
            f"A field layer lets {listed(hubs)} set the centre, scales and correlations of "
            f"{len(names) - len(hubs)} other parameters."
        )
