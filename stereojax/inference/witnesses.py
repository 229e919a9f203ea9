"""What the checks that ask the density are given: positions from all over a run."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stereojax._density import finite_or_impossible
from stereojax._position import listed
from stereojax.adaptation.problem import Problem
from stereojax.geometry.projection import Projection


@dataclass
class Witnesses:
    """Evenly spaced draws as whole, flat positions, whatever ``keep`` stores."""

    problem: Problem
    chains: np.ndarray  # (chain, draw, d)
    logdensity: np.ndarray  # (chain, draw)
    num_draws: int  # of all chains, that they stand for
    projection: Projection  # as it was fitted
    on_users_scale: Callable[[np.ndarray], tuple[list[str], np.ndarray]]  # of points (n, d)

    @property
    def x(self) -> Any:
        return self.chains.reshape(-1, self.chains.shape[2])

    @functools.cached_property
    def parameters(self) -> tuple[list[str], np.ndarray]:
        """The names and the values (n, k) that the user knows."""
        return self.on_users_scale(self.x)

    @functools.cached_property
    def heights(self) -> np.ndarray:
        return self.on_sphere(self.x, self.logdensity.ravel())

    def on_sphere(self, x: Any, logdensity: Any) -> Any:
        """The log density on the sphere: high where the projection gives mass too little room."""
        image = self.projection._image(self.projection._preimage(x))
        return finite_or_impossible(logdensity.astype(float) + image.log_jacobian)


def named(names: Sequence[str], flags: np.ndarray) -> str:
    return listed([name for name, flag in zip(names, flags, strict=True) if flag])
