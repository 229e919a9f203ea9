"""The two promises. The fixtures are what each release wrote: never write them again."""

import dataclasses
import importlib
import inspect
import json
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from benchmarks import cases, yardstick
from stereojax.checks.finding import Kind
from stereojax.storage import files, private
from tests.helpers import MAX_Z, ROOT, assert_same, family, family_error, quietly

FIXTURES = ROOT / "tests" / "fixtures"
# Each release's file has the names and signatures that it added or widened.
INTERFACE = [
    entry
    for path in sorted(FIXTURES.glob("interface-*.json"))
    for entry in json.loads(path.read_text()).items()
]
pytestmark = pytest.mark.versions
ZEROS = np.zeros(3)
OPTIONAL = ("stereojax.plots", "stereojax.interop")


def breaks(function, released):
    """Why a call that suited the released signature might not suit this function."""
    now = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    by_name = {p.name: p for p in now}
    for index, (name, kind, *default) in enumerate(released):
        if name not in by_name or by_name[name].kind.name != kind:
            yield f"{name} is gone, or of another kind"
        elif kind == "POSITIONAL_OR_KEYWORD" and now[index].name != name:
            yield f"{name} has moved"
        elif default and repr(by_name[name].default) != default[0]:
            yield f"{name} has another default"
    for name in by_name.keys() - {name for name, *_ in released}:
        if (
            by_name[name].default is inspect.Parameter.empty
            and "VAR" not in by_name[name].kind.name
        ):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    "module",
    [
        pytest.param(name, marks=[pytest.mark.extras] * name.startswith(OPTIONAL))
        for name in sorted({entry.partition(":")[0] for entry, _ in INTERFACE})
    ],
)
def test_every_released_name_and_signature_still_works(module):
    if module.startswith(OPTIONAL):
        pytest.importorskip(module, exc_type=ImportError)
    names = importlib.import_module(module)
    for entry, released in INTERFACE:
        where, _, path = entry.partition(":")
        if where != module:
            continue
        name, _, member = path.partition(".")
        thing = getattr(names, name)
        assert name in names.__all__
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        if member and member not in [field.name for field in fields]:
            thing = getattr(thing, member)
        if released is not None:
            function = thing.__init__ if inspect.isclass(thing) else thing
            assert list(breaks(function, released)) == [], entry


def test_a_result_that_was_pickled_opens_with_its_kernel(key):
    """It is `sample` of `family` with a df of 2, with 16 chains of 10 draws."""
    result = pickle.loads((FIXTURES / "result-0.3.0.pickle").read_bytes())
    np.testing.assert_allclose(jax.vmap(family(df=2))(result.draws[0]), result.logdensity[0])
    assert len(result.modes) == 1 and "heavy, of index 2" in str(result)
    assert family_error(sj.run(key, result.kernel, result.states, 1000)[1].draws, df=2) < MAX_Z


def test_a_changed_signature_is_noticed():
    released = [["a", "POSITIONAL_OR_KEYWORD"], ["b", "POSITIONAL_OR_KEYWORD", "1"]]
    assert not list(breaks(lambda a, b=1, c=2: 0, released))
    for broken in (lambda a, c=2, b=1: 0, lambda a, b=2: 0, lambda a, b=1, *, c: 0, lambda a: 0):
        assert list(breaks(broken, released))


def assert_as_released(result, name, version=1):
    expected = np.load(FIXTURES / f"expected-v{version}.npz")
    assert_same(result.draws[:, :4], expected[f"{name}/draws"])
    leaves = [entry for entry in expected if entry.startswith(f"{name}/leaf")]
    assert_same(jax.tree.leaves(result.projection), [expected[leaf] for leaf in leaves])
    z = np.linspace(-1, 0.6, result.draws.shape[2] + 1)
    z /= np.linalg.norm(z)
    image, log_jacobian = jax.jit(lambda p: (p.forward(z), p.log_jacobian(z)))(result.projection)
    np.testing.assert_allclose(image, expected[f"{name}/image"], rtol=1e-10)
    np.testing.assert_allclose(log_jacobian, expected[f"{name}/log_jacobian"], rtol=1e-10)


def test_results_with_all_layers_and_with_a_low_rank_scale(tmp_path):
    layers, low_rank = (sj.load(FIXTURES / f"{name}-v1.npz") for name in ("layers", "low-rank"))
    assert layers.projection.radial and layers.projection.marginal
    assert isinstance(low_rank.projection.scale, sj.LowRankScale)
    for result, name in ((layers, "layers"), (low_rank, "low-rank")):
        assert_as_released(result, name)
        result.save(tmp_path / name)
        assert_as_released(sj.load(tmp_path / name), name)


@pytest.fixture
def copied(tmp_path):
    return lambda name: shutil.copytree(FIXTURES / name, tmp_path / name)


def test_a_run_stopped_in_sampling_goes_on(key, copied):
    folder = copied("sampling-v1")
    assert_as_released(sj.load(folder), "sampling")
    quietly(key, family(df=2), ZEROS, "shmc", num_draws=50, checkpoint=folder)
    result = sj.sample(key, family(df=2), ZEROS, "shmc", checkpoint=folder)
    assert_as_released(result, "sampling")
    assert_same(sj.load(folder).draws, result.draws)
    assert family_error(result.draws, df=2) < MAX_Z
    # The stored kernel goes on, and not one that this release would choose.
    assert np.ptp(result.info.num_evaluations) == 0


def test_a_run_stopped_in_warm_up_goes_on_and_says_how(key, copied):
    folder = copied("warmup-v1")
    with pytest.warns(UserWarning, match="warms up again from its stored positions"):
        result = sj.sample(key, family(df=2, loc=30), ZEROS, checkpoint=folder)
    assert family_error(result.draws, df=2, loc=30) < MAX_Z


def test_a_result_and_its_checkpoint(key, copied):
    result, folder = sj.load(FIXTURES / "result-v1.npz"), copied("checkpoint-v1")
    assert result.draws.shape == (16, 5, 3) and result.method in result.reason
    np.testing.assert_allclose(jax.vmap(jax.vmap(family()))(result.draws), result.logdensity)
    loaded = sj.load(folder)
    assert_same((loaded.draws, loaded.info), (result.draws, result.info))
    with pytest.raises(ValueError, match="different num_warmup"):
        sj.sample(key, family(), ZEROS, checkpoint=folder)
    resumed = sj.sample(key, family(), ZEROS, num_warmup=200, checkpoint=folder)
    assert_same(resumed.draws[:, :5], result.draws)
    assert family_error(resumed.draws) < MAX_Z


def test_numpy_keys_and_bfloat16_that_version_1_stored_badly(key, copied):
    def keep(x):
        return {np.int64(2): x[0], np.int64(10): (x[1] + 100).astype(jnp.bfloat16)}

    folder = copied("keys-v1")
    stored = sj.load(folder).draws
    assert stored["10"].dtype == jnp.bfloat16 and np.all(stored["10"] > 50)
    options = {"num_warmup": 200, "num_draws": 8, "keep": keep, "checkpoint": folder}
    resumed = quietly(key, family(), ZEROS, **options).draws
    assert_same([resumed[2][:, :4], resumed[10][:, :4]], [stored["2"], stored["10"]])
    assert_same(sj.load(folder).draws, resumed)


def test_version_2_with_a_flow_a_spline_a_hierarchy_and_bounds():
    result = sj.load(FIXTURES / "layers-v2.npz")
    kinds = [type(layer).__name__ for layer in result.projection.layers]
    assert kinds == ["Flow", "Marginal", "Conditional", "Bounds"]
    assert_as_released(result, "layers", 2)


@pytest.fixture
def later_release(monkeypatch):
    """One that cannot use a checkpoint's private part, and must go on from its core."""
    monkeypatch.setattr(private, "__version__", "later")


def test_version_2_stopped_in_sampling_goes_on_through_its_flow(copied, later_release):
    folder, case = copied("sampling-v2"), cases.load("swirl_6")
    assert_as_released(sj.load(folder), "sampling", 2)
    result = sj.sample(jax.random.key(2), case.logdensity, np.zeros(6), checkpoint=folder)
    assert_as_released(result, "sampling", 2)
    assert yardstick.score(case, result.draws).is_right


def test_version_2_stopped_in_warm_up_goes_on(copied, later_release):
    with pytest.warns(UserWarning, match="warms up again from its stored positions"):
        result = sj.sample(
            jax.random.key(2), family(df=2, loc=30), ZEROS, checkpoint=copied("warmup-v2")
        )
    assert family_error(result.draws, df=2, loc=30) < MAX_Z


def test_the_warnings_of_version_3_keep_their_words_and_get_their_kinds(copied, monkeypatch):
    path = copied("0.3.0/flow/sampling") / "state.npz"
    cut = (
        "max_seconds cut warm-up short, so the fit may be poor, and other modes may have been "
        "missed."
    )
    texts = ["From version 2.", cut, "The density looks improper.", "Chains miss a narrow region."]
    with monkeypatch.context() as as_then:
        as_then.setattr(files, "migrated", lambda tree, *_: tree)
        as_then.setattr(files, "FORMAT_VERSION", 3)
        old = files.read(path, "checkpoint")
        old["about"]["reason"] += f" {cut}"
        files.write(
            path, "checkpoint", old | {"earlier_findings": texts[:1], "findings": texts[1:]}
        )
    result = sj.load(path.parent)
    assert list(result.warnings[:4]) == texts
    assert result._kinds[:4] == (Kind.OTHER, Kind.CUT_SHORT, Kind.IMPROPER, Kind.NARROW_REGION)
