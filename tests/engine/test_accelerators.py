"""What differs on a GPU, as far as a CPU and the programs lowered for CUDA can show it."""

import dataclasses
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from stereojax.adaptation.problem import Request, make_problem
from stereojax.engine import batches, capacity, devices
from stereojax.kernels import loop
from tests.helpers import assert_same, output_of, python, quietly, start

MATRIX = np.eye(4) + 0.1
X = np.linspace(-1, 1, 12).reshape(3, 4)


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def precisions(text):
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    return {"".join(re.findall(r"precision = \[(\w+)", line)) or "DEFAULT" for line in products}


@jax.custom_vjp
def turned(x):
    return MATRIX @ x


turned.defvjp(lambda x: (MATRIX @ x, None), lambda _, score: (score @ MATRIX,))


@jax.jit
def with_products(x):
    return -(x @ MATRIX @ x) - jnp.sum(turned(x) ** 2)


class Mixing(sj.Layer):
    def forward(self, w):
        return turned(w)

    def inverse(self, x):
        return np.linalg.inv(MATRIX) @ x

    def log_jacobian(self, w):
        return 0.0


def one_step(kernel):
    return lambda key, x: jax.vmap(lambda x: kernel.step(key, kernel.init(key, x)))(x)


@pytest.mark.parametrize(
    "kernel",
    [
        sj.rwm(with_products, 0.1),
        sj.shmc(with_products, 0.1, 3, projection=sj.Projection(layers=[Mixing()])),
        sj.bps(with_products, 1.0, rate_bound=lambda x, v: (9 + v @ MATRIX @ v, 1.0)),
    ],
    ids=["rwm", "shmc through a layer", "bps with a bound"],
)
def test_the_users_products_have_full_precision_in_a_bare_kernel(key, kernel):
    assert precisions(lowered(jax.grad(with_products), X[0])) == {"DEFAULT"}
    assert precisions(lowered(one_step(kernel), key, X)) == {"HIGHEST"}


def test_so_do_the_programs_of_sample_and_what_they_keep(key):
    problem = make_problem(Request(key=key, logdensity=with_products, position=X[0]))
    assert precisions(lowered(problem.programs.evaluate, X)) == {"HIGHEST"}
    kernel = sj.sss(with_products)
    states = start(key, kernel, X)
    text = lowered(lambda key: sj.run(key, kernel, states, 2, keep=lambda x: MATRIX @ x), key)
    assert precisions(text) == {"HIGHEST"}


def test_a_precision_that_the_user_chose_stays(key):
    with jax.default_matmul_precision("high"):
        assert precisions(lowered(one_step(sj.shmc(with_products, 0.1, 3)), key, X)) == {"HIGH"}
    own = sj.rwm(lambda x: -jnp.sum(jnp.matmul(MATRIX, x, precision="default") ** 2), 0.1)
    assert precisions(lowered(one_step(own), key, X)) == {"DEFAULT"}


@pytest.mark.extras
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_the_products_in_a_librarys_model_have_full_precision(key, library):
    module = pytest.importorskip(library)
    if library == "pymc":
        with module.Model() as model:
            module.Normal("y", MATRIX @ module.Normal("x", shape=4), observed=X[0])
    else:

        def model():
            x = module.sample("x", module.distributions.Normal(np.zeros(4)))
            module.sample("y", module.distributions.Normal(MATRIX @ x), obs=X[0])

    result = getattr(sj.interop, library).sample(key, model, search=0)
    step = jax.vmap(result.kernel.step, (None, 0))
    assert precisions(lowered(step, key, result.states)) == {"HIGHEST"}


LOOPS = {"sss": sj.sss(with_products, uniform_tries=1), "sbps": sj.sbps(with_products, 1.0, 0.5)}


@pytest.mark.parametrize("name", LOOPS)
def test_several_ticks_a_turn_give_the_same_draws(key, monkeypatch, name):
    kernel = LOOPS[name]

    def outcome():
        jax.clear_caches()
        states = start(key, kernel, X)
        return sj.run(key, kernel, states, 5, 2), jax.vmap(kernel.step, (None, 0))(key, states)

    one_by_one = outcome()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, default, **_: default(*a))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), outcome(), one_by_one)
    jax.clear_caches()


@pytest.mark.parametrize("name", LOOPS)
def test_only_an_accelerator_gets_the_static_inner_loop(key, name):
    states = start(key, LOOPS[name], X)
    for function in (one_step(LOOPS[name]), lambda key, _: sj.run(key, LOOPS[name], states, 5)):
        cpu, cuda = (lowered(function, key, X, platform=each) for each in ("cpu", "cuda"))
        bound = rf"cond {{\s+\S+ = stablehlo.constant dense<{loop.TICKS_PER_TURN}>"
        assert [len(re.findall(bound, text)) for text in (cpu, cuda)] == [0, 1]


def test_outside_code_is_called_as_the_platform_of_the_program_needs(key, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    density = sj.black_box(lambda x: -x @ x)
    assert "buffer" in lowered(density, X[0], platform="cpu")
    assert_same(jax.jit(density)(X[0]), jnp.asarray(-X[0] @ X[0]))


@pytest.mark.parametrize(("platform", "backend"), [("cpu", "gpu"), ("gpu", "cpu")])
def test_choices_follow_the_chains_devices(key, monkeypatch, platform, backend):
    mesh = types.SimpleNamespace(local_devices=[types.SimpleNamespace(platform=platform)])
    found = make_problem(Request(key=key, logdensity=with_products, position=X[0])).programs
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(batches, "_jitted", lambda function, static, on_cpu, *_: on_cpu)
    placed = dataclasses.replace(found, mesh=mesh)
    assert placed._compiled(None, (), ()) == (placed.block_shape[0] == 16) == (platform == "cpu")


def test_an_accelerator_evaluates_wide_blocks_with_one_wait(key, monkeypatch):
    monkeypatch.setattr(devices, "is_cpu", lambda mesh: False)
    problem = make_problem(Request(key=key, logdensity=lambda x: -x @ x, position=X[0]))
    found, prices, sphere = problem.programs, problem.prices, sj.Projection()
    on_cpu = prices._replace(lanes=1)
    assert prices.evaluation(sphere) < on_cpu.evaluation(sphere)
    assert prices.evaluation(sphere, True) == on_cpu.evaluation(sphere, True)
    x, waits = np.random.default_rng(0).normal(size=(70_001, len(X[0]))), []
    monkeypatch.setattr(batches, "to_host", lambda tree: waits.append(1) or jax.device_get(tree))
    values, scores = found.evaluate(x)
    assert found.block_shape[0] == 4096 and len(waits) == 1
    np.testing.assert_allclose(np.c_[values, scores], np.c_[-(x**2).sum(1), -2 * x], rtol=1e-5)


ELSEWHERE = """
import jax, numpy as np, stereojax as sj
from stereojax.inference import recorder
used, device_get = set(), jax.device_get
def noted(tree):
    used.update(x.device.id for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return device_get(tree)
jax.device_get = noted
y = np.arange(3.0)
options = {"devices": jax.devices()[1:], "keep": lambda x: 2 * x}
sj.sample(jax.random.key(0), lambda x: -(x - y) @ (x - y), np.zeros(3), **options)
print(used)
"""


@pytest.mark.slow
def test_a_whole_call_stays_on_the_devices_that_it_was_given():
    assert output_of(python(ELSEWHERE, JAX_NUM_CPU_DEVICES="2")) == "{1}\n"


def with_memory(monkeypatch, num_bytes):
    card = types.SimpleNamespace(
        platform="gpu", device_kind="Card", memory_stats=lambda: {"bytes_limit": num_bytes}
    )
    monkeypatch.setattr(devices, "local", lambda mesh: [card])


@pytest.mark.parametrize("call", [sj.sample, sj.warmup])
def test_too_many_chains_for_the_device_are_refused_at_once(key, monkeypatch, compilations, call):
    with_memory(monkeypatch, 2**30)
    before = len(compilations)
    with pytest.raises(ValueError, match=r"100000 chains .* 1\.0 GiB of the Card\. Lower num_ch"):
        call(key, lambda x: -x @ x, np.zeros(1000), num_chains=100_000)
    assert len(compilations) == before


def test_so_is_a_density_whose_batch_does_not_fit_and_not_one_that_does(key, monkeypatch):
    design = np.random.default_rng(0).standard_normal((20_000, 2))

    def logdensity(x):
        return -jnp.sum(jnp.logaddexp(0, design @ x)) / 1e4

    with_memory(monkeypatch, 2**26)
    with pytest.raises(ValueError, match="1024 chains of this density need at least"):
        sj.sample(key, logdensity, np.zeros(2), num_chains=1024, num_draws=10)
    result = quietly(key, logdensity, np.zeros(2), "sps", num_warmup=10, num_draws=10, search=0)
    assert result.draws.shape == (16, 10, 2)


def test_a_cpu_states_no_limit():
    assert capacity.device_memory(None) == np.inf
