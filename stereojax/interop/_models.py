"""What the bridges to modelling languages share."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from stereojax.inference.result import Result
from stereojax.inference.sample import Described, sample_quietly
from stereojax.inference.trust import warn


def refuse_discrete(names: Sequence[str], remedy: str) -> None:
    if names:
        raise ValueError(
            f"model has discrete latent variables ({', '.join(names)}), and stereojax samples "
            f"continuous ones only. Sum them out: {remedy}"
        )


def sample_model(
    key: Array, model: Described, constrain: Callable[[Any], Any], options: dict[str, Any]
) -> Result:
    """`sample`, storing constrained values; a user's ``keep`` sees those."""
    if (keep := options.get("keep")) is not None:  # the model's dims need not fit what is kept
        model = model._replace(fields=model.fields | {"dims": None, "coords": None})
    stored = constrain if keep is None else lambda x: keep(constrain(x))
    result = sample_quietly(key, model, **options | {"keep": stored})
    warn("These draws", result.warnings, depth=2)
    return result
