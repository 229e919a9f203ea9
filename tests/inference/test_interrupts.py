"""Once there are draws, neither Ctrl-C nor a failure in the checks loses them."""

import itertools

import numpy as np
import pytest

import stereojax as sj
from stereojax.inference import verdict
from stereojax.storage.checkpoint import Checkpoint
from tests.helpers import assert_same, family, output_of, python, quietly

ZEROS = np.zeros(3)


def test_an_interrupt_inside_a_black_box_returns_the_draws_so_far(key):
    calls, interrupt_at = itertools.count(), [3]

    def outside(x):
        if next(calls) == interrupt_at[0]:
            raise KeyboardInterrupt
        return -np.abs(x[:, 0])

    options = {"method": "sps", "num_warmup": 0, "num_draws": 5000}
    logdensity = sj.black_box(outside, batched=True)
    with pytest.raises(KeyboardInterrupt):
        sj.sample(key, logdensity, ZEROS[:1], **options)
    interrupt_at[0] = 3000
    with pytest.warns(sj.SamplingWarning, match="Interrupted after"):
        assert 0 < sj.sample(key, logdensity, ZEROS[:1], **options).draws.shape[1] < 3000


def failing(patch, owner, name, times=1, error=KeyboardInterrupt):
    """Raise just after the next so many calls of a function have done their work."""
    function, calls = getattr(owner, name), itertools.count()

    def patched(*arguments):
        returned = function(*arguments)
        if next(calls) < times:
            raise error
        return returned

    patch.setattr(owner, name, patched)


@pytest.mark.parametrize("min_ess", [None, 500])
@pytest.mark.parametrize(
    ("name", "times", "message"),
    [
        ("probe_density", 1, "before the checks that ask the density"),
        ("find_problems", 1, "before the checks that ask the density"),
        ("find_problems", 2, "before any check"),
    ],
)
def test_an_interrupt_in_the_checks_returns_every_draw(
    key, monkeypatch, name, times, message, min_ess
):
    whole = sj.sample(key, family(), ZEROS)
    failing(monkeypatch, verdict, name, times)
    with pytest.warns(sj.SamplingWarning, match=message):
        draws = sj.sample(key, family(), ZEROS, min_ess=min_ess).draws
    assert_same(draws, whole.draws[:, : 100 if min_ess else None])


def test_an_interrupt_in_a_save_leaves_a_sound_checkpoint(key, monkeypatch, tmp_path):
    failing(monkeypatch, Checkpoint, "save_draws")
    first = quietly(key, family(), ZEROS, checkpoint=tmp_path)
    assert "Interrupted" in first.warnings[0]
    assert_same(sj.load(tmp_path).draws, first.draws)


def test_host_code_that_fails_in_the_checks_costs_no_draw(key, monkeypatch):
    failing(monkeypatch, verdict, "probe_density", error=OSError("the licence server is down"))
    density = sj.black_box(lambda x: -np.abs(x[:, 0]), batched=True)
    result = quietly(key, density, ZEROS[:1], "sps", num_warmup=0, num_draws=50)
    assert result.draws.shape[1] == 50 and "licence server is down" in result.warnings[0]


WITH_A_POOL = """
import concurrent.futures, multiprocessing, os, signal, sys, time, warnings
import jax, numpy as np, stereojax as sj
from stereojax.inference.recorder import Recorder

os.setsid()  # as a terminal gives a job a group of its own
signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
context, add, chunks = multiprocessing.get_context("spawn"), Recorder.add, []
Recorder.add = lambda *arguments: chunks.append(add(*arguments))
executor = lambda count: concurrent.futures.ProcessPoolExecutor(count, context)

class Interrupting:
    workers = {"pool": context.Pool, "executor": executor}[sys.argv[1]](2)

    def map(self, function, points):
        if chunks:
            os.killpg(os.getpid(), signal.SIGINT)
            time.sleep(1)
        return self.workers.map(function, points)

density = sj.black_box(np.sum, pool=Interrupting())
result = sj.sample(jax.random.key(0), density, np.zeros(1), "sps", num_warmup=0, bounds=(-1, 1))
print(result.draws.shape[1], result.warnings[0], flush=True)
signal.signal(signal.SIGTERM, signal.SIG_IGN)
os.killpg(os.getpid(), signal.SIGTERM)
os._exit(0)
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pool", "executor"])
def test_an_interrupt_that_ends_the_workers_too_returns_the_draws(kind):
    assert output_of(python(WITH_A_POOL, kind), 120).startswith("16 Interrupted after 16 of 1000")
