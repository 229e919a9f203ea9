import dataclasses
import shutil
import signal
import time

import jax
import numpy as np
import pytest

import stereojax as sj
from stereojax.inference import storage
from stereojax.tuning import efficiency
from tests.helpers import Pair, assert_same, family, output_of, python, quietly


def call(**changes):
    arguments = {"key": jax.random.key(0), "logdensity": family(), "position": np.zeros(3)}
    return quietly(**arguments | {"num_warmup": 200, "num_draws": 150} | changes)


def recorded(result):
    return result.draws, result.logdensity, result.info


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("method", ["auto", "shmc", pytest.param("sbps", marks=pytest.mark.slow)])
def test_asking_for_more_extends_a_run_bit_for_bit(tmp_path, method):
    whole = call(method=method, num_draws=300)
    call(method=method, checkpoint=tmp_path, num_draws=37)
    assert_same(recorded(call(method=method, checkpoint=tmp_path, num_draws=300)), recorded(whole))
    assert_same(recorded(sj.load(tmp_path)), recorded(whole))
    assert_same(call(method=method, checkpoint=tmp_path, num_draws=5).draws, whole.draws[:, :5])
    assert sj.load(tmp_path).draws.shape[1] == 300


@pytest.mark.parametrize("failing_write", [0, 1, 7, -3, -2, -1])
def test_a_failed_write_loses_nothing(finished, tmp_path, monkeypatch, failing_write):
    # One write at the start and one a stage, and then a chunk and the state that lists it.
    total = 3 + storage.read(finished / "state.npz", "checkpoint")["stages_done"]
    savez, writes, failing_write = np.savez, iter(range(1000)), failing_write % total

    def full_disk(file, **arrays):
        if next(writes) == failing_write:
            file.write(b"half a file")
            raise OSError("No space left on device")
        savez(file, **arrays)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(np, "savez", full_disk)
        call(checkpoint=tmp_path)
    assert (tmp_path / "state.npz").exists() == (failing_write > 0)
    assert_same(recorded(call(checkpoint=tmp_path)), recorded(call()))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    call(checkpoint=folder)
    return folder


@pytest.mark.parametrize(
    "change",
    [
        {"key": jax.random.key(1)},
        {"logdensity": family(df=5.001)},
        {"position": np.ones(3)},
        {"method": "sss"},
        {"num_chains": 8},
        {"num_warmup": 201},
        {"thin": 2},
        {"scale": "dense"},
        {"layers": ("affine",)},
        {"keep": lambda x: 2 * x},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_run_is_refused_by_name(finished, change):
    before = contents(finished)
    with pytest.raises(ValueError, match=f"different {next(iter(change))}"):
        call(checkpoint=finished, **change)
    assert contents(finished) == before


@pytest.mark.parametrize("name", ["state.npz", "draws-000000000.npz"])
@pytest.mark.parametrize("damage", ["cut", "flipped", "emptied", "deleted"])
def test_damage_is_refused_by_name(finished, tmp_path, name, damage):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    data = bytearray((tmp_path / name).read_bytes())
    data[data.rindex(b"\x93NUMPY") + 128] ^= 1
    if damage == "deleted":
        (tmp_path / name).unlink()
    else:
        (tmp_path / name).write_bytes({"cut": data[:-100], "flipped": data, "emptied": b""}[damage])
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"{name} is (damaged|missing)"):
        call(checkpoint=tmp_path, num_draws=200)
    assert contents(tmp_path) == before


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        call().save(tmp_path / "result.npz")
    with pytest.raises(ValueError, match="version 99; upgrade"):
        sj.load(tmp_path / "result.npz")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Custom:
    z: jax.Array
    a: jax.Array


def structured(x):
    return {"pair": Pair(x[0], x[1:]), "list": [x > 0, (x[2],)], "custom": Custom(x[0], x[1])}


def test_results_and_checkpoints_keep_the_structure(tmp_path):
    call(keep=structured, checkpoint=tmp_path, num_draws=20)
    result = call(keep=structured, checkpoint=tmp_path)
    assert_same(result.draws, call(keep=structured).draws)
    result.save(tmp_path / "result")
    loaded = sj.load(tmp_path / "result")
    assert_same(jax.tree.leaves(loaded.draws), jax.tree.leaves(result.draws))
    assert_same((loaded.info, loaded.projection), (result.info, result.projection))
    assert loaded.summary().names == result.summary().names
    assert repr(loaded) == repr(result)


def test_a_resumed_run_keeps_its_kernel_when_the_judging_changes(tmp_path, monkeypatch):
    whole = call()
    call(checkpoint=tmp_path, num_draws=37)
    merits = efficiency.merits
    monkeypatch.setattr(efficiency, "merits", lambda *arguments: -merits(*arguments))
    assert not np.array_equal(call().draws, whole.draws)
    assert_same(recorded(call(checkpoint=tmp_path)), recorded(whole))


KILLED = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[2])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import stereojax as sj
from tests.helpers import family
sys.modules["stereojax.inference.sample"]._SAVE_SECONDS = 0
sj.sample(jax.random.key(0), family(), np.zeros(3), num_draws=8000, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_killed_at_twenty_random_moments(tmp_path):
    def wait_for(pattern, folder, process):
        deadline = time.monotonic() + 600
        while not any(folder.glob(pattern)) and process.poll() is None:
            assert time.monotonic() < deadline
            time.sleep(0.005)
        return time.monotonic()

    def start(folder):
        return python(KILLED, folder, tmp_path / "cache")

    output_of(start(tmp_path / "whole"))
    # Kills take turns between warm-up and sampling, however unequal their lengths.
    marks, process = ("state.npz", "draws-*.npz"), start(tmp_path / "timed")
    times = [wait_for(mark, tmp_path / "timed", process) for mark in marks]
    output_of(process)
    windows = np.diff([*times, time.monotonic()]) * (1, 0.5)  # the checks and the exit come last
    whole, generator, stages = call(num_warmup=None, num_draws=8000), np.random.default_rng(0), []
    for attempt in range(100):
        process = start(folder := tmp_path / str(attempt))
        wait_for(marks[attempt % 2], folder, process)
        time.sleep(generator.uniform(0, windows[attempt % 2]))
        process.send_signal(signal.SIGKILL)
        process.communicate()
        if process.returncode != -signal.SIGKILL:
            continue  # it had already finished
        stages.append(bool(storage.read(folder / "state.npz", "checkpoint")["files"]))
        assert_same(
            recorded(call(num_warmup=None, num_draws=8000, checkpoint=folder)), recorded(whole)
        )
        if len(stages) >= 20 and len(set(stages)) == 2:
            break
    assert len(stages) >= 20 and len(set(stages)) == 2, "kills must hit warm-up and sampling"
