"""The warning that a result should not be trusted."""

from collections.abc import Sequence

from stereojax.core.warn import warn_caller


class SamplingWarning(UserWarning):
    """The draws should not be trusted. The message says why, and what to try."""


def warn(subject: str, problems: Sequence[str]) -> None:
    """Raise one warning for any problems."""
    if problems:
        text = "".join(f"\n- {problem}" for problem in problems)
        warn_caller(f"{subject} should not be trusted:{text}", SamplingWarning)
