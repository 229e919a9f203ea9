import contextlib
import os
import re
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import stereojax as sj
from benchmarks import stages
from benchmarks.isolation import Cap, isolated_row
from benchmarks.process import within


def misbehave(how):
    yield {"process": os.getpid()}
    if how == "raise":
        raise KeyError("the cause")
    if how == "die":
        os._exit(3)
    held = np.ones(2**27 if how == "swell" else 1)
    for _ in range(0 if how == "finish" else 10**10):
        time.sleep(0 if how == "spin" else 1)
    yield {"size": held.size}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "seconds", "failure"),
    [
        ("finish", 60, None),
        ("spin", 0.3, "capped on time"),
        ("hang", 0.3, "capped on time"),
        ("swell", 60, "capped on memory"),
        ("raise", 60, "crashed"),
        ("die", 60, "crashed"),
    ],
)
def test_a_row_says_how_its_process_ended(how, seconds, failure):
    row = isolated_row(Cap(seconds, gibibytes=0.9), misbehave, how)
    assert row["failure"] == failure and ("size" in row) == (failure is None)
    assert ("the cause" in row.get("traceback", "")) == (how == "raise")
    assert not psutil.pid_exists(row["process"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "seconds", "failure"),
    [("finish", 120, "None"), ("spin", 15, "stopped after 15 s"), ("raise", 120, "the cause")],
)
def test_a_budget_of_wall_time_keeps_the_rows_so_far(how, seconds, failure):
    found = within(seconds, misbehave, how)
    assert failure in str(found["failure"]) and ("size" in found["rows"]) == (how == "finish")
    assert not psutil.pid_exists(found["rows"]["process"])


def test_every_stage_names_files_that_exist():
    files = [path.as_posix() for path in Path(sj.__file__).parent.rglob("*.py")]
    for pattern in stages.FILES.values():
        found = [file for file in files if re.search(rf"stereojax/{pattern}\.py", file)]
        assert len(found) == pattern.count("|") + 1, pattern


@pytest.mark.parametrize("moments", [(1, 3, 5), (1, 5, 3)])
def test_a_sample_goes_to_its_stage_unless_jax_was_compiling(moments):
    samples = [stages._Sample("exploring", moment, 3, 1) for moment in moments]
    spans = [(2, 4, "tracing", True), (4, 6, "compiling", False)]
    assert stages._totals(samples, spans) == {"tracing": 3, "compiling": 2, "exploring": 4}


def test_a_limit_that_is_swallowed_comes_again():
    def spin():
        return sum(n % 2 for n in range(10**9))

    with stages.profiled(0.05) as found:
        with contextlib.suppress(BaseException):
            spin()
        spin()
    assert found["failure"] == "capped on time"


def test_a_call_is_ended_at_its_limit_with_its_stages(key):
    with stages.profiled(1.0) as found:
        sj.sample(key, lambda x: -jnp.sum(x**4), np.zeros(7), num_draws=1000, thin=10**5)
    assert found["failure"] == "capped on time" and "tracing" in found["stages"]
