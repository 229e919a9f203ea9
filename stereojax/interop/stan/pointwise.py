"""Hand a Stan program's own log likelihood and predictive draws to ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stereojax.inference.result import Result
from stereojax.interop.groups import Groups
from stereojax.interop.stan.names import Places

_USUAL = {"log_likelihood": "log_lik", "posterior_predictive": "y_rep"}


def groups(variables: Places, data: Mapping[str, np.ndarray], wanted: Mapping[str, Any]) -> Groups:
    """ArviZ matches the groups by name, so each quantity takes that of the data that it is for."""
    given = {group: _quantities(group, value, variables, data) for group, value in wanted.items()}
    predicted = {
        name or _predicted(quantity, variables[quantity].shape, data): quantity
        for name, quantity in given.get("posterior_predictive", ())
    }
    only = next(iter(predicted)) if len(predicted) == 1 else None
    pairs = given.get("log_likelihood", [])
    likelihoods = {name or (len(pairs) == 1 and only) or each: each for name, each in pairs}
    sources = {"log_likelihood": likelihoods, "posterior_predictive": predicted}
    observed = {name: data[name] for name in (*predicted, *likelihoods) if name in data}

    def compute(group: str, result: Result, seed: int) -> dict[str, Any]:
        values = {name: result.draws[quantity] for name, quantity in sources[group].items()}
        return {group: values, "observed_data": observed or None}

    quantities = [*likelihoods.values(), *predicted.values()]
    return Groups(quantities, compute, quantities)


def _quantities(
    group: str, value: Any, variables: Places, data: Mapping[str, Any]
) -> list[tuple[str | None, str]]:
    """Pairs of the data's name, if it was given, and a quantity."""
    if value is True:
        ending = "_rep" if group == "posterior_predictive" else None
        value = [name for name in variables if ending and name.endswith(ending)] or _USUAL[group]
    value = [value] if isinstance(value, str) else value
    if not isinstance(value, Mapping | list | tuple):
        raise TypeError(f"{group} must be True, names, or a dict of names; got {value!r}")
    pairs: Any = list(value.items()) if isinstance(value, Mapping) else [(None, x) for x in value]
    for name, quantity in pairs:
        if quantity not in variables:
            raise ValueError(
                f"{group} needs a generated quantity, and the program reports none called "
                f"{quantity!r}. Compute it there, and pass {group}='its name'."
            )
        if data and name is not None and name not in data:
            raise ValueError(f"{group} names the data {name!r}, which were not given")
    return pairs


def _predicted(quantity: str, shape: tuple[int, ...], data: Mapping[str, np.ndarray]) -> str:
    """The data of its shape whose name it extends, as ``y_rep`` does, or else the only such."""
    alike = [name for name, values in data.items() if values.shape == shape]
    if stems := [name for name in alike if quantity.startswith(name)]:
        return max(stems, key=len)
    if data and len(alike) != 1:
        raise ValueError(
            f"It is not clear which data {quantity} predicts. Say so, as in "
            f"posterior_predictive={{'y': {quantity!r}}}."
        )
    return alike[0] if alike else quantity
