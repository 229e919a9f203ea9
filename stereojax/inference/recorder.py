"""Draw in compiled chunks, and gather each on the host."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from stereojax.adaptation.problem import Problem
from stereojax.core.blas import users_code
from stereojax.core.position import Layout
from stereojax.density.host_code import HostFunction, unwrapped
from stereojax.density.identity import identified
from stereojax.inference import memory
from stereojax.inference.described import Described
from stereojax.kernels.base import State
from stereojax.kernels.chains import Keep, Span, Trace
from stereojax.storage.encoding import stored_leaves

_MAX_BLOCK = 2**22  # numbers
_MOST_SUBSAMPLED = 4096  # positions kept beside what ``keep`` makes of them, for the checks
_CHUNK_SECONDS = 1.0  # at most, so that the bar moves and Ctrl-C is heard, however slow the density


class Recorder:
    """The draws so far, in arrays with room for the rest, and the states that follow them."""

    def __init__(
        self, problem: Problem, num_draws: int, keep: Keep | None, model: Described
    ) -> None:
        self.num_chains, self.num_draws, self.model = problem.num_chains, num_draws, model
        self._layout = problem.programs.density.layout
        self.one_draw = like = self._layout.unflatten(problem.centres[0])
        self._constrain: Any = (
            None if model.constrain is None else identified(Partial(model.constrain), like)
        )
        self.keep: Any = None if model.keeps_positions else self._constrain
        self.hides_parameters = keep is not None
        if keep is not None or model.report:
            report = model.report and Partial(model.report)
            stages = [each for each in (self._constrain, report, keep) if each is not None]
            self.keep = identified(Partial(_composed, stages), like)
        if self.keep is not None:
            self.one_draw = jax.eval_shape(lambda keep, x: keep(x), self.keep, like)
        if not jax.tree.leaves(self.one_draw):
            raise ValueError("keep must return at least one array")
        memory.check_fits(self.one_draw, self.num_chains, num_draws)
        self._start, self._problem = np.asarray(problem.centres[0]), problem
        self._positions: dict[int, np.ndarray] = {}  # (chain, d), by the number of the draw
        self._arrays: list[np.ndarray] = []
        self._structure: Any = None
        # One attribute, so that an interrupt cannot leave the count and the states out of step.
        self.reached: tuple[int, Any] = (0, None)

    @property
    def _stride(self) -> int:
        """A power of two, so that a longer run's subsample is part of that of its beginning."""
        most = min(_MOST_SUBSAMPLED, _MAX_BLOCK // self._start.size + 1)
        return 1 << (-(-self.num_draws * self.num_chains // most) - 1).bit_length()

    def extend(self, num_draws: int) -> None:
        """Make room for so many draws a chain."""
        count, self.num_draws = self.reached[0], num_draws
        for number, old in enumerate(self._arrays):
            new = np.empty((self.num_chains, num_draws, *old.shape[2:]), old.dtype)
            new[:, :count], self._arrays[number] = old[:, :count], new
        self._positions = {n: x for n, x in self._positions.items() if n % self._stride == 0}

    def kept(self, x: np.ndarray) -> Any:
        """Flat positions (chain, draw, d) as the user wants them stored."""
        return self._mapped(self.keep, x)

    def kept_rows(self, x: np.ndarray) -> Any:
        """The same for positions (n, d)."""
        return jax.tree.map(lambda leaf: np.concatenate(leaf)[: len(x)], self.kept(self._padded(x)))

    def _padded(self, x: np.ndarray) -> np.ndarray:
        return np.resize(x, (self.num_chains, -(-len(x) // self.num_chains), x.shape[1]))

    def _mapped(self, function: Any, x: np.ndarray, names: Any = None) -> Any:
        if function is None:
            return self._layout.unflatten(x)
        if isinstance(outside := unwrapped(function), HostFunction):
            with users_code():
                return outside.at(self._layout, x)
        # Blocks of one size compile once, and bound the device memory of a large ``keep``.
        each = sum(leaf.size for leaf in jax.tree.leaves(self.one_draw)) + x.shape[2]
        size, count = max(1, min(64, _MAX_BLOCK // (len(x) * each))), x.shape[1]
        rows = np.arange(-(-count // size) * size).clip(max=count - 1).reshape(-1, size)
        blocks, at_once = [], max(1, _MAX_BLOCK // (len(x) * each * size))
        with users_code():
            for first in range(0, len(rows), at_once):  # one wait for as many as there is room for
                positions = (self._layout.unflatten(x[:, r]) for r in rows[first : first + at_once])
                blocks += jax.device_get([_keep_all(function, block, names) for block in positions])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, :count], *blocks)

    def _columns(self, function: Any, x: np.ndarray, keys: Any = None) -> tuple[Layout, np.ndarray]:
        """What a function makes of positions (n, d), or some of its keys, as (n, column)."""
        # A function that is compiled for this alone need not compute what ``keep`` leaves out.
        tree = self._mapped(function, self._padded(x), keys if self.hides_parameters else None)
        tree = tree if keys is None else {name: tree[name] for name in keys}
        layout = Layout.of(tree, leading=2)
        return layout, np.concatenate(layout.flatten(tree))[: len(x)]

    def on_users_scale(self, x: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The names of the parameters, and their values at flat positions (n, d)."""
        if not self.model.parameters:
            return self._problem.names, x
        layout, values = self._columns(self._constrain, x, self.model.parameters)
        return layout.names(), values

    def names(self) -> list[str]:
        """The user's name for each stored column. A nameless copy of a parameter takes its name."""
        if self.keep is None:
            return self._problem.names
        point = self._start + np.linspace(0.1, 0.9, self._start.size, dtype=self._start.dtype)
        layout, (columns,) = self._columns(self.keep, point[None])
        names, (values,) = self.on_users_scale(point[None])
        copied = dict(zip(values.tolist(), names, strict=True))
        pairs = zip(layout.names("keep(...)"), columns.tolist(), strict=True)
        return [copied.get(v, name) if name.startswith("keep(...)") else name for name, v in pairs]

    def subsample(self, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of evenly spaced draws from ``first`` on, and their flat positions."""
        rows = np.arange(0, self.reached[0], self._stride)
        if self.keep is None:
            draws = jax.tree.map(lambda leaf: leaf[:, :: self._stride], self.trace().draws)
            return rows, self._layout.flatten(draws)
        rows = rows[(rows >= first) & np.isin(rows, list(self._positions))]
        shape = len(rows), self.num_chains, self._start.size
        positions = np.array([self._positions[int(row)] for row in rows], self._start.dtype)
        return rows, positions.reshape(shape).swapaxes(0, 1)

    def _add_to_subsample(self, rows: np.ndarray, positions: np.ndarray) -> None:
        for index in np.flatnonzero(rows % self._stride == 0) if self.keep is not None else ():
            self._positions[int(rows[index])] = positions[: self.num_chains, index].copy()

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

    def restore(self, chunk: dict[str, Any], states: State) -> None:
        """Add a stored chunk, whose draws may have lost the user's classes."""
        trace = chunk["trace"]
        draws = jax.tree.unflatten(jax.tree.structure(self.one_draw), stored_leaves(trace.draws))
        if chunk["subsample"]:
            self._add_to_subsample(*chunk["subsample"])
        self.add(trace.replace(draws=draws), trace.logdensity.shape[1], states)

    def trace(self, first: int = 0) -> Trace:
        return self._structure.unflatten([a[:, first : self.reached[0]] for a in self._arrays])

    def draw(
        self,
        advance: Callable[[State, Span], tuple[State, Trace]],
        thin: int,
        most: int,
        after_chunk: Callable[[int], None],
        deadline: float,
    ) -> None:
        """Fill the arrays, at most ``most`` draws at a time. The chunks do not affect the draws.

        It stops at a time of `time.monotonic`, once it has added a few.
        """
        # Hosts must agree on every chunk, so they cannot each go by their own clock.
        by_clock = jax.process_count() == 1
        size = min(16 if deadline == math.inf else 4, most) if by_clock else most
        before = self.reached[0]
        while (first := self.reached[0]) < self.num_draws:
            if first > before and time.monotonic() > deadline:
                return
            count, started = min(size, self.num_draws - first), time.perf_counter()
            states, chunk = advance(self.reached[1], Span(first * thin, count, thin))
            self._add_to_subsample(first + np.arange(count), chunk.draws)
            kept = self.kept(chunk.draws[: self.num_chains, :count])
            self.add(chunk.replace(draws=kept), count, states)
            if by_clock:
                pace = count / (time.perf_counter() - started)
                # In coarse steps, so that a like call as a rule asks its density the same things.
                size = min(4 ** int(math.log(max(pace * _CHUNK_SECONDS, 1), 4)), most)
            after_chunk(count)


def _composed(stages: list[Keep], position: Any) -> Any:
    return functools.reduce(lambda value, stage: stage(value), stages, position)


@functools.partial(jax.jit, static_argnums=2)
def _keep_all(keep: Keep, positions: Any, names: tuple[str, ...] | None) -> Any:
    kept = jax.vmap(jax.vmap(keep))(positions)
    return kept if names is None else {name: kept[name] for name in names}
