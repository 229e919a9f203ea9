"""What each release stored must open whole, and its checkpoints must finish rightly."""

import shutil
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import stereojax as sj
from tests.helpers import ROOT, assert_same, is_uniform, output_of, python
from tests.releases import runs

RUNS = {run.__name__: run for run in runs.RUNS}
LIBRARIES = {"numpyro": "numpyro", "constrained": "numpyro", "pymc": "pymc", "stan": "stanli"}
LIBRARIES["bambi"] = "bambi"
FOLDERS = sorted((ROOT / "tests" / "fixtures").glob("*.*.*/*"))


def library(folder):
    return LIBRARIES.get(folder.name.partition("_")[0])


def label(folder):
    return f"{folder.parent.name}-{folder.name}"


@pytest.mark.versions
@pytest.mark.parametrize("name", ["result.npz", "sampling"])
@pytest.mark.parametrize("folder", FOLDERS, ids=label)
def test_it_opens_whole_and_can_be_saved_again(folder, name, tmp_path):
    expected = dict(np.load(folder / "expected.npz"))
    image, log_jacobian = expected.pop("image"), expected.pop("log_jacobian")
    sj.load(folder / name).save(tmp_path / "again")
    for path in (folder / name, tmp_path / "again"):
        result = sj.load(path, layers=[runs.bend()])
        assert_same(jax.tree.leaves(result.draws), list(expected.values()))
        found = result.projection._image(runs.on_the_sphere(len(image)))
        np.testing.assert_allclose(found.x, image, rtol=1e-10)
        np.testing.assert_allclose(found.log_jacobian, log_jacobian, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("folder", FOLDERS, ids=label)
def test_its_checkpoints_finish_rightly(folder, tmp_path):
    if library(folder):
        pytest.importorskip(library(folder))
    run, results = RUNS[folder.name], {}
    for stage in ("warmup", "sampling"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*warms up again")
            result = results[stage] = run(
                checkpoint=shutil.copytree(folder / stage, tmp_path / stage)
            )
        assert result.logdensity.shape[1] == 1000 and is_uniform(*runs.RUNS[run](result.draws))
        assert_same(sj.load(tmp_path / stage).draws, result.draws)
    first = jax.tree.map(lambda leaf: leaf[:, : runs.NUM_STORED], results["sampling"].draws)
    assert_same(first, sj.load(folder / "result.npz").draws)


@pytest.mark.extras
@pytest.mark.versions
@pytest.mark.parametrize("name", ["result.npz", "sampling"])
def test_an_earlier_bambi_run_goes_to_arviz_with_its_groups_last(name):
    pytest.importorskip("arviz")
    result = sj.load(ROOT / "tests" / "fixtures" / "0.3.0" / "bambi_groups" / name)
    effects = result.to_arviz().posterior["kind|group"]
    assert effects.dims[2:] == ("kind__expr_dim", "group__factor_dim")
    np.testing.assert_array_equal(effects, result.draws["kind|group"].swapaxes(2, 3))


@pytest.mark.versions
def test_version_4_has_the_parts_that_it_added():
    bounded, skewed, reported = (
        sj.load(ROOT / "tests" / "fixtures" / "0.4.0" / name / "result.npz")
        for name in ("bounded_field", "skewed_field", "pymc_reported")
    )
    assert any(getattr(layer, "truncations", ()) for layer in bounded.projection.layers)
    assert skewed.projection.layers[-1].skews.columns.size
    exact = stats.poisson(reported.draws["rate"][..., None] / 2).logpmf([1, 2])
    np.testing.assert_allclose(reported.log_likelihood["count"], exact)
    assert reported.posterior_predictive["count"].shape == exact.shape
    assert list(reported.coords["day"]) == runs.DAYS


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "releases").glob("program_*.py")), ids=lambda path: path.stem
)
def test_a_program_for_a_release_still_runs(path, tmp_path):
    for name in ("arviz", "bambi", "blackjax", "matplotlib", "numpyro", "pymc", "stanli"):
        pytest.importorskip(name)
    assert output_of(python(path.read_text(), tmp_path)).endswith("done\n")
