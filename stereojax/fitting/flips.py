"""A refit tries a few candidates, each with one choice flipped. Which, and when does each win?"""

from typing import Any, NamedTuple

from stereojax._staging import namespace
from stereojax.fitting import judge
from stereojax.fitting.family import Family
from stereojax.fitting.fit import Fit, Window

_PATIENCE = 3  # losses of a flip, after which it waits for a review
# Layers that leave this roughness have missed the target's shape, and would only bend it for the
# last resort. So that is also tried alone.
MISSED, _ALONE = 1.0, "alone"


def candidates(family: Family, window: Window, previous: Fit, is_trained: bool) -> dict[Any, Any]:
    """The flips in their order, and whether to try each. ``None`` changes no choice."""
    xp, chosen, is_stalled = namespace(window), previous.choices, window.is_stalled
    # Early draws have not spread out, which would flatter a fit without scores.
    # On a very rough fit the curvature, which only scores show, matters more than the likelihood.
    is_fair = ~window.is_early & (previous.roughness < judge.VERY_ROUGH)
    may_flip_scores = window.has_walls | is_fair | ~chosen["scores"]
    may_flip = {
        None: True,
        "training": xp.logical_not(is_stalled) & is_trained,
        **{each.name: is_stalled == each.is_last_resort for each in reversed(family.learners)},
        _ALONE: False,
        "correlations": family.scale == "auto",
        "scores": window.training.has_scores & may_flip_scores,
    }
    for name, count in previous.num_losses.items():
        may_flip[name] &= window.is_review | (count < _PATIENCE) | (name == "training")
    if (last := family.last_resort) is not None:
        has_others = xp.asarray([chosen[each.name] for each in family.learners]).any()
        may_flip[_ALONE] = is_stalled & ~chosen[last] & has_others & (previous.roughness > MISSED)
    return may_flip


class Flip(NamedTuple):
    """One of the `candidates`, which under a trace is not known until run time."""

    family: Family
    is_of: dict[Any, Any]  # one flag is set

    def of(self, choices: dict[str, Any]) -> dict[str, Any]:
        flipped = {name: flag ^ self.is_of[name] for name, flag in choices.items()}
        where = namespace(flipped).where
        return flipped | {
            each.name: where(self.is_of[_ALONE], each.is_last_resort, flipped[each.name])
            for each in self.family.learners
        }

    def adds(self, choices: dict[str, Any]) -> Any:
        """Whether the flipped choice is among these."""
        flags = [flag & self.is_of[name] for name, flag in choices.items()]
        return namespace(flags).asarray(flags).any()

    def pays(
        self, is_added: Any, new: judge.Marks, best: judge.Marks, old: judge.Marks, window: Window
    ) -> Any:
        """``best`` leads the candidates so far, and ``old`` is the last window's fit."""
        xp, is_of = namespace(new, best), self.is_of
        pays = judge.layer_pays(new, best, is_added & ~is_of["training"])
        is_cheap = [is_of[each.name] for each in self.family.learners if not each.is_last_resort]
        is_worth_its_time = xp.where(
            is_added, pays & judge.smooths(new, best), pays | ~judge.smooths(best, new)
        )
        is_settled = xp.asarray(is_cheap, bool).any() & xp.logical_not(window.is_early)
        # A flow's training must go on, though the old one knew the held-out chains better.
        is_due = judge.renewal_pays(new, best) | (window.is_stalled & (best.roughness > MISSED))
        rules = (
            (is_of[None], is_due),
            (is_of["scores"], judge.scores_pay(new, best, is_added, window.has_walls)),
            (is_of[_ALONE], judge.keeps_up(new, best, old)),
            (is_settled, is_worth_its_time),
        )
        for applies, verdict in rules:
            pays = xp.where(applies, verdict, pays)
        return pays
