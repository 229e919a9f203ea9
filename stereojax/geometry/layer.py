"""A layer is a bijection of R^d, and a projection runs any sequence of them."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.core.blas import users_code
from stereojax.core.precision import full_precision
from stereojax.core.pytree import Pytree, static
from stereojax.core.staging import namespace
from stereojax.core.threads import blocks_of, by_rows, in_parallel, joined

_BLOCK = 64  # rows that the host sends through a user's layer at once, so that it compiles once


class Image(NamedTuple):
    """Where a point lands."""

    x: Array
    log_jacobian: Array
    pull_back: Callable[[Array], Array]
    """From the score at x to the gradient of the log density at the point."""


class Layer(Pytree, abc.ABC):
    """A bijection of R^d. Subclass it, annotate its fields, and write three methods in JAX.

    Each takes one flat vector, with the position's leaves in JAX's order. The fields become the
    arguments of the class and the leaves of a pytree. Gradients come from autodiff.

    Attributes:
        learning_rate: the step with which warm-up trains the floating-point fields, by Adam and
            through `inverse`. Set it to 0 in the class's body to keep them as they are.

    >>> class Shift(sj.Layer):
    ...     offset: jax.Array
    ...
    ...     def forward(self, w):
    ...         return w + self.offset
    ...
    ...     def inverse(self, x):
    ...         return x - self.offset
    ...
    ...     def log_jacobian(self, w):
    ...         return 0.0
    >>> sj.Projection(layers=[Shift(5.0)]).forward(jnp.array([0.0, -1.0])).tolist()
    [5.0]
    """

    learning_rate = 0.03

    @abc.abstractmethod
    def forward(self, w: Array) -> Array:
        """x from w, away from the sphere."""

    @abc.abstractmethod
    def inverse(self, x: Array) -> Array:
        """w from x."""

    @abc.abstractmethod
    def log_jacobian(self, w: Array) -> Array:
        """``log |det dx/dw|``."""

    # The package calls the methods below, with any leading axes and with NumPy or JAX arrays.

    def _expand(self, w: Array) -> tuple[Array, Array, Any]:
        """x, the log Jacobian, and whatever `_pull_back` will need."""
        x, log_jacobian = _each_row(_forward_one, self, w)
        return x, log_jacobian, w

    def _pull_back(self, saved: Any, score: Array) -> Array:
        """The score of w, Jacobian included, from that of x."""
        return _each_row(_pull_back_one, self, saved, score)

    def _preimage(self, x: Array) -> Array:
        return _each_row(_inverse_one, self, x)

    def _check(self, dimension: int) -> None:
        """Refuse a dimension that this layer was not made for."""

    def _describe(self, names: Sequence[str]) -> str:
        """A sentence for `Result.reason`."""
        return f"It works through your layer {type(self).__name__}."


class ArrayLayer(Layer):
    """A layer of the package's own. It writes the batched methods, for NumPy and JAX alike."""

    learning_rate = 0.0

    def forward(self, w: Array) -> Array:
        """x from w."""
        return self._expand(w)[0]

    def inverse(self, x: Array) -> Array:
        """w from x."""
        return self._preimage(x)

    def log_jacobian(self, w: Array) -> Array:
        """``log |det dx/dw|``."""
        return self._expand(w)[1]


class Unloaded(ArrayLayer):
    """The numbers of a user's layer, from a file. Its code is not stored."""

    leaves: list[Any]
    name: str = static()

    def _expand(self, w: Array) -> Any:
        raise ValueError(
            f"This projection has your layer {self.name}, and files hold no code. Give load a "
            f"layer of that class to fill in: sj.load(path, layers=[{self.name}(...)])."
        )

    def _preimage(self, x: Array) -> Array:
        return self._expand(x)


def through(layers: Sequence[Layer], image: Image) -> Image:
    """``image`` carried outward through ``layers``, the innermost first."""
    x, total, steps = image.x, image.log_jacobian, []
    for layer in layers:
        x, log_jacobian, saved = layer._expand(x)
        total = total + log_jacobian
        steps.append((layer, saved))

    def pull_back(score: Array) -> Array:
        for layer, saved in reversed(steps):
            score = layer._pull_back(saved, score)
        return image.pull_back(score)

    return Image(x, total, pull_back)


def image_of(layers: Sequence[Layer], w: Array) -> Image:
    """`through`, from a point of R^d. On the host, many points are shared among the cores."""

    def image(w: Array) -> Image:
        return through(layers, Image(w, namespace(w).zeros_like(w[..., 0]), lambda score: score))

    if len(blocks := blocks_of(w)) == 1 or not layers or namespace(layers) is not np:
        return image(w)
    images = in_parallel(image, [w[rows] for rows in blocks])

    def pull_back(score: Array) -> Array:
        pairs = list(zip(images, blocks, strict=True))
        return joined(in_parallel(lambda pair: pair[0].pull_back(score[pair[1]]), pairs))

    x, log_jacobian = joined([each[:2] for each in images])
    return Image(x, log_jacobian, pull_back)


def preimage_of(layers: Sequence[Layer], x: Array) -> Array:
    """``x`` carried inward through ``layers``."""

    def preimage(x: Array) -> Array:
        for layer in reversed(layers):
            x = layer._preimage(x)
        return x

    return by_rows(preimage, x) if layers and namespace(layers) is np else preimage(x)


def _shaped(layer: Layer, method: str, argument: Array, shape: tuple[int, ...]) -> Array:
    value = jnp.asarray(getattr(layer, method)(argument), argument.dtype)
    if value.shape != shape:
        name = f"{type(layer).__name__}.{method}"
        raise ValueError(f"{name} must return shape {shape}, got {value.shape}")
    return value


def _forward_one(layer: Layer, w: Array) -> tuple[Array, Array]:
    return _shaped(layer, "forward", w, w.shape), _shaped(layer, "log_jacobian", w, ())


def _inverse_one(layer: Layer, x: Array) -> Array:
    return _shaped(layer, "inverse", x, x.shape)


def _pull_back_one(layer: Layer, w: Array, score: Array) -> Array:
    return jax.vjp(lambda w: _forward_one(layer, w), w)[1]((score, jnp.ones((), w.dtype)))[0]


@jax.jit(static_argnums=0)
def _mapped(function: Any, layer: Layer, *rows: Array) -> Any:
    return jax.vmap(lambda *vectors: function(layer, *vectors))(*rows)


@users_code()
@full_precision()
def _each_row(function: Any, layer: Layer, *arrays: Array) -> Any:
    leading, dimension = arrays[0].shape[:-1], arrays[0].shape[-1]
    if not leading and namespace(arrays) is jnp:
        return function(layer, *arrays)
    rows: list[Any] = [array.reshape(-1, dimension) for array in arrays]
    if namespace(layer, arrays) is jnp:
        outputs = _mapped(function, layer, *rows)
    else:
        count = len(rows[0])
        if not count:  # one row then gives the outputs' shapes
            rows = [np.zeros((1, dimension), each.dtype) for each in rows]
        size = len(rows[0])
        blocks = np.arange(-(-size // _BLOCK) * _BLOCK).clip(max=size - 1).reshape(-1, _BLOCK)
        parts = jax.device_get([_mapped(function, layer, *(r[b] for r in rows)) for b in blocks])
        outputs = jax.tree.map(lambda *p: np.concatenate(p, dtype=rows[0].dtype)[:count], *parts)
    return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), outputs)
