"""What a refit is given, and what it makes."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stereojax._staging import is_traced, namespace
from stereojax.fitting import tails
from stereojax.fitting.cloud import Cloud
from stereojax.fitting.family import Family
from stereojax.geometry.projection import Projection


class Window(NamedTuple):
    """A window's draws, split by chain, and what is known about them."""

    training: Cloud
    held_out: Cloud
    has_walls: Any  # scores mislead at a hard wall
    is_early: Any
    is_review: Any = True  # whether to try again the flips that have kept losing
    has_time: Any = True  # whether to fit the learned layers, and not only reuse them
    is_stalled: Any = False  # whether the cheap layers have done what they can


class Fit(NamedTuple):
    """A projection, and how it was made."""

    projection: Projection
    choices: dict[str, Any]  # whether each learner, "correlations" and "scores" went into it
    num_losses: dict[str, Any]  # how often in a row flipping each choice has not paid
    is_enlisted: dict[str, Any]  # whether each learner's layer is in the compiled programs
    tail: tails.Tail  # inside every layer but the radial one
    is_heavy: Any  # whether any probe so far, inside the layers or outside, met a power tail
    horizon: Array  # (d,) how far from the centre a light tail has nothing left; else inf
    num_draws: Array  # behind it; inf if it comes from the curvature, which has no noise
    roughness: Array  # on held-out draws; NaN before any fit
    gain: Array  # over the fit before it, by the judge's cost


def first_fit(family: Family, like: Array) -> Fit:
    xp, nan = namespace(like), namespace(like).asarray(np.nan, like.dtype)
    choices = {learner.name: False for learner in family.learners}
    choices |= {
        "correlations": family.scale in ("dense", "low_rank"),
        "scores": True,
        "training": False,
    }
    enlisted = {learner.name: xp.asarray(learner.is_wanted is None) for learner in family.learners}
    choices = {name: xp.asarray(flag) for name, flag in choices.items()}
    losses = {name: xp.zeros((), int) for name in choices}
    return Fit(
        family.plain(like),
        choices,
        losses,
        enlisted,
        tails.unknown(like),
        xp.asarray(False),
        xp.full_like(like, np.inf),
        xp.zeros_like(nan),
        nan,
        nan,
    )


def for_programs(family: Family, fit: Fit) -> Projection:
    """The fit's projection, less the costly layers that have never been wanted."""
    if is_traced(fit):
        return fit.projection
    wanted = [fit.is_enlisted[learner.name] for learner in family.learners] + [True] * len(
        family.own
    )
    layers = [layer for layer, flag in zip(fit.projection.layers, wanted, strict=True) if flag]
    return fit.projection.replace(layers=tuple(layers))
