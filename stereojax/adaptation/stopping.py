"""Decide when warm-up has learned enough."""

from typing import Any

from stereojax._staging import namespace
from stereojax.adaptation import last_resort
from stereojax.adaptation.exploring import MOST_DIFFERENCED
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress
from stereojax.fitting.fit import Window

_PERFECT = 0.005  # a roughness at which 95 % of uniform tries succeed
_GOOD = 0.25  # one at which the chains mix so well that a window's verdict can be believed
# Draws behind a fit, for it to have seen the outer 1 % that a window cannot judge. Where the
# density is dear, a little noise in the fit costs less than the next windows would.
_ENOUGH, _ENOUGH_IF_DEAR, _DEAR = 800, 200, 20.0
_IDLE, _IMPROVING = 0.02, 0.25  # gains, in nats a draw


def judged(
    problem: Problem, index: Any, is_arriving: Any, num_draws: Any, at: Progress, window: Window
) -> Progress:
    """``at``, marked as learned if another window would be a waste."""
    xp, fit, plan = namespace(at.chains), at.fit, problem.plan
    num_idle = xp.where(fit.gain < _IDLE, at.num_idle + 1, 0)
    enough = _ENOUGH_IF_DEAR if problem.workload > _DEAR else _ENOUGH
    enough = enough if problem.score_cost <= 1 else MOST_DIFFERENCED // 2
    is_good = (fit.roughness < _PERFECT) & (index >= 1) & (fit.num_draws >= enough)
    is_good |= (fit.roughness < _GOOD) & (num_idle >= 2) & (num_draws >= enough)
    is_improving = fit.gain > _IMPROVING * xp.sqrt(1 + fit.roughness)
    is_due = (index + 1 >= plan.num_usual_windows) & ~is_improving
    at = at._replace(num_idle=num_idle)
    is_late = ~window.is_early | ((2 * (index + 1) >= plan.num_usual_windows) & ~is_improving)
    is_stalled, is_done = last_resort.review(
        plan.family, at, is_late & window.training.has_scores, is_good | is_due
    )
    return at._replace(
        is_stalled=is_stalled, is_learned=plan.may_stop_early & ~is_arriving & is_done
    )
