"""The groups that ArviZ needs to compare and check models, which are computed from the draws."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from stereojax.core.warn import warn_caller
from stereojax.inference.result import Result


class Groups(NamedTuple):
    needs: Collection[str] | None  # the variables that they are computed from; None for all
    compute: Callable[[str, Result, int], dict[str, Any]]  # (group, result, seed) -> its fields
    moved: Collection[str] = ()  # the variables that leave the draws for a group


def by_switch(wanted: Mapping[str, Any], observed: Collection[str], groups: Groups) -> Groups:
    """For a library that knows its observed variables."""
    for name, value in wanted.items():
        if value is not True:
            raise TypeError(f"{name} must be True or False, got {value!r}")
        if not observed:
            raise ValueError(f"{name}=True needs an observed variable, and the model has none")
    return groups


def with_groups(result: Result, groups: Groups, wanted: Collection[str], seed: int) -> Result:
    """A group that fails or is interrupted costs no draw."""
    for name in wanted:
        try:
            result = dataclasses.replace(result, **groups.compute(name, result, seed))
        except KeyboardInterrupt:
            warn_caller(f"Interrupted while computing {name}. The draws are complete.")
            break
        except Exception as error:
            warn_caller(f"The draws are complete, but {name} could not be computed: {error!r}")
    return result


def from_dataset(group: str, dataset: Any) -> dict[str, Any]:
    """The fields for a group that PyMC or Bambi made."""
    return {group: {name: values.to_numpy() for name, values in dataset.data_vars.items()}}
