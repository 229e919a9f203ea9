"""The stereographic projection sampler, plain (SPS) and generalised (GSPS)."""

from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from stereojax.core import validate
from stereojax.core.staging import namespace
from stereojax.density.flat import LogDensity, as_pytree
from stereojax.geometry import scale, sphere
from stereojax.geometry.projection import Projection, resolve
from stereojax.kernels.base import ArrayKernel, Info, Kernel, State
from stereojax.kernels.metropolis import accept


def propose(point: Array, normals: Array, step_size: ArrayLike) -> Array:
    """A Gaussian step in the tangent plane, pulled back onto the sphere. It is symmetric."""
    step = namespace(point, normals, step_size).asarray(step_size, point.dtype) * sphere.tangent(
        point, normals
    )
    return sphere.normalise(point + step)


class SPS(ArrayKernel):
    step_size: Array

    def _move(
        self, normals: Array, uniforms: Array, state: State, evaluate: Callable[[Array], State]
    ) -> tuple[State, Info]:
        proposal = evaluate(propose(state.point, normals, self.step_size))
        return accept(uniforms[..., 0], state, proposal)


def sps(
    logdensity: LogDensity,
    step_size: ArrayLike,
    radius: ArrayLike | None = None,
    *,
    projection: Projection | None = None,
) -> Kernel:
    """Random-walk Metropolis on the sphere: the paper's Algorithm 1. One evaluation a step.

    Args:
        logdensity: position -> scalar, up to a constant.
        step_size: the paper's h. A step turns by about ``arctan(h * sqrt(d))``.
        radius: the paper's R; ``None`` is sqrt(d).
        projection: a whole `Projection`, in place of ``radius``.

    >>> kernel = sj.sps(lambda x: -0.5 * jnp.sum(x**2), step_size=1.0)
    >>> state = kernel.init(jax.random.key(0), jnp.full(100, 1e6))
    >>> state, info = kernel.step(jax.random.key(1), state)
    >>> bool(jnp.linalg.norm(state.position) < 20)  # in the bulk after one step
    True
    """
    return SPS(
        as_pytree(logdensity),
        resolve(projection, radius=radius),
        validate.positive("step_size", step_size),
    )


def gsps(
    logdensity: LogDensity,
    step_size: ArrayLike,
    loc: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    *,
    eigvals: ArrayLike | None = None,
    eigvecs: ArrayLike | None = None,
    projection: Projection | None = None,
) -> Kernel:
    """SPS through a shifted, stretched and rotated projection: the paper's Algorithm 3.

    On a Student t with d degrees of freedom, centre ``loc`` and scale matrix ``cov``, every
    proposal is accepted at the default radius.

    Args:
        logdensity: position -> scalar, up to a constant.
        step_size: the paper's h.
        loc: the centre, shape (d,).
        cov: variances (d,) or a positive definite matrix (d, d).
        radius: the paper's R; ``None`` is sqrt(d).
        eigvals: the paper's Λ, shape (d,), in place of ``cov``.
        eigvecs: the paper's Q, with one eigenvector a column.
        projection: a whole `Projection`, in place of all of these.

    >>> t2 = lambda x: -2 * jnp.log1p(jnp.sum(x**2 / jnp.array([1.0, 9.0])) / 2)
    >>> kernel = sj.gsps(t2, step_size=1.0, cov=[1.0, 9.0])
    >>> state, info = kernel.step(jax.random.key(1), kernel.init(jax.random.key(0), [1.0, 2.0]))
    >>> round(float(info.acceptance_rate), 4)
    1.0
    """
    if cov is not None and (eigvals is not None or eigvecs is not None):
        raise ValueError("give cov, or eigvals and eigvecs, not both")
    if eigvals is None and eigvecs is not None:
        raise ValueError("eigvecs needs eigvals")
    root = None
    if cov is not None:
        root = scale.from_covariance(cov)
    elif eigvals is not None:
        root = scale.from_eigenpairs(eigvals, eigvecs)
    projection = resolve(projection, loc=loc, scale=root, radius=radius)
    return sps(logdensity, step_size, projection=projection)
