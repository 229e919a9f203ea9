"""Draw the pictures that explain the method: `python -m docs.make_picture`, from the checkout."""

from pathlib import Path

import jax
import numpy as np

import stereojax as sj
from benchmarks import style


def projection() -> None:
    figure, ((diagram, before, after),) = style.grid(1, 3, "", (3.5, 2.5))
    turn, x = np.linspace(0, 2 * np.pi, 200), np.array([-3.0, -1.7, -0.5, 0.25, 1.0, 2.3])
    z = np.asarray(sj.Projection().inverse(x[:, None]))
    diagram.plot(np.cos(turn), np.sin(turn), "k", [-3.2, 3.2], [0, 0], "k")
    for end, point in zip(x, z, strict=True):
        diagram.plot([0, end, point[0]], [1, 0, point[1]], color="0.7", linewidth=0.7)
    diagram.plot(*z.T, "o", label="z on the sphere", markersize=7)
    diagram.plot(x, 0 * x, "s", label="x on the line")
    diagram.annotate("North Pole: infinity", (0, 1.15), ha="center")
    diagram.set(aspect="equal", ylim=(-2.2, 1.6), title="The projection, for d = 1")
    diagram.axis("off")
    diagram.legend(loc="lower center", ncols=2)

    target = sj.targets.student_t(100, df=1)
    draws = target.sample(jax.random.key(0), 10_000)[None]
    learned = sj.warmup(jax.random.key(1), target.logdensity, np.zeros(100)).kernel.projection
    sj.plots.latitude(draws, None, before).set_title("Cauchy, d = 100: plain projection")
    sj.plots.latitude(draws, learned, after).set_title("The same draws: learned projection")
    for ax in (before, after):
        ax.set(xlim=(-1, 1), ylim=(0, 5.6), xticks=[-1, 0, 1])
    style.save(figure, Path(__file__).parent / "figures" / "how-it-works.png")


def funnel() -> None:
    figure, ((drawn, seen),) = style.grid(1, 2, "", (4, 2.8))
    layers = "affine", "radial", "conditional"
    result = sj.sample(
        jax.random.key(0), sj.targets.funnel().logdensity, np.zeros(10), layers=layers
    )
    x = result.draws.reshape(-1, 10)[::4]
    w = result.projection.layers[-1].inverse(x)
    drawn.plot(x[:, 1], x[:, 0], ".", markersize=2)
    drawn.set(title="A centred funnel, as drawn", xlabel="an effect", xlim=(-40, 40))
    seen.plot(w[:, 1], w[:, 0], ".", markersize=2)
    seen.set(
        title="The same draws, straightened", xlabel="that effect, inside the conditional layer"
    )
    for ax in (drawn, seen):
        ax.set(ylabel="log variance")
    style.save(figure, Path(__file__).parent / "figures" / "funnel.png")


if __name__ == "__main__":
    projection()
    funnel()
