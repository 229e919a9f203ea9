"""What the bridges to modelling languages share."""

from collections.abc import Callable, Sequence
from typing import Any


def refuse_discrete(names: Sequence[str], remedy: str) -> None:
    if names:
        raise ValueError(
            f"model has discrete latent variables ({', '.join(names)}), and stereojax samples "
            f"continuous ones only. Sum them out: {remedy}"
        )


def then_keep(constrain: Callable[[Any], Any], options: dict[str, Any]) -> dict[str, Any]:
    """`sample`'s options, storing constrained values; a user's ``keep`` sees those."""
    keep = options.get("keep")
    return options | {"keep": constrain if keep is None else lambda x: keep(constrain(x))}
