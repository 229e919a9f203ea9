"""Draw in compiled chunks, and gather each on the host."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stereojax._identity import identified
from stereojax._position import Layout
from stereojax.adaptation.problem import Problem
from stereojax.inference import memory
from stereojax.inference.encoding import stored_leaves
from stereojax.kernels.base import State
from stereojax.kernels.chains import Keep, Span, Trace

_MAX_BLOCK = 2**22  # numbers
_MOST_WITNESSES = 4096  # positions kept beside what ``keep`` makes of them, for the checks
_CHUNK_SECONDS = 0.5  # so that the bar moves and Ctrl-C is heard, however slow the density


class Recorder:
    """The draws so far, in arrays that are allocated once, and the states that follow them."""

    def __init__(self, problem: Problem, num_draws: int, keep: Keep | None) -> None:
        self.num_chains, self.num_draws = problem.num_chains, num_draws
        self._layout = problem.programs.density.layout
        self.one_draw = self._layout.unflatten(problem.centres[0])
        self._keep = None if keep is None else identified(keep, self.one_draw)
        if keep is not None:
            self.one_draw = jax.eval_shape(lambda keep, x: keep(x), self._keep, self.one_draw)
        if not jax.tree.leaves(self.one_draw):
            raise ValueError("keep must return at least one array")
        memory.check_fits(self.one_draw, self.num_chains, num_draws)
        self._start, self._problem = np.asarray(problem.centres[0]), problem
        most = min(_MOST_WITNESSES, _MAX_BLOCK // self._start.size + 1)
        self._stride, self._witnesses = -(-num_draws * self.num_chains // most), list[np.ndarray]()
        self._arrays: list[np.ndarray] = []
        self._structure: Any = None
        # One attribute, so that an interrupt cannot leave the count and the states out of step.
        self.reached: tuple[int, Any] = (0, None)

    def kept(self, x: np.ndarray) -> Any:
        """Flat positions (chain, draw, d) as the user wants them stored."""
        if self._keep is None:
            return self._layout.unflatten(x)
        # Blocks of one size compile once, and bound the device memory of a large ``keep``.
        each = sum(leaf.size for leaf in jax.tree.leaves(self.one_draw)) + x.shape[2]
        size, count = max(1, min(64, _MAX_BLOCK // (len(x) * each))), x.shape[1]
        rows = np.arange(-(-count // size) * size).clip(max=count - 1).reshape(-1, size)
        blocks = [
            jax.device_get(_keep_all(self._keep, self._layout.unflatten(x[:, r]))) for r in rows
        ]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, :count], *blocks)

    def columns(self, x: np.ndarray) -> np.ndarray:
        """What is stored of flat positions (n, d), as (n, column)."""
        kept = self.kept(x[None])
        return Layout.of(kept, leading=2).flatten(kept)[0]

    def probe(self) -> tuple[np.ndarray, np.ndarray]:
        """An arbitrary point and what is stored of it, to tell one ``keep`` from another."""
        point = self._start + np.linspace(0.1, 0.9, self._start.size, dtype=self._start.dtype)
        return point, self.columns(point[None])

    def names(self) -> list[str]:
        """The user's name for each stored column. A nameless copy of a parameter takes its name."""
        layout = Layout.of(self.one_draw)
        if self._keep is None:
            return self._problem.names
        point, (columns,) = self.probe()
        copied = dict(zip(point.tolist(), self._problem.names, strict=True))
        pairs = zip(layout.names("keep(...)"), columns.tolist(), strict=True)
        return [copied.get(v, name) if name.startswith("keep(...)") else name for name, v in pairs]

    def positions(self) -> np.ndarray | None:
        """Flat positions (n, d) from all over the run; ``None`` if none are at hand."""
        if self._keep is not None:
            return np.concatenate(self._witnesses) if self._witnesses else None
        draws = jax.tree.map(lambda leaf: leaf[:, :: self._stride], self.trace().draws)
        return self._layout.flatten(draws).reshape(-1, self._start.size)

    def add(self, chunk: Trace, count: int, states: State) -> None:
        first = self.reached[0]
        count = min(count, self.num_draws - first)
        leaves, structure = jax.tree.flatten(chunk)
        if not self._arrays:
            shape = self.num_chains, self.num_draws
            self._structure = structure
            self._arrays = [np.empty(shape + leaf.shape[2:], leaf.dtype) for leaf in leaves]
        for array, leaf in zip(self._arrays, leaves, strict=True):
            array[:, first : first + count] = leaf[: self.num_chains, :count]
        self.reached = first + count, states

    def restore(self, chunk: Trace, states: State) -> None:
        """Add a stored chunk, whose draws may have lost the user's classes."""
        leaves = stored_leaves(chunk.draws)
        draws = jax.tree.unflatten(jax.tree.structure(self.one_draw), leaves)
        self.add(chunk.replace(draws=draws), chunk.logdensity.shape[1], states)

    def trace(self, first: int = 0) -> Trace:
        return self._structure.unflatten([a[:, first : self.reached[0]] for a in self._arrays])

    def draw(
        self,
        advance: Callable[[State, Span], tuple[State, Trace]],
        thin: int,
        most: int,
        after_chunk: Callable[[int], None],
    ) -> None:
        """Fill the arrays, at most ``most`` draws at a time. The chunks do not affect the draws."""
        # Hosts must agree on every chunk, so they cannot each go by their own clock.
        by_clock = jax.process_count() == 1
        size = min(16, most) if by_clock else most
        while (first := self.reached[0]) < self.num_draws:
            count, started = min(size, self.num_draws - first), time.perf_counter()
            states, chunk = advance(self.reached[1], Span(first * thin, count, thin))
            if self._keep is not None:
                some = chunk.draws[:, -first % self._stride : count : self._stride]
                self._witnesses.append(np.array(some).reshape(-1, self._start.size))
            self.add(chunk.replace(draws=self.kept(chunk.draws[:, :count])), count, states)
            if by_clock:
                pace = count / (time.perf_counter() - started)
                size = min(math.ceil(pace * _CHUNK_SECONDS), most)
            after_chunk(count)


@jax.jit
def _keep_all(keep: Keep, positions: Any) -> Any:
    return jax.vmap(jax.vmap(keep))(positions)
