"""A sparse triangular system: each coordinate adds multiples of some that come before it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from stereojax.core.pytree import Pytree
from stereojax.core.staging import namespace, repeat

Coefficients = Callable[[Any], Array]
"""A chunk's number -> the multiple for each of its links, (link, ...)."""


class Links(Pytree):
    """Pairs of a child and a parent, in chunks. A chunk's parents get nothing from later ones.

    Vectors have their coordinates on the first axis, and on the host they are C-ordered
    and overwritten.
    Padding links coordinate 0 to itself, and must get a coefficient of zero.
    """

    children: Array  # (chunk, link)
    parents: Array

    def solve(self, coefficients: Coefficients, values: Array) -> Array:
        """v, where ``v[child] = values[child] + Σ coefficient * v[parent]``."""

        def add(chunk: Any, v: Array) -> Array:
            return add_rows(v, self.children[chunk], coefficients(chunk) * v[self.parents[chunk]])

        return self.each_chunk(add, values)

    def solve_transposed(self, coefficients: Coefficients, values: Array) -> Array:
        def add(chunk: Any, v: Array) -> Array:
            return add_rows(v, self.parents[chunk], coefficients(chunk) * v[self.children[chunk]])

        return self.each_chunk(add, values, reverse=True)

    def inherited(self, coefficients: Coefficients, v: Array) -> Array:
        """What each coordinate of v gets from its parents."""

        def add(chunk: Any, sums: Array) -> Array:
            parts = coefficients(chunk) * v[self.parents[chunk]]
            return add_rows(sums, self.children[chunk], parts)

        return self.each_chunk(add, namespace(v).zeros(v.shape, v.dtype))

    def each_chunk(self, body: Callable[[Any, Any], Any], carry: Any, reverse: bool = False) -> Any:
        if not (count := len(self.children)):
            return carry
        return repeat(count, lambda n, carry: body(count - 1 - n if reverse else n, carry), carry)


def add_rows(array: Any, rows: Any, values: Any) -> Any:
    """Rows may repeat. On the host it works in place, since a copy would cost more than the sum."""
    if namespace(array, rows, values) is not np:
        return array.at[rows].add(values, mode="promise_in_bounds")
    width = array.size // len(array)
    places = rows.astype(np.intp)[:, None] * width + np.arange(width)
    np.add.at(array.reshape(-1), places.ravel(), values.ravel().astype(array.dtype, copy=False))
    return array
