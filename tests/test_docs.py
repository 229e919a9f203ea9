"""Every example that a reader might copy must run."""

import doctest
import importlib.util
import re
import runpy
import shutil

import jax
import jax.numpy as jnp
import pytest

import stereojax as sj
from tests.helpers import ROOT, output_of, python

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "stereojax").rglob("*.py"))
    if ">>>" in path.read_text()
]


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_a_pages_examples_run_in_order_without_a_warning(page, tmp_path):
    for library in re.findall(r"^import (\w+)", examples(page), re.M):
        if importlib.util.find_spec(library) is None:
            pytest.skip(f"needs {library}")
    prelude = (
        "import os, sys, warnings, stereojax; os.chdir(sys.argv[1])\n"
        "warnings.simplefilter('error', stereojax.SamplingWarning)\n"
    )
    code = f"{prelude}{examples(page)}\nprint('done')"
    assert output_of(python(code, tmp_path)).endswith("done\n")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    module = pytest.importorskip(name, exc_type=ImportError)
    with jax.enable_x64(False):
        assert doctest.testmod(module, extraglobs={"jax": jax, "jnp": jnp, "sj": sj}).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_away_from_the_checkout(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    if "benchmarks" in str([cell.source for cell in notebook.cells if cell.cell_type == "code"]):
        shutil.copytree(ROOT / "benchmarks", tmp_path / "clone" / "benchmarks")
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "SamplingWarning" not in str([output.get("text") for output in outputs])


@pytest.mark.slow
def test_the_api_reference_is_current():
    for library in ("bambi", "blackjax", "matplotlib", "numpyro", "pymc"):
        pytest.importorskip(library)
    reference = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["reference"]()
    assert reference == (ROOT / "docs" / "api.md").read_text(), "run python docs/make_api.py"


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)
