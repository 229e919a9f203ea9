"""Choose which discrete unknowns are summed out, and which get a continuous stand-in."""

from typing import NamedTuple

import numpy as np

from stereojax.core.position import listed
from stereojax.interop.discrete.dependence import Changes, independent_groups
from stereojax.interop.discrete.unknowns import Unknowns

WINDOW = 3  # values next to a stand-in that are summed, which gives its density a gradient
_FEW_STATES = 64  # of a group, which are always summed
# Terms in one sum over more states, beyond which a stand-in is quicker: one with a gradient, and
# one without, which mixes badly. A million terms take some milliseconds.
_MOST_TERMS = {WINDOW: 2**15, 1: 2**20}
_MOST_COUPLED = 64  # entries whose stand-ins have no gradient


class Plan(NamedTuple):
    """All groups run through their states at once, so a sum costs as many as the largest has."""

    widths: np.ndarray  # for each entry, how many of its values are summed
    groups: np.ndarray  # of the entries, with -1 for a width of 1
    owners: np.ndarray  # the group of each term, or -1
    has_zeros: bool  # as in `Changes`

    @property
    def states(self) -> np.ndarray:
        """How many each group has."""
        is_summed = self.groups >= 0
        logs = np.bincount(self.groups[is_summed], np.log(self.widths[is_summed]))
        return np.round(np.exp(logs.clip(max=100)))

    def digits(self) -> np.ndarray:
        """(state, entry): which of its summed values each entry has."""
        strides, products = np.ones_like(self.widths), np.ones(len(self.states), int)
        for entry in np.flatnonzero(self.groups >= 0):
            strides[entry] = products[self.groups[entry]]
            products[self.groups[entry]] *= self.widths[entry]
        return np.arange(products.max(initial=1))[:, None] // strides % self.widths

    def allows(self, unknowns: Unknowns, changes: Changes) -> bool:
        """Whether its groups are independent, after all that has been seen."""
        groups, owners = independent_groups(unknowns, changes, self.widths > 1)
        return np.array_equal(groups, self.groups) and np.array_equal(owners, self.owners)


def make_plan(unknowns: Unknowns, changes: Changes, remedy: str) -> Plan:
    """Sum everything, and then narrow one variable of the largest group until that is cheap."""
    counts, sizes = unknowns.counts, np.bincount(unknowns.variable, unknowns.counts > 1)
    widths = np.where(counts > _MOST_TERMS[1], WINDOW, counts).astype(int)
    while True:  # each turn narrows a variable, which can happen only twice
        groups, owners = independent_groups(unknowns, changes, widths > 1)
        plan = Plan(widths, groups, owners, changes.has_zeros)
        if (most := plan.states.max(initial=1)) <= _FEW_STATES:
            return plan
        members = np.flatnonzero(groups == plan.states.argmax())
        narrower = np.where((widths > WINDOW) & unknowns.is_ordered, WINDOW, 1)
        entry = min(members, key=lambda i: (-narrower[i], sizes[unknowns.variable[i]], -widths[i]))
        number, width = unknowns.variable[entry], narrower[entry]
        if most * np.sum(owners >= 0) <= _MOST_TERMS[width] or width == len(members) == 1:
            return plan
        widths = np.where(unknowns.variable == number, np.minimum(widths, width), widths)
        if (is_coupled := (widths == 1) & (counts > 1)).sum() > _MOST_COUPLED:
            names = [unknowns.names[each] for each in np.unique(unknowns.variable[is_coupled])]
            raise ValueError(
                f"The discrete entries of {listed(names)} depend on one another, even given the "
                "continuous variables, so they have too many joint values to sum. At most "
                f"{_MOST_COUPLED} such entries can be sampled. {remedy}"
            )
