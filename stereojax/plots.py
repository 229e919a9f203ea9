"""Pictures that ArviZ cannot draw. Each takes an optional Matplotlib ``ax`` and returns it."""

from typing import Any

import jax
import numpy as np
from scipy import stats

from stereojax import diagnostics
from stereojax.checks.convergence import as_columns
from stereojax.core.extras import require
from stereojax.geometry.projection import Projection
from stereojax.kernels.skeleton import Skeleton

__all__ = ["latitude", "radial_map", "sphere_path", "tail_quantiles"]

_pyplot = require("matplotlib.pyplot", "plots")
_BLUE, _ORANGE, _GREY = (
    "#0072B2",
    "#D55E00",
    "#666666",
)  # Okabe and Ito's, safe for colour blindness
_MAX_LINES = 6


def _axes(ax: Any, **subplot: Any) -> Any:
    if ax is not None:
        return ax
    return _pyplot.subplots(figsize=(5.5, 3.6), layout="constrained", subplot_kw=subplot)[1]


def latitude(draws: Any, projection: Projection | None = None, ax: Any = None) -> Any:
    """The draws' latitudes against those of the uniform law: they agree if the projection fits.

    >>> draws = sj.targets.student_t(10, df=10).sample(jax.random.key(0), 2000)[None]
    >>> sj.plots.latitude(draws).get_ylabel()
    'density'
    """
    half = as_columns(draws)[1].shape[2] / 2
    heights, law = diagnostics.latitude(draws, projection).ravel(), stats.beta(half, half, -1, 2)
    grid = np.linspace(-1, 1, 300) * min(law.isf(1e-4), 0.99)
    ax = _axes(ax)
    ax.hist(heights, bins=50, density=True, color=_BLUE, alpha=0.6, label="draws")
    ax.plot(grid, law.pdf(grid), color=_ORANGE, label="uniform on the sphere")
    ax.set(xlabel="latitude (-1 is the centre, 1 is infinity)", ylabel="density")
    ax.margins(y=0.3)
    ax.legend(loc="upper left")
    return ax


def radial_map(projection: Projection, dimension: int, ax: Any = None) -> Any:
    """How far out each latitude lands, against the plain projection, over the sphere's bulk."""
    half = dimension / 2
    heights = np.linspace(-1, 1, 300) * stats.beta(half, half, -1, 2).isf(1e-3)
    s, radial = np.arctanh(heights), jax.device_get(projection.radial)
    ax = _axes(ax)
    ax.plot(heights, np.exp(s), "--", color=_GREY, label="plain projection")
    if radial is not None:
        stretched = radial.forward(s) - radial.forward(np.zeros(()))
        ax.plot(heights, np.exp(stretched), color=_BLUE, label="with the radial layer")
    ax.set(xlabel="latitude", ylabel="radius, relative to the equator's", yscale="log")
    ax.legend()
    return ax


def tail_quantiles(draws: Any, names: list[str] | None = None, ax: Any = None) -> Any:
    """How often a quantity lies beyond each distance from its median, on log axes.

    A tail of index ν is a straight line of slope -ν, and a tail that the chains never reach
    drops off early. ``names`` are such as ``beta[2]``; the default is the first six.
    """
    known, values = as_columns(draws)
    if unknown := set(names or ()) - set(known):
        raise ValueError(f"names must be rows of the summary, such as {known[0]!r}; got {unknown}")
    ax, total = _axes(ax), values.shape[0] * values.shape[1]
    shares = np.geomspace(0.5, min(2 / total, 0.5), 60)
    colours = _pyplot.style.library["tableau-colorblind10"]["axes.prop_cycle"]
    for name, style in zip(names or known[:_MAX_LINES], colours(), strict=False):
        column = values[..., known.index(name)].astype(float)
        distances = np.quantile(np.abs(column - np.median(column)), 1 - shares)
        ax.loglog(distances / distances[0], shares, label=name, **style)
    normal = stats.norm.isf(shares / 2)
    ax.loglog(normal / normal[0], shares, "k:", label="normal")
    ax.set(xlabel="distance from the median, in median distances", ylabel="share of draws beyond")
    ax.legend()
    return ax


def sphere_path(path: Any, projection: Projection | None = None, ax: Any = None) -> Any:
    """A path in two dimensions, drawn on its sphere. ``ax`` must be a 3D one.

    ``path`` is a `Skeleton` from `sbps`, which brings its own projection, or one chain's draws
    of shape (draw, 2).
    """
    events = None
    if isinstance(path, Skeleton):
        projection, events = path._kernel.projection, np.asarray(path.points)
        path = path.at(np.linspace(0, path.times[-1], min(int(path.times[-1] * 30) + 2, 20_000)))
    x = as_columns(jax.tree.map(lambda leaf: np.asarray(leaf)[None], path))[1][0]
    if x.shape[1] != 2 or (events is not None and projection is None):
        raise ValueError("path must be in two dimensions, and from a stereographic kernel")
    ax = _axes(ax, projection="3d")
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    globe = np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)
    ax.plot_wireframe(*globe, color=_GREY, linewidth=0.3, alpha=0.4)
    points = np.asarray((projection or Projection()).inverse(x))
    ax.plot(*points.T, color=_BLUE, linewidth=0.8, label="path")
    if events is not None:
        ax.scatter(*events.T, color=_ORANGE, s=6, label="events")
    ax.scatter(0, 0, 1, color="black", marker="*", label="North Pole (infinity)")
    ax.set(xlabel="$z_1$", ylabel="$z_2$", zlabel="latitude", box_aspect=(1, 1, 1))
    ax.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1], zticks=[-1, 0, 1])
    ax.legend(loc="upper left", fontsize="small")
    return ax
