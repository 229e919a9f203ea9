import os
import socket
from ipaddress import ip_address
from pathlib import Path

import jax
import numpy as np
import pytest

import stereojax as sj
from stereojax.engine.devices import chain_mesh
from stereojax.engine.host_memory import cgroup_limits
from tests.helpers import MAX_Z, assert_same, family_error, layered, output_of, python

SPREAD = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 2:
    address = sys.argv[2]
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
import stereojax as sj
from stereojax.engine.host_memory import cgroup_limits
from tests.helpers import family
options = {"num_chains": 17, "checkpoint": sys.argv[1] + "/checkpoint", "num_warmup": 250}
options["devices"] = jax.devices()
result = sj.sample(jax.random.key(0), family(df=2, loc=30), np.zeros(3), **options)
result.save(f"{sys.argv[1]}/{jax.process_index()}.npz")
print(jax.device_count())
"""


def check(result):
    assert result.draws.shape == (17, 1000, 3) and result.warnings == ()
    assert len(np.unique(result.draws[:, -1, 0])) == 17
    assert family_error(result.draws, df=2, loc=30) < MAX_Z


@pytest.mark.slow
def test_chains_that_do_not_divide_among_three_devices(tmp_path):
    assert output_of(python(SPREAD, tmp_path, JAX_NUM_CPU_DEVICES="3")).split()[-1] == "3"
    check(sj.load(tmp_path / "0.npz"))


MOVED = """
import sys, jax, numpy as np, stereojax as sj
from tests.helpers import family
jax.config.update("jax_enable_x64", True)
for count, num_draws in ((1, 100), (3, 200), (2, 1000)):
    options = {"num_chains": 17, "checkpoint": sys.argv[1], "devices": jax.devices()[:count]}
    options |= {"method": "sss", "num_draws": num_draws}
    sj.sample(jax.random.key(0), family(df=2, loc=30), np.zeros(3), **options)
"""


@pytest.mark.slow
def test_a_checkpoint_goes_on_with_other_devices(tmp_path):
    output_of(python(MOVED, tmp_path, JAX_NUM_CPU_DEVICES="3"))
    check(sj.load(tmp_path))


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    # JAX's CPU collectives bind to whatever the host's name resolves to.
    lines = Path("/etc/hosts").read_text().splitlines()
    entries = [line.split() for line in lines if not line.startswith("#")]
    addresses = [entry[0] for entry in entries if socket.gethostname() in entry[1:]]
    if not addresses or not all(ip_address(address).is_loopback for address in addresses):
        pytest.skip("this host's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    uncached = {"JAX_ENABLE_COMPILATION_CACHE": "false"}  # as the warning below advises
    processes = [python(SPREAD, tmp_path, address, rank, **uncached) for rank in range(2)]
    try:
        assert [output_of(process).split()[-1] for process in processes] == ["2", "2"]
    finally:
        for process in processes:
            process.kill()
    first = sj.load(tmp_path / "0.npz")
    check(first)
    assert_same(first.draws, sj.load(tmp_path / "1.npz").draws)
    assert_same(first.draws, sj.load(tmp_path / "checkpoint").draws)


def test_several_cpu_processes_are_warned_off_the_compilation_cache(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.warns(UserWarning, match="JAX_ENABLE_COMPILATION_CACHE=false"):
        chain_mesh(jax.devices("cpu")[:1])


def test_cpu_devices_are_used_only_if_they_are_named():
    code = "from stereojax.engine.devices import *; print(chain_mesh(None))"
    assert output_of(python(code, JAX_NUM_CPU_DEVICES="100")) == "None\n"


def cuda_text(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text and "f64" not in text
    return text


@pytest.mark.parametrize(
    "make",
    [
        lambda f, p: sj.sps(f, 0.1, projection=p),
        lambda f, p: sj.gsps(f, 0.1, cov=np.eye(20)),
        lambda f, p: sj.rsps(f, 0.1, projection=p),
        lambda f, p: sj.sss(f, projection=p),
        lambda f, p: sj.shmc(f, 0.1, 3, projection=p),
        lambda f, p: sj.smtm(f, 0.1, 3, projection=p),
        lambda f, p: sj.sbps(f, 1.0, projection=p),
        lambda f, p: sj.rwm(f, 0.1),
        lambda f, p: sj.bps(f, 1.0),
    ],
    ids=["sps", "gsps", "rsps", "sss", "shmc", "smtm", "sbps", "rwm", "bps"],
)
def test_kernels_lower_for_cuda(key, make):
    def chains(key, x):
        kernel = make(sj.targets.student_t(20, 3).logdensity, layered(20))
        return sj.run(key, kernel, jax.vmap(kernel.init, (None, 0))(key, x), 10)[1].draws

    with jax.enable_x64(False):
        text = cuda_text(chains, key, np.zeros((4, 20), np.float32))
    assert text.count("stablehlo.dot_general") == text.count("precision = [HIGHEST, HIGHEST]")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "d"), [("auto", 20), ("sbps", 300), ("gsps", 3)])
def test_warmup_lowers_for_cuda(key, method, d):
    def tuned(key, x):
        logdensity = sj.targets.student_t(d, 3).logdensity
        return jax.tree.leaves(sj.warmup(key, logdensity, x, method, use_gradient=method != "gsps"))

    with jax.enable_x64(False):
        text = cuda_text(tuned, key, np.zeros(d, np.float32))
    assert text.count("stablehlo.dot_general") == text.count("precision = [HIGHEST, HIGHEST]") > 0


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
def test_the_threads_follow_the_affinity():
    code = (
        "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
        "from stereojax.core.threads import usable_cores; print(usable_cores())"
    )
    assert output_of(python(code)) == "1\n"


@pytest.mark.parametrize(
    ("line", "folder", "file"),
    [("0::/job/step", "", "memory.max"), ("4:memory:/job/step", "memory", "memory.limit_in_bytes")],
)
def test_the_memory_limit_of_an_enclosing_control_group(tmp_path, line, folder, file):
    job = tmp_path / "sys/fs/cgroup" / folder / "job"
    for path, text in {
        tmp_path / "proc/self/cgroup": f"5:cpu:/other\n{line}",
        job / file: "1000",
        job / "step" / file: "max",
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert list(cgroup_limits(tmp_path)) == [1000]


CACHED = """
import sys, jax, numpy as np, stereojax as sj
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
sj.sample(jax.random.key(int(sys.argv[2])), lambda x: -x @ x / 2, np.zeros(20))
print(events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.slow
def test_the_persistent_cache_serves_another_process(tmp_path):
    (_, misses), second = (output_of(python(CACHED, tmp_path, seed)).split() for seed in range(2))
    assert int(misses) >= 2 and second == [misses, "0"]
