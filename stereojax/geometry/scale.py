"""The matrix L of the affine layer: diagonal, diagonal plus low rank, or dense."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.pytree import Pytree
from stereojax.core.staging import is_traced, namespace
from stereojax.core.threads import BLOCK, by_rows

SMALL_MATRIX = 256  # entries up to which a fused sum beats a library call, or a branch
# Multiplications that repay a thread, and the rows of a share, with fewer of which BLAS slows down.
_LARGE_PRODUCT, _ROWS = 2**24, 128


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision; a GPU's float32 default is lower."""
    if type(a) is type(b) is np.ndarray or namespace(a, b) is np:
        is_large = a.ndim == b.ndim == 2 and len(a) * b.size > _LARGE_PRODUCT
        return by_rows(lambda rows: rows @ b, a, row_size=BLOCK // _ROWS) if is_large else a @ b
    if a.ndim == 1 and b.ndim == 2 and b.size <= SMALL_MATRIX:
        return jnp.sum(a * b.T, axis=-1)
    return jnp.matmul(a, b, precision="highest")


class Scale(Pytree, abc.ABC):
    """An invertible linear map. Its methods act on the last axis."""

    @abc.abstractmethod
    def apply(self, y: Array) -> Array:
        """``L y``."""

    @abc.abstractmethod
    def transpose(self, gradient: Array) -> Array:
        """``Lᵀ gradient``."""

    @abc.abstractmethod
    def solve(self, w: Array) -> Array:
        """``L⁻¹ w``."""

    @abc.abstractmethod
    def log_det(self, dimension: int) -> Array:
        """``log |det L|``."""


class DiagonalScale(Scale):
    """One scale for all coordinates, or one for each."""

    diagonal: Array

    def apply(self, y: Array) -> Array:
        return self.diagonal * y

    def transpose(self, gradient: Array) -> Array:
        return self.diagonal * gradient

    def solve(self, w: Array) -> Array:
        return w / self.diagonal

    def log_det(self, dimension: int) -> Array:
        return dimension * namespace(self).log(self.diagonal).mean()


class DenseScale(Scale):
    """Any invertible matrix, kept with its inverse and its log determinant."""

    matrix: Array
    inverse: Array
    log_determinant: Array

    def apply(self, y: Array) -> Array:
        return matmul(y, self.matrix.T)

    def transpose(self, gradient: Array) -> Array:
        return matmul(gradient, self.matrix)

    def solve(self, w: Array) -> Array:
        return matmul(w, self.inverse.T)

    def log_det(self, dimension: int) -> Array:
        return self.log_determinant


class LowRankScale(Scale):
    """``L = diag(diagonal) (I + U (diag(stretch) - I) Uᵀ)``, at a cost of O(dk).

    Args:
        diagonal: positive, shape (d,).
        basis: U, orthonormal columns, shape (d, k).
        stretch: the positive factor along each column, shape (k,).

    >>> scale = sj.LowRankScale(jnp.ones(3), jnp.eye(3)[:, :1], [10.0])
    >>> sj.Projection(scale=scale, radius=1).forward(jnp.array([1.0, 0, 0, 0])).tolist()
    [10.0, 0.0, 0.0]
    """

    diagonal: Array
    basis: Array
    stretch: Array

    def __init__(self, diagonal: ArrayLike, basis: ArrayLike, stretch: ArrayLike) -> None:
        self._set(
            diagonal=validate.real_array("diagonal", diagonal, 1, positive=True),
            basis=validate.real_array("basis", basis, 2),
            stretch=validate.real_array("stretch", stretch, 1, positive=True),
        )
        if self.basis.shape != (shape := self.diagonal.shape + self.stretch.shape):
            raise ValueError(f"basis must have shape {shape}, got {self.basis.shape}")
        _check_orthonormal("basis", self.basis)

    def _stretched(self, y: Array, stretch: Array) -> Array:
        return y + matmul(matmul(y, self.basis) * (stretch - 1), self.basis.T)

    def apply(self, y: Array) -> Array:
        return self.diagonal * self._stretched(y, self.stretch)

    def transpose(self, gradient: Array) -> Array:
        return self._stretched(self.diagonal * gradient, self.stretch)

    def solve(self, w: Array) -> Array:
        return self._stretched(w / self.diagonal, 1 / self.stretch)

    def log_det(self, dimension: int) -> Array:
        xp = namespace(self)
        return xp.log(self.diagonal).sum() + xp.log(self.stretch).sum()


def as_scale(scale: Scale | ArrayLike) -> Scale:
    """A scalar, a vector of diagonal entries or a square matrix as a ``Scale``."""
    if isinstance(scale, Scale):
        return scale
    array = validate.real_array("scale", scale, 0, 1, 2)
    if array.ndim < 2:
        return DiagonalScale(validate.real_array("scale", array, positive=True))
    _check_square("scale", array)
    linalg = namespace(array).linalg
    sign, log_determinant = linalg.slogdet(array)
    if not is_traced(sign) and sign == 0:
        raise ValueError("scale must be an invertible matrix")
    return DenseScale(array, linalg.inv(array), log_determinant)


def from_covariance(cov: ArrayLike) -> Scale:
    """A scale with ``L Lᵀ = cov``, from variances or from a matrix."""
    array = validate.real_array("cov", cov, 0, 1, 2)
    if array.ndim < 2:
        return DiagonalScale(validate.real_array("cov", array, positive=True) ** 0.5)
    _check_square("cov", array)
    if is_traced(array):
        return as_scale(jnp.linalg.cholesky(array))
    spread = np.sqrt(np.abs(np.diag(array)))
    if (np.abs(array - array.T) > 1e-4 * np.outer(spread, spread)).any():
        raise ValueError("cov must be symmetric")
    try:
        return as_scale(np.linalg.cholesky(array))
    except np.linalg.LinAlgError as error:
        raise ValueError("cov must be positive definite") from error


def from_eigenpairs(eigvals: ArrayLike, eigvecs: ArrayLike | None) -> Scale:
    """The paper's ``L = Q sqrt(Λ)``."""
    roots = validate.real_array("eigvals", eigvals, 1, positive=True) ** 0.5
    if eigvecs is None:
        return DiagonalScale(roots)
    rotation = validate.real_array("eigvecs", eigvecs, 2)
    if rotation.shape != 2 * roots.shape:
        raise ValueError(f"eigvecs must have shape {2 * roots.shape}, got {rotation.shape}")
    _check_orthonormal("eigvecs", rotation)
    return as_scale(rotation * roots)


def _check_square(name: str, matrix: Array) -> None:
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")


def _check_orthonormal(name: str, columns: Array) -> None:
    if is_traced(columns):
        return
    if not np.allclose(columns.T @ columns, np.eye(columns.shape[1]), atol=1e-4):
        raise ValueError(f"{name} must have orthonormal columns")
