"""Draw the discrete variables on which nothing in a PyMC model depends, such as missing counts."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from stereojax.core.extras import require

_tensor = require("pytensor.tensor", "pymc")
_graph = require("pytensor.graph", "pymc")
_traversal = require("pytensor.graph.traversal", "pymc")
_types = require("pytensor.tensor.random.type", "pymc")
_jax_funcify = require("pytensor.link.jax.dispatch", "pymc").jax_funcify


def childless(model: Any) -> list[Any]:
    """Their chances add up to 1, so they drop out of the density."""
    if not (discrete := model.discrete_value_vars):
        return []
    parents = [x for rv in model.basic_RVs for x in rv.owner.inputs] + model.potentials
    # The missing and the observed part of a variable may have only a joint density.
    parents += [x for rv in model.observed_RVs for x in rv.owner.outputs]
    used = set(_traversal.ancestors(parents))
    return [rv for rv in model.free_RVs if model.rvs_to_values[rv] in discrete and rv not in used]


def seeded(outputs: Sequence[Any], generators: Sequence[Any]) -> tuple[list[Any], Any]:
    """With the generators made from a new input, which has two 32-bit words for each."""
    words = _tensor.tensor("words", dtype="float64", shape=(len(generators), 2))
    made = {each: _Generator()(words[row]) for row, each in enumerate(generators)}
    return _graph.clone_replace(list(outputs), made), words


def generators_of(outputs: Sequence[Any]) -> list[Any]:
    return [x for x in _traversal.graph_inputs(outputs) if isinstance(x.type, _types.RandomType)]


class _Generator(_graph.Op):  # type: ignore[name-defined]
    __props__ = ()

    def make_node(self, words: Any) -> Any:
        return _graph.Apply(self, [words], [_types.random_generator_type()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.random.default_rng(inputs[0].astype(np.uint32))


@_jax_funcify.register(_Generator)
def _(op: _Generator, **_: Any) -> Any:
    return lambda words: {"jax_state": jnp.asarray(words).astype(np.uint32)}
