import ast
import sys

import pytest

import stereojax as sj
from tests.helpers import ROOT, output_of, python

LAYERS = [
    "geometry",
    "kernels",
    "engine",
    "fitting",
    "adaptation",
    "checks",
    "storage",
    "inference",
    "interop",
]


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


def test_imports_point_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "stereojax" / layer).glob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text()))
            modules = [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom)]
            used = {parts[1] for parts in modules if parts[0] == "stereojax" and parts[1:]}
            assert not used & set(LAYERS[rank + 1 :]), path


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
    assert abs(float(rows["mean"][2]) - 4.4) < 0.6
    assert sj.__version__ in rows["stereojax"] and "Time:" in rows
