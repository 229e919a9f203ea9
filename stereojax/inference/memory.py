"""Refuse a request whose draws cannot fit in the host's memory."""

from typing import Any

import jax

from stereojax.engine.host_memory import SHARE, check_room, host_memory

_INFO_BYTES = 32  # a draw's log density and info


def _bytes(one_draw: Any) -> int:
    leaves = jax.tree.leaves(one_draw)
    copies = 1 if len(leaves) == 1 else 2  # the checks join several leaves into one array
    return copies * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) + _INFO_BYTES


def most_to_grow_to(one_draw: Any, num_chains: int) -> float:
    """The draws a chain for which there is room beside the arrays that they replace."""
    return SHARE * host_memory() / 2 / (_bytes(one_draw) * num_chains)


def check_fits(one_draw: Any, num_chains: int, num_draws: int, can_keep: bool = True) -> None:
    check_room(
        _bytes(one_draw) * num_chains * num_draws,
        f"The draws of num_chains={num_chains} and num_draws={num_draws}",
        "Lower num_draws and raise "
        f"thin{', or pass var_names= or keep= to store only what you need' * can_keep}.",
    )
