"""When warm-up turns to the flow, which is dear to train, and when it has trained it enough."""

from typing import Any

from stereojax._staging import namespace
from stereojax.adaptation.progress import Progress
from stereojax.fitting.family import Family
from stereojax.fitting.fit import Fit
from stereojax.fitting.flips import MISSED
from stereojax.fitting.judge import FLAT

_ROUGH = 0.1  # a roughness at which the slice sampler loses a third of its ESS to long stays
_FEW = 16  # dimensions, whose tails a window's draws cover


def is_in_store(family: Family, fit: Fit) -> Any:
    """Whether the flow is in use, or may yet be.

    A heavy tail rules it out. It would freeze the layers that are still finding that tail.
    """
    if (name := family.last_resort) is None:
        return False
    has_chance = (fit.num_losses[name] == 0) | (fit.roughness > MISSED)
    return fit.choices[name] | (has_chance & ~fit.is_heavy)


def may_spare_hmc(family: Family, fit: Fit) -> Any:
    """Whether the flow may flatten the sphere so well that slice steps will do to the end."""
    return is_in_store(family, fit) & ((len(fit.horizon) <= _FEW) | (fit.roughness < MISSED))


def step_margin(family: Family, fit: Fit) -> Any:
    """A factor on HMC's tuned step. A flow that is still rough is far sharper past its draws."""
    is_on = family.last_resort is not None and fit.choices[family.last_resort]
    return namespace(fit).where(is_on & (fit.roughness > MISSED), 0.5, 1).astype(fit.gain.dtype)


def review(family: Family, at: Progress, may_begin: Any, is_done: Any) -> tuple[Any, Any]:
    """Whether the next window trains the flow; and ``is_done``, as the flow would have it."""
    if (name := family.last_resort) is None:
        return at.is_stalled, is_done
    xp, fit, is_on = namespace(at), at.fit, at.fit.choices[name]
    # The flow knows the tails only from draws, while a cheap layer that fits is exact there.
    has_layers = xp.asarray([fit.choices[each.name] for each in family.learners]).any()
    is_explained = has_layers & (len(at.scales) > _FEW)
    is_rough = fit.roughness > xp.where(is_explained, MISSED, _ROUGH)
    # After it has lost, the other layers get a window.
    begins = ~is_on & ~at.is_stalled & may_begin & is_rough & is_in_store(family, fit)
    is_untried = begins & (fit.num_losses[name] == 0)
    is_trained = is_done & ((fit.roughness < MISSED) | (at.num_idle >= 2))
    is_trained |= (fit.roughness < FLAT) & (fit.gain < FLAT)
    return is_on | begins, xp.where(is_on, is_trained, is_done & ~is_untried & ~at.is_stalled)
