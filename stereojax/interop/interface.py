"""What an interface to a modelling language makes of a model."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from stereojax.inference.described import Described
from stereojax.interop.groups import Groups

Values = dict[str, Any]


class Interface(NamedTuple):
    """A model as its library reads it. A parameter has a name, and a leaf of the position."""

    library: str  # the module whose ``interface_again`` makes it once more, for a stored result
    leaves: dict[str, str]  # by name
    start: Values  # one position
    describe: Callable[[Collection[str]], Described]  # with these parameters left untransformed
    unconstrain: Callable[[Values], Values]  # all parameters -> a position; NaN outside a support
    has_interval: Callable[[str], bool]  # whether each entry's support is an interval that is fixed
    angles: Collection[str] = ()
    is_model: bool = True  # with priors, and not a plain density
    settings: Mapping[str, Any] = {}  # for ``interface_again``
    groups: Callable[[Values], Groups] | None = None  # for the arguments that ask for some
