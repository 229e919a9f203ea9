"""Judge a projection on draws that were held out of its fit."""

from typing import Any, NamedTuple

import jax
from jax import Array

from stereojax._staging import namespace
from stereojax.fitting.cloud import Cloud
from stereojax.geometry.projection import Projection

FLAT = 0.04  # a roughness that leaves a further layer nothing to gain
_RENT = 0.04  # nats a draw that a layer must save to be added: more than the judge's own noise
_TIE = 0.01  # a layer that saves less than this is dropped, because it slows every step
_SCORES_MISLEAD = 0.1  # nats a draw by which a fit without scores must win
VERY_ROUGH = 500.0  # at which a few nats make no difference to a kernel
_LARGEST_LOSS = 50.0  # nats, so that one stray draw cannot outvote the rest


class Marks(NamedTuple):
    """How a projection does on the held-out draws."""

    on_sphere: Array  # each draw's log density there; +inf where the fit is broken
    roughness: Array  # its variance, with stray draws reined in
    is_sound: Any


def mark(projection: Projection, held_out: Cloud) -> Marks:
    xp = namespace(projection, held_out)
    image = projection._image(projection._preimage(held_out.draws))
    on_sphere = held_out.logdensity + image.log_jacobian
    on_sphere = xp.where(xp.isfinite(on_sphere), on_sphere, xp.inf)
    deviation = xp.minimum(xp.abs(on_sphere - xp.median(on_sphere)), 1e15)
    deviation = xp.where(xp.isnan(deviation), 1e15, deviation)
    roughness = xp.mean(xp.minimum(deviation, 10 * xp.median(deviation) + 1) ** 2)
    has_nan = xp.asarray([xp.any(xp.isnan(leaf)) for leaf in jax.tree.leaves(projection)])
    return Marks(on_sphere, roughness, ~has_nan.any() & (xp.mean(xp.isfinite(on_sphere)) > 0.9))


def loss(new: Marks, old: Marks) -> Array:
    """How much less likely the new projection makes a draw, in nats."""
    xp = namespace(new, old)
    return xp.mean(xp.clip(new.on_sphere - old.on_sphere, -_LARGEST_LOSS, _LARGEST_LOSS))


def cost(new: Marks, old: Marks) -> Array:
    """The loss, with the rise in roughness: that has little noise near a good fit."""
    xp = namespace(new, old)
    return loss(new, old) + xp.log1p(new.roughness) - xp.log1p(old.roughness)


def renewal_pays(new: Marks, old: Marks) -> Array:
    """Whether to replace a fit by one of the same kind. More draws win unless they clearly lose."""
    is_flat = (old.roughness < FLAT) & (old.roughness < new.roughness)
    return ~(old.is_sound & (is_flat | (cost(new, old) > _RENT * (1 + old.roughness))))


def keeps_up(new: Marks, best: Marks, old: Marks) -> Array:
    """Whether a simpler fit trails the best by no more than the noise in replacing ``old``."""
    return cost(new, best) < _RENT * (1 + old.roughness)


def layer_pays(new: Marks, old: Marks, is_added: Any) -> Array:
    """Whether adding a layer, or dropping it, is the better choice."""
    return cost(new, old) < namespace(new, is_added).where(is_added, -_RENT, _TIE)


def smooths(new: Marks, old: Marks) -> Array:
    """Whether a layer does enough for a very rough fit to repay what it adds to each step."""
    return (new.roughness < VERY_ROUGH) | (new.roughness < 0.8 * old.roughness)


def scores_pay(new: Marks, old: Marks, is_added: Any, has_walls: Any) -> Array:
    """The same for the use of scores. Roughness is blind to the sphere wasted beyond a wall."""
    xp = namespace(new, is_added)
    is_likelier = loss(new, old) < xp.where(is_added, 0, -_SCORES_MISLEAD)
    is_flatter = new.roughness < old.roughness
    return xp.where(
        has_walls,
        is_likelier,
        xp.where(is_added, is_likelier | is_flatter, is_likelier & is_flatter),
    )
