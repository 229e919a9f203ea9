"""Notice a density that rises without bound as a scale shrinks to zero."""

from collections.abc import Iterator

import numpy as np

from stereojax.checks.finding import Finding, Kind
from stereojax.checks.subsample import Subsample

_STEPS = np.array([-2.0, 0, 2, 4, 6])  # in the log of a scale
_LEAST_RISE = 0.5  # nats a step; each tied observation beyond the first gives 2
_MOST_PROBED = 16  # coordinates


def spikes(seen: Subsample) -> Iterator[Finding]:
    """At the highest draw, among the coordinates that could be a tiny scale or the log of one."""
    top, limits = seen.x[seen.logdensity.argmax()], np.finfo(seen.x.dtype)
    is_log = top < 0
    logs = np.where(is_log, top, np.log(top))
    for column in np.argsort(np.where(top == 0, np.inf, logs))[:_MOST_PROBED]:
        if not -np.inf < logs[column] < 0.8 * np.log(limits.eps):
            return
        points = np.repeat(top[None], len(_STEPS), axis=0)
        points[:, column] = top[column] + _STEPS if is_log[column] else top[column] * np.exp(_STEPS)
        rises = -np.diff(seen.target(points)[0] + (0 if is_log[column] else _STEPS))
        # The scale, or its square, may have run out of numbers.
        is_at_limit = np.isclose(logs[column] / np.log(limits.tiny), [0.5, 1], 0.05).any()
        steady = rises[2:] if is_at_limit else rises
        if steady.min() > _LEAST_RISE and np.ptp(steady) < 0.05 * steady.min():
            yield Finding(
                Kind.IMPROPER,
                f"The density has a spike: it rises without bound as {seen.problem.names[column]} "
                "shrinks, so the posterior is improper. A mixture's component does that when it "
                "collapses onto tied data. Keep that scale from zero with a bound or a log-normal "
                "prior, or model the rounding of the data.",
            )
            return
