import ast
import graphlib
import re
import sys

import pytest

import stereojax as sj
from tests.helpers import ROOT, output_of, python

PACKAGE = ROOT / "stereojax"
FOLDERS = re.findall(r"^\| `(\w+)/` \|", (ROOT / "CONTRIBUTING.md").read_text(), re.M)


def test_importing_loads_nothing_optional_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import stereojax
assert before == jax.config.values
print(*{name.partition(".")[0] for name in sys.modules})
"""
    optional = {
        "arviz",
        "arviz_stats",
        "blackjax",
        "matplotlib",
        "numpyro",
        "optax",
        "pandas",
        "pymc",
        "tqdm",
    }
    assert not optional & set(output_of(python(code)).split())


def imports():
    """For each module, those of the package that it imports, in a function too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }

    def named(node):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            return [name if name in paths else node.module for name in inner]
        return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []

    return {
        module: {name for node in ast.walk(ast.parse(path.read_text())) for name in named(node)}
        & paths.keys()
        for module, path in paths.items()
        if module != "stereojax"  # which gathers the public names
    }


def test_each_folder_imports_only_those_above_it_in_the_contributors_map():
    assert sorted(FOLDERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
    for module, used in imports().items():
        if (folder := module.split(".")[1]) in FOLDERS:
            allowed = {"_version", *FOLDERS[: FOLDERS.index(folder) + 1]}
            assert {[*name.split("."), ""][1] for name in used} <= allowed, module


def test_no_imports_make_a_circle():
    graph = imports()
    assert "stereojax.adaptation.host" in graph["stereojax.inference.job"]
    graphlib.TopologicalSorter(graph).prepare()  # which raises for one


@pytest.mark.parametrize(
    ("module", "library", "extra"),
    [
        ("plots", "matplotlib.pyplot", "plots"),
        ("interop.numpyro", "numpyro", "numpyro"),
        ("interop.pymc", "pymc", "pymc"),
        ("interop.blackjax", "blackjax.base", "blackjax"),
    ],
)
def test_a_missing_extra_says_how_to_get_it(monkeypatch, module, library, extra):
    monkeypatch.delitem(sys.modules, f"stereojax.{module}", raising=False)
    monkeypatch.delitem(sys.modules, "stereojax.interop.numpyro.preparation", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"pip install .*\[{extra}\]"):
        __import__(f"stereojax.{module}")


def test_the_demonstration(capsys):
    from stereojax.__main__ import _main

    _main([])
    rows = {
        line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line
    }
    # By quadrature the median of the mean is 4.4, and a thousand draws find it to within 0.13.
    assert abs(float(rows["mean"][6]) - 4.4) < 0.6
    assert sj.__version__ in rows["stereojax"] and "Time:" in rows
