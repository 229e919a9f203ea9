"""A Stan program's density and outputs, as functions of a position."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from stereojax.core.position import Layout, Position
from stereojax.density.host_code import HostDensity, HostFunction, Rows, at_finite_rows
from stereojax.interop.host import density_on_host, on_host
from stereojax.interop.stan.names import joined, parted, stans_order
from stereojax.interop.stan.program import StanProgram


@dataclasses.dataclass(frozen=True, eq=False)
class StanDensity(HostDensity):
    program: StanProgram

    def __call__(self, position: Position) -> Array:
        program = self.program
        row = joined(position, program.free)
        return density_on_host(program.values, program.with_gradients, row)

    def on_rows(self, layout: Layout, with_gradient: bool) -> Rows:
        order = stans_order(layout, self.program.free)
        if not with_gradient:
            return lambda rows: self.program.values(rows[:, order])
        back = np.append(0, 1 + np.argsort(order))
        return lambda rows: self.program.with_gradients(rows[:, order])[:, back]


@dataclasses.dataclass(frozen=True, eq=False)
class StanValues(HostFunction):
    program: StanProgram

    def __call__(self, position: Position) -> dict[str, Array]:
        program, outputs = self.program, self.program.outputs
        row = on_host(program.constrained, joined(position, program.free), outputs.width)
        return parted(row, outputs.variables)

    def at(self, layout: Layout, x: np.ndarray) -> Any:
        program, outputs = self.program, self.program.outputs
        rows = x.reshape(-1, layout.size)[:, stans_order(layout, program.free)]
        values: Any = at_finite_rows(program.constrained, rows, outputs.width)
        return dict(sorted(parted(values.reshape(*x.shape[:-1], -1), outputs.variables).items()))
