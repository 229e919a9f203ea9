"""A request that the process has no memory for is refused first, by name."""

import sys

import pytest

from tests.helpers import output_of, python

UNDER_A_CAP = """
import resource, sys, warnings, jax, jax.numpy as jnp, numpy as np, psutil, stereojax as sj

warnings.simplefilter("ignore")
key, short = jax.random.key(0), {"method": "sps", "num_warmup": 0, "num_draws": 5}
normal, zeros = lambda x: -x @ x / 2, np.zeros(10)
result = sj.sample(key, normal, zeros, **short)
kind, use = getattr(resource, sys.argv[1]), psutil.Process().memory_info()
cap = (use.vms if kind == resource.RLIMIT_AS else use.data) + 2**31
resource.setrlimit(kind, (cap, cap))

def wide(x):
    covariance = x[0] ** 2 + jnp.eye(30_000)
    return normal(x) - jnp.sum(jnp.linalg.cholesky(covariance))

before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
for word, call in [
    ("num_draws", lambda: sj.sample(key, normal, zeros, num_draws=3_000_000)),
    ("num_chains", lambda: sj.sample(key, normal, zeros, num_chains=10**9)),
    ("num_chains", lambda: sj.sample(key, normal, zeros, num_chains=10**6, num_draws=1)),
    ("num_chains", lambda: sj.warmup(key, normal, zeros, num_chains=10**9)),
    ("evaluation of this density", lambda: sj.sample(key, wide, zeros)),
    ("scale='dense'", lambda: sj.sample(key, normal, np.zeros(20_000), scale="dense")),
    ("num_draws", lambda: sj.run(key, result.kernel, result.states, 10**7)),
    ("num_draws", lambda: sj.evidence(key, result, num_draws=10**9)),
]:
    try:
        call()
    except ValueError as error:
        print(word in str(error) and "this process may use" in str(error))
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 < 2**29)
print(sj.sample(key, normal, zeros, **short | {"num_draws": 2000}).draws.shape[1] == 2000)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_too_much_is_refused_before_it_is_allocated_and_a_modest_call_runs(limit):
    assert output_of(python(UNDER_A_CAP, limit), 120).split() == ["True"] * 10
