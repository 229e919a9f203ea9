import collections
import dataclasses
import shutil
import signal
import sys
import time
import types

import jax
import numpy as np
import pytest

import stereojax as sj
from stereojax.adaptation.tuning import trials
from stereojax.density import identity
from stereojax.storage import checkpoint, files, private
from tests.helpers import (
    MAX_Z,
    Colour,
    Level,
    Pair,
    assert_same,
    family,
    family_error,
    output_of,
    python,
    quietly,
)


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
def test_a_failed_write_loses_nothing(tmp_path, monkeypatch, failing_write):
    # One write at the start, one a stage and one for the kernel; then a chunk and its state.
    savez, counted = np.savez, []
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", lambda file, **arrays: counted.append(savez(file, **arrays)))
        call(checkpoint=tmp_path / "counted")
    writes, failing_write = iter(range(1000)), failing_write % len(counted)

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
        patch.setattr(files, "FORMAT_VERSION", 99)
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
    work = trials.Contest.work
    monkeypatch.setattr(trials.Contest, "work", lambda *arguments: -work(*arguments))
    assert_same(recorded(call(checkpoint=tmp_path)), recorded(whole))


@pytest.mark.parametrize("method", ["sss", "shmc"])
def test_another_release_goes_on_from_the_core_alone(tmp_path, monkeypatch, method):
    whole = call(method=method, num_draws=40)
    call(method=method, checkpoint=tmp_path, num_draws=37)
    monkeypatch.setattr(private, "__version__", "another")
    resumed = call(method=method, checkpoint=tmp_path, num_draws=1000)
    assert_same(resumed.draws[:, :37], whole.draws[:, :37])
    np.testing.assert_allclose(resumed.draws[:, :40], whole.draws, rtol=1e-6)
    assert resumed.reason == whole.reason and family_error(resumed.draws) < MAX_Z


def test_keys_that_sort_otherwise_as_strings_resume_in_their_places(tmp_path):
    def keep(x):
        ordered = collections.OrderedDict({Colour.RED: x[0], "z": None, 3: x[:0]})
        halved = x[1].astype(jax.numpy.bfloat16)
        return {np.int64(2): x[0], np.int64(10): {Level.HIGH: ordered, Level.LOW: halved}}

    call(keep=keep, checkpoint=tmp_path, num_draws=20)
    result = call(keep=keep, checkpoint=tmp_path)
    assert_same(result.draws, call(keep=keep).draws)
    assert_same(sj.load(tmp_path).draws, result.draws)


def test_a_changed_datum_is_refused_however_large_the_log_density(tmp_path, monkeypatch):
    def run(datum):
        logdensity = family(np.float32, loc=datum, offset=-6e5)
        return call(logdensity=logdensity, position=np.zeros(3, np.float32), checkpoint=tmp_path)

    run(0)
    with pytest.raises(ValueError, match="different logdensity: its code or its data"):
        run(1e-4)
    monkeypatch.setattr(identity, "__version__", "another")  # which may trace it apart
    run(0)
    with pytest.raises(ValueError, match="different logdensity: its values"):
        run(0.3)


def test_another_release_tells_one_keep_from_another(tmp_path, monkeypatch):
    call(keep=lambda x: x[0], checkpoint=tmp_path)
    monkeypatch.setattr(identity, "__version__", "another")
    call(keep=lambda x: x[0], checkpoint=tmp_path)
    with pytest.raises(ValueError, match="different keep"):
        call(keep=lambda x: x[1], checkpoint=tmp_path)


def test_a_warning_outlives_a_longer_call_a_shorter_one_and_loading(tmp_path):
    def run(num_draws, **options):
        return call(
            logdensity=family(df=1e4, loc=[0, 0, 15], mirror=0),
            initial_positions=np.outer(np.resize([1, -1], 16), [0, 0, 15.0]),
            keep=lambda x: x[0],
            method="sps",
            num_warmup=0,
            num_draws=num_draws,
            **options,
        )

    assert "stay apart" in run(1000, checkpoint=tmp_path).warnings[0]
    longer = run(1003, checkpoint=tmp_path).warnings
    assert "stay apart" in longer[0] and longer == run(1003).warnings
    run(2, checkpoint=tmp_path)
    assert sj.load(tmp_path).warnings[0] == longer[0]


def test_a_run_that_was_never_checked_says_so_when_loaded(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(checkpoint.Checkpoint, "save_findings", lambda *_: sys.exit())
        call(checkpoint=tmp_path)
    assert "has not ended" in sj.load(tmp_path).warnings[-1]
    assert call(checkpoint=tmp_path).warnings == sj.load(tmp_path).warnings


def test_what_cannot_be_stored_is_refused_before_any_work(tmp_path):
    with pytest.raises(TypeError, match=r"key .* cannot be stored"):
        call(keep=lambda x: {frozenset(): x}, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="position is not a pytree"):
        call(position={1: 0.0, "a": 0.0}, checkpoint=tmp_path / "run")
    assert not (tmp_path / "run").exists()


HOLDER = """
import sys, pathlib, time
from stereojax.storage.lock import exclusive
with exclusive(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    time.sleep(300)
"""


def test_a_second_job_is_refused_and_a_killed_one_leaves_no_lock(tmp_path):
    process = python(HOLDER, tmp_path)
    try:
        assert process.stdout.readline() == "held\n"
        with pytest.raises(RuntimeError, match="in use by another job"):
            call(checkpoint=tmp_path)
        assert not (tmp_path / "state.npz").exists()
    finally:
        process.kill()
        process.communicate()
    assert_same(recorded(call(checkpoint=tmp_path)), recorded(call()))


def test_a_days_run_writes_few_files_and_a_kill_loses_little(tmp_path, monkeypatch):
    now, saves = [0.0], [0]
    monkeypatch.setattr(checkpoint, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    store = checkpoint.Checkpoint(tmp_path, None, types.SimpleNamespace(settings={}, signatures={}))
    monkeypatch.setattr(store, "_write", lambda *_: None)
    for drawn in range(1, 2 * 86_400):  # a chunk every half second
        now[0] += 0.5
        if store.is_due(saves[-1], drawn):
            saves.append(drawn)
            store._commit()
    assert len(saves) < 800
    assert np.all(np.diff(saves) <= np.maximum(0.01 * np.array(saves[1:]) + 1, 5))


KILLED = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[2])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import stereojax as sj
from tests.helpers import family
sys.modules["stereojax.storage.checkpoint"]._SAVE_SECONDS = 0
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
        stages.append(bool(files.read(folder / "state.npz", "checkpoint")["files"]))
        assert_same(
            recorded(call(num_warmup=None, num_draws=8000, checkpoint=folder)), recorded(whole)
        )
        if len(stages) >= 20 and len(set(stages)) == 2:
            break
    assert len(stages) >= 20 and len(set(stages)) == 2, "kills must hit warm-up and sampling"
