"""Any tree comes back as it went, and any damage is refused."""

import collections
import datetime
import enum
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stereojax.core.position import leaf_names
from stereojax.storage import files
from stereojax.storage.encoding import stored_leaves
from tests.helpers import Colour, Level, Pair, assert_same

INTEGERS = st.integers(-20, 20)
TEXT = st.text("ab./2_", max_size=3)
SORTABLE = [
    TEXT,
    INTEGERS,
    INTEGERS.map(np.int64),
    INTEGERS | INTEGERS.map(np.int16) | st.floats(-20, 20),
    st.tuples(INTEGERS.map(np.int32), TEXT),
    st.sampled_from(Level),
    st.binary(max_size=2),
]
ANY_KEY = st.one_of(*SORTABLE, st.sampled_from(Colour), st.none())
DTYPES = [float, np.float32, int, bool, complex, jnp.bfloat16, jnp.float8_e4m3fn, jnp.int4]
LEAVES = st.builds(
    lambda dtype, shape, seed: np.random.default_rng(seed).uniform(0, 7, shape).astype(dtype),
    st.sampled_from(DTYPES),
    st.sampled_from([(1,), (0,), (2, 3), (2, 0)]),
    st.integers(0, 99),
)
TREES = st.recursive(
    LEAVES | st.none(),
    lambda children: st.one_of(
        st.lists(children, max_size=3),
        st.tuples(children, children),
        st.builds(Pair, children, children),
        st.dictionaries(ANY_KEY, children, max_size=4).map(collections.OrderedDict),
        *(st.dictionaries(keys, children, max_size=4) for keys in SORTABLE),
    ),
    max_leaves=8,
)


def round_trip(tree, path):
    files.write(path, "tree", tree)
    return files.read(path, "tree")


@settings(max_examples=150)
@given(TREES)
def test_any_tree_comes_back(tmp_path_factory, tree):
    tree = jax.tree.map(np.asarray, tree)
    back = round_trip(tree, tmp_path_factory.getbasetemp() / "tree")
    paths = [[repr(path) for path, _ in jax.tree.leaves_with_path(t)] for t in (tree, back)]
    assert paths[0] == paths[1]
    assert str(jax.tree.structure(back)) == str(jax.tree.structure(tree))
    assert_same(jax.tree.leaves(back), jax.tree.leaves(tree))
    assert_same(stored_leaves(back), jax.tree.leaves(tree))
    assert len(set(leaf_names(tree))) == len(paths[0])


def test_enum_keys_open_where_their_class_is_not_imported(tmp_path, monkeypatch):
    tree = {Level.HIGH: collections.OrderedDict({Colour.RED: np.ones(1), Colour.BLUE: np.zeros(1)})}
    files.write(tmp_path / "file", "tree", tree)
    monkeypatch.delitem(sys.modules, Colour.__module__)
    inner = files.read(tmp_path / "file", "tree")[Level.HIGH]
    assert all(isinstance(key, enum.Enum) and key is not Colour.RED for key in inner)
    assert {key.name: value[0] for key, value in inner.items()} == {"RED": 1, "BLUE": 0}


def test_what_cannot_come_back_is_refused_and_leaves_the_old_file(tmp_path):
    round_trip(1, tmp_path / "file")
    for tree in ({datetime.date.min: np.ones(1)}, [jax.random.key(0)], [object()]):
        with pytest.raises(TypeError, match="cannot be stored"):
            round_trip(tree, tmp_path / "file")
    assert files.read(tmp_path / "file", "tree") == 1


def test_no_flipped_bit_gives_wrong_data_or_a_raw_error(tmp_path):
    tree, path = {"large": np.arange(4000.0).reshape(4, 1000)}, tmp_path / "file"
    files.write(path, "tree", tree)
    whole = path.read_bytes()
    header, directory = whole.rindex(b"\x93NUMPY"), whole.index(b"PK\x01\x02")
    for place in (*range(header - 64, header + 130), *range(directory, len(whole))):
        for bit in range(8):
            damaged = bytearray(whole)
            damaged[place] ^= 1 << bit
            path.write_bytes(damaged)
            try:
                back = files.read(path, "tree")
            except ValueError as error:
                assert "is damaged" in str(error)
            else:  # the archive's own notes, such as a date, which nothing reads
                assert place < header or place >= directory
                assert_same(back, tree)
