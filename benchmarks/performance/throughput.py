"""The cost of one SPS step, beside BlackJAX's random walk and beside its normals alone."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stereojax as sj
from benchmarks.experiment import Experiment, Parts, Setup, markdown, timed
from benchmarks.paper.common import start, student_t_draws


def _settings(setup: Setup) -> dict[str, Any]:
    grid = [(d, chains, "threefry2x32") for d in (10, 100, 1000) for chains in (1, 16, 256, 1024)]
    grid += [(100, 256, "philox4x32"), (1000, 256, "philox4x32")]
    quick = [(d, 256, "threefry2x32") for d in (100, 1000)]
    return {"shapes": setup.pick(grid[:1], quick, grid), "coordinates": setup.pick(1e3, 1e7, 1e7)}


def _first(x: Any) -> Any:
    return x[0]


def _parts(setup: Setup, settings: dict[str, Any]) -> Parts:
    def measure(d: int, chains: int, impl: str) -> dict[str, float]:
        import blackjax

        logdensity, x = sj.targets.gaussian(d).logdensity, student_t_draws(setup.seed, (chains, d))
        key = jax.random.key(setup.seed, impl=impl)
        steps = int(np.clip(settings["coordinates"] // (d * chains), 10, 50_000))
        kernel, walk = (
            sj.sps(logdensity, 1.0),
            blackjax.normal_random_walk(logdensity, 2.38 / d**0.5),
        )

        def scan(step: Any) -> Any:
            def body(states: Any, key: Any) -> tuple[Any, Any]:
                return jax.vmap(step)(jax.random.split(key, chains), states)

            return jax.jit(lambda states: jax.lax.scan(body, states, jax.random.split(key, steps)))

        def walk_step(key: Any, state: Any) -> tuple[Any, Any]:
            state, info = walk.step(key, state)
            return state, (state.position[0], state.logdensity, info.acceptance_rate)

        contestants = {
            "sps": (lambda s: sj.run(key, kernel, s, steps, keep=_first), start(key, kernel, x)),
            "blackjax": (scan(walk_step), jax.vmap(walk.init)(jnp.asarray(x))),
            "normals": (
                scan(lambda key, x: (x + jax.random.normal(key, (d,)), None)),
                jnp.asarray(x),
            ),
        }
        # Turn by turn, so that a busy moment hits all alike; the first turn compiles.
        turns = [[timed(*contestant)[1] for contestant in contestants.values()] for _ in range(6)]
        nanoseconds = np.median(turns[1:], axis=0) / (steps * chains * d) * 1e9
        return dict(zip(contestants, nanoseconds, strict=True))

    for shape in settings["shapes"]:
        yield "/".join(map(str, shape)), partial(measure, *shape)


def _table(results: dict[str, Any], settings: dict[str, Any]) -> str:
    rows = [
        [*shape.split("/"), ns["sps"], ns["sps"] / ns["blackjax"], ns["sps"] / ns["normals"]]
        for shape, ns in results.items()
    ]
    header = ["d", "chains", "key", "ns a coordinate", "times BlackJAX's walk", "times the normals"]
    return markdown(header, rows)


EXPERIMENTS = [
    Experiment("throughput", "an SPS step against a random walk's", _settings, _parts, table=_table)
]
