"""Choose variables by name, as ``var_names`` does in PyMC and ArviZ."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from stereojax.core.position import listed

VarNames = str | Sequence[str] | None


def chosen(known: Collection[str], var_names: VarNames) -> list[str]:
    """In the order given. A name after ``~`` is left out, of the others or else of all."""
    if var_names is None:
        return list(known)
    given = [var_names] if isinstance(var_names, str) else var_names
    if not isinstance(given, Collection) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"var_names must be a name or a list of names, got {var_names!r}")
    left_out = [name[1:] for name in given if name.startswith("~") and name not in known]
    wanted = [name for name in given if name[1:] not in left_out or name in known]
    for name in (*wanted, *left_out):
        if name not in known:
            raise ValueError(
                f"var_names has {name!r}, but the variables are {listed([*map(str, known)], 30)}"
            )
    names = dict.fromkeys(known if left_out and not wanted else wanted)
    if not (kept := [name for name in names if name not in left_out]):
        raise ValueError("var_names must leave at least one variable")
    return kept


def only(var_names: VarNames, values: Any) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise TypeError("var_names needs a position that is a dict; for any other, use keep")
    return {name: values[name] for name in chosen(values, var_names)}
