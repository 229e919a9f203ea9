"""A user's program for release 0.3.0, which uses every name that it added. Never edit it."""

import pickle
import sys
import warnings
from multiprocessing.pool import ThreadPool
from pathlib import Path

import bambi
import jax
import jax.numpy as jnp
import numpy as np
import pandas

import stereojax as sj

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("error", sj.SamplingWarning)
folder, key = Path(sys.argv[1]), jax.random.key(0)


def near(value, expected, tolerance):
    np.testing.assert_allclose(value, expected, rtol=0, atol=tolerance)


# Several modes. With an ESS of 1000 a share has an error under 0.016, and a mean of 0.032.
def two(x):
    return jnp.logaddexp(np.log(3) - jnp.sum((x - 6) ** 2) / 2, -jnp.sum((x + 6) ** 2) / 2)


options = {"bounds": (-20, 20), "layers": ["affine", "radial", "field"], "search": 1}
result = sj.sample(key, two, np.full(2, 6.0), min_ess=1000, max_seconds=3600, **options)
modes = result.modes
assert isinstance(modes, sj.Modes) and len(modes) == 2 and modes.is_complete and modes.search
near(modes.weights, [0.75, 0.25], 4.5 * modes.errors[0])
near(modes.locations, [[6, 6], [-6, -6]], 1)
near(result.mode.mean(), 0.25, 0.07)
kernel = sj.warp_u(two, projections=modes.projections, weights=modes.weights, local=sj.sss(two))
states = jax.vmap(kernel.init)(jax.random.split(key, 16), result.draws[:, -1])
states, trace = sj.run(key, kernel, states, 10)
assert np.all(trace.mode[:, -1] == states.mode)

# Warm starts and pickles
near(pickle.loads(pickle.dumps(result)).draws, result.draws, 0)
result.save(folder / "result.npz")
again = sj.sample(key, two, np.full(2, 6.0), warm_start=sj.load(folder / "result.npz"), **options)
near(np.mean(again.draws[..., 0] > 0), 0.75, 0.07)

# Black boxes
with ThreadPool(2) as pool:
    boxed = sj.black_box(lambda x: -x @ x / 2, gradient=lambda x: -x, pool=pool)
    near(jax.grad(boxed)(jnp.ones(2)), -1, 1e-12)
near(jax.grad(sj.black_box(lambda x: (-x @ x / 2, -x), gradient=True))(jnp.ones(2)), -1, 1e-12)

# Bridges
program = "data { real y; } parameters { real x; } model { y ~ normal(x, 1); }"
near(sj.interop.stan.sample(key, model=program, data={"y": 2.0}).draws["x"].mean(), 2, 0.15)
table = pandas.DataFrame({"y": 2 + np.tile([-1.0, 1.0], 50)})
fitted = sj.interop.bambi.sample(key, model=bambi.Model("y ~ 1", table), omit_offsets=True)
near(fitted.draws["Intercept"].mean(), 2, 0.015)
print("done")
