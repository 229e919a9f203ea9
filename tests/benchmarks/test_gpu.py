"""The benchmark for a GPU, and the sweep's bounds, on a CPU."""

import json
import tracemalloc
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import stereojax as sj
from benchmarks import cases, yardstick
from benchmarks.accelerator import checks, targets
from benchmarks.experiment import Setup
from benchmarks.paper import sweep_chains, sweep_runs
from stereojax.kernels.sps import SPS
from tests.helpers import MAX_Z, output_of, python

NOT_NEEDED = "matplotlib PIL psutil numpyro pymc pandas xarray nautilus"


@pytest.mark.slow
def test_the_command_needs_only_blackjax_and_show_draws_its_file(tmp_path):
    pytest.importorskip("blackjax"), pytest.importorskip("matplotlib")
    from benchmarks.__main__ import main

    hidden = f"import sys; sys.modules.update(dict.fromkeys({NOT_NEEDED.split()}))"
    (tmp_path / "sitecustomize.py").write_text(hidden)  # which the parts' processes run too
    code = "import sys; from benchmarks.__main__ import main; main(sys.argv[1:])"
    options = ["gpu", "--preset", "tiny", "--out", str(tmp_path)]
    path = f"{tmp_path}:{targets.__file__.partition('/benchmarks/accelerator')[0]}"
    output = output_of(python(code, "run", *options, PYTHONPATH=path), timeout=1300)
    assert not any(word in output for word in ("FAILED", "NOT RUN", "crashed", "stopped")), output
    assert output.count("right (") == 2 * len(checks.NAMES) and "`show gpu` draws" in output
    results = json.loads((tmp_path / "gpu.json").read_text())["results"]
    assert results["sweep"]["rows"]["2/default/t, ν = d"][0]["burn_in"] <= 30
    assert [list(each["rows"]) for each in results["contest/heavy_tail"].values()] == [["16"]] * 5
    main(["show", *options])
    assert {file.name for file in tmp_path.glob("*.png")} == {"gpu.png", "gpu_sweep.png"}


def test_the_checks_fail_a_kernel_without_its_jacobian_and_one_that_stands_still():
    class Forgetful(SPS):
        def _evaluate(self, *arguments):
            state = super()._evaluate(*arguments)
            return state.replace(point_logdensity=state.logdensity)

    right = checks.KERNELS["sps"](checks.logdensity)
    kernels = right, Forgetful(*vars(right).values()), sj.rwm(checks.logdensity, 1e6)
    verdicts = [checks.invariance(kernel, Setup(), 512)["verdict"] for kernel in kernels]
    assert verdicts == ["right", "too large an error", "the chains stood still"]


def test_the_checks_fail_products_with_the_digits_of_tf32(monkeypatch):
    with jax.enable_x64(False):
        assert checks.rounding(Setup(), 512)["verdict"] == "right"
        whole = checks.logdensity
        monkeypatch.setattr(
            checks, "logdensity", lambda x: whole(jax.lax.reduce_precision(x, 8, 10))
        )
        assert checks.rounding(Setup(), 512)["verdict"] == "too large an error"


def test_the_regressions_answer_agrees_with_importance_sampling():
    case, generator = targets.regression(40, 2), np.random.default_rng(0)
    proposal = stats.t(5, case.quantiles[2], case.quantiles[3] - case.quantiles[1])
    x = proposal.rvs((200_000, 3), generator)
    logs = np.asarray(jax.vmap(case.logdensity)(x)) - proposal.logpdf(x).sum(axis=1)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    shares = np.tensordot(weights, x[:, None] <= case.quantiles, 1)
    levels = yardstick.LEVELS[:, None]
    errors = np.sqrt(levels * (1 - levels) * (weights @ weights))
    assert np.all(np.abs(shares - levels) < MAX_Z * errors)


def test_the_hierarchys_marginal_is_its_joint_density_integrated():
    model = targets.groups(12)

    def integrated(hubs):  # exactly, since the effects are Gaussian given the hubs
        def joint(effects):
            return model.logdensity(jnp.concatenate([hubs, effects]))

        precision = -jax.hessian(joint)(np.zeros(12))
        mode = jnp.linalg.solve(precision, jax.grad(joint)(np.zeros(12)))
        return joint(mode) - jnp.linalg.slogdet(precision)[1] / 2 - model.marginal(hubs)

    assert np.ptp(jax.jit(jax.vmap(integrated))(np.array([[0, 0], [1, -2], [-3, 0.5]]))) < 1e-8


def test_a_large_card_gets_no_more_chains_than_the_sweep_needs():
    counts = [sweep_chains.num_chains(d, 60 * 2**30) for d in (2, 1000, 10_000)]
    assert counts == [1024] * 3 and sweep_chains.num_chains(10_000, 4 * 2**30) == 256


@pytest.mark.slow
def test_a_long_run_of_many_chains_is_scored_in_a_fixed_memory_as_if_all_were_kept():
    """Sixteen copies of 64 autoregressions stand in for the chains. Their draws would take 1 GB."""
    memory, shocks = 0.998, np.random.default_rng(0).standard_normal((64, 30_000, 5))
    series = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=1)[:, 5000:]

    def advance(key, first):
        draws = np.tile(series[:, first : first + 250], (16, 1, 1))
        return first + 250, draws, np.ones((1024, 250), int)

    chains, case = (
        sweep_chains.Chains(lambda *_: 0, advance),
        cases.independent(None, 4, stats.norm()),
    )
    tracemalloc.start()
    try:
        with mock.patch.object(sweep_runs, "_MAX_CHUNKS", 100):
            found = sweep_runs.mixing(chains, jax.random.key(0), np.zeros((1024, 5)), case, np.inf)
        assert tracemalloc.get_traced_memory()[1] < 400 * 2**20
    finally:
        tracemalloc.stop()
    # One draw in 8 is kept, and the autocorrelation times are near 500, so little is lost.
    unthinned = yardstick.score(case, series[..., [0, 1, 3, 4]]).ess / series[..., 0].size
    assert found["ess_per_evaluation"] == pytest.approx(unthinned, rel=0.03)
    assert found["esjd"] == pytest.approx(2 * (1 - memory), rel=0.01)
