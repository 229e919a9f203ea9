"""A model's discrete unknowns, as one flat vector of whole numbers that are held as floats."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from stereojax.core.position import Layout, listed


@contextlib.contextmanager
def traceable_with(names: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, IndexError) as error:
        raise ValueError(
            f"The model cannot be traced by JAX with {listed(names)} unknown. A discrete variable "
            "must not decide an `if`, a slice or a shape, nor index a NumPy array: use `where` "
            "with a mask, and JAX's arrays."
        ) from error


class Support(NamedTuple):
    """Ends that no other variable moves. The density may still be zero between them."""

    low: Any = -np.inf
    high: Any = np.inf
    is_ordered: bool = True  # whether neighbouring values are alike, as counts are and labels not


class Unknowns(NamedTuple):
    names: list[str]  # sorted, as JAX sorts a dict
    layout: Layout
    low: np.ndarray  # for each entry, like the next three
    high: np.ndarray
    is_ordered: np.ndarray
    variable: np.ndarray  # its place in ``names``

    @classmethod
    def of(cls, supports: Mapping[str, Support], like: Mapping[str, Any], dtype: Any) -> "Unknowns":
        names = sorted(supports)
        layout = Layout.of({name: like[name] for name in names})

        def flat(values: Any) -> np.ndarray:
            pairs = zip(values, layout.shapes, strict=True)
            return np.concatenate([np.broadcast_to(x, shape).ravel() for x, shape in pairs])

        low, high, is_ordered = map(flat, zip(*map(supports.get, names), strict=True))  # type: ignore[arg-type]
        ends = (each.astype(dtype) for each in (low, high))
        return cls(names, layout, *ends, is_ordered, flat(range(len(names))))  # type: ignore[call-arg, arg-type]

    @property
    def counts(self) -> np.ndarray:
        """How many values each entry can take."""
        return self.high.astype(float) - self.low + 1

    def flat(self, position: Mapping[str, Any]) -> Any:
        return self.layout.flatten({name: position[name] for name in self.names})
