"""A PyMC model's density and starts, and what its transforms say of its variables."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from stereojax.core.extras import require
from stereojax.interop.discrete.keys import KEY
from stereojax.interop.pymc.childless import childless, generators_of, seeded
from stereojax.interop.pymc.functions import (
    PLAIN,
    Graph,
    generators,
    is_random,
    remembered,
    without_a_compiler,
)

_pymc = require("pymc", "pymc")
_graph = require("pytensor.graph", "pymc")
_traversal = require("pytensor.graph.traversal", "pymc")

_ENTRYWISE = (None, "log", "logodds", "interval", "log_exp_m1", "circular")

Function = Callable[[dict[str, Any]], Any]


def in_jax(
    model: Any, start: dict[str, Any], direct: frozenset[str], hidden: frozenset[str]
) -> tuple[Function, Function, Function]:
    """A position's log density, the values of all but the hidden deterministics, and its errors.

    The ``direct`` variables are on their own scale. With discrete ones, which a position holds as
    floats, the log density is a list of its terms.
    """
    computed = _pymc.util.get_default_varnames(model.deterministics, False)
    reported = model.free_RVs + [each for each in computed if each.name not in hidden]
    drawn = childless(model)
    inputs = [model.rvs_to_values[rv] for rv in model.free_RVs if rv not in drawn]
    discrete = [each for each in inputs if each in model.discrete_value_vars]

    def build() -> list[Graph]:
        view = _view(model, direct, drawn)
        factors = [each for each in (*model.basic_RVs, *model.potentials) if each not in drawn]
        terms = view.logp(factors, sum=False) if discrete else []
        density, values = [view.logp(factors), *terms], view.replace_rvs_by_values(reported)
        own = generators_of([x for rv in drawn for x in rv.owner.inputs if not x.owner])
        values, words = seeded(values, own)
        if is_random(density) or is_random(values):
            _refuse_random(model)
        reals = {each: each.type.clone(dtype="float64")(each.name) for each in discrete}
        casts = {each: real.astype(each.dtype) for each, real in reals.items()}
        given = [reals.get(each, each) for each in inputs]
        density, values = (_graph.clone_replace(x, casts) for x in (density, values))
        return [
            Graph(given, density, model.check_bounds, is_density=True),
            Graph([*given, words], values, model.check_bounds),
        ]

    def listed(position: dict[str, Any]) -> list[Any]:
        return [position[each.name] for each in inputs]

    of_density, of_values = remembered(model, ("density", direct, hidden), build)
    no_words = np.zeros(of_values.inputs[-1].type.shape)
    logp, values = of_density.now(listed(start)), of_values.now([*listed(start), no_words])

    def logdensity(position: dict[str, Any]) -> Any:
        total, *terms = logp(listed(position))
        return (terms or [total]) if discrete else total  # PyMC's own compiler gives only the total

    def constrain(position: dict[str, Any]) -> dict[str, Any]:
        words = jax.random.bits(position[KEY], no_words.shape, np.uint32) if drawn else no_words
        outputs = values([*listed(position), words.astype(float)])
        return {
            each.name: value.astype(each.dtype) if each in model.free_RVs else value
            for each, value in zip(reported, outputs, strict=True)
        }

    def verify(position: dict[str, Any]) -> None:
        of_density.verify(listed(position))
        of_values.verify([*listed(position), no_words])

    return logdensity, constrain, verify


def _refuse_random(model: Any) -> None:
    terms = [(each, model.logp(each)) for each in (*model.basic_RVs, *model.potentials)]
    terms += zip(
        model.deterministics, model.replace_rvs_by_values(model.deterministics), strict=True
    )
    name = next(variable.name for variable, term in terms if is_random([term]))
    raise ValueError(
        f"{name} is computed from random numbers, as with pm.Minibatch, so the model has no fixed "
        "density to sample. Give it all the data, without total_size."
    )


def initial_point(model: Any) -> dict[str, Any]:
    def build() -> Any:
        return _pymc.initial_point.make_initial_point_fn(model=model, return_transformed=True)

    with without_a_compiler():
        return remembered(model, "initial point", build)(0)


def _view(model: Any, names: Collection[str], drawn: Collection[Any]) -> Any:
    """With the named variables' values on their own scale, and none for the ``drawn`` ones."""
    if not (names or drawn):
        return model
    view = object.__new__(type(model))  # the model's own copy would rename them
    vars(view).update(vars(model))
    view.rvs_to_transforms = {
        rv: None if rv.name in names else each for rv, each in model.rvs_to_transforms.items()
    }
    view.rvs_to_values = {rv: x for rv, x in model.rvs_to_values.items() if rv not in drawn}
    return view


def unconstrain(model: Any, values: dict[str, Any]) -> dict[str, Any]:
    """The position for the free variables' values."""
    stand_ins, outputs = {rv: rv.type() for rv in model.free_RVs if rv.name in values}, []
    for rv, stand_in in stand_ins.items():
        transform = model.rvs_to_transforms[rv]
        outputs.append(transform.forward(stand_in, *rv.owner.inputs) if transform else stand_in)
    outputs = _graph.clone_replace(outputs, stand_ins)
    given = [values[rv.name].astype(rv.dtype) for rv in stand_ins]
    like = [np.ones(each.shape, each.dtype) for each in given]
    free = Graph(list(stand_ins.values()), outputs, model.check_bounds).now(like)(given)
    return {model.rvs_to_values[rv].name: each for rv, each in zip(stand_ins, free, strict=True)}


def prior(model: Any, direct: frozenset[str]) -> Callable[[int, int], dict[str, Any]]:
    """`Described.prior`. PyTensor's interpreter draws a few sooner than anything compiles."""

    def build() -> Any:
        outputs = []
        for rv in model.free_RVs:
            transform = None if rv.name in direct else model.rvs_to_transforms[rv]
            outputs.append(transform.forward(rv, *rv.owner.inputs) if transform else rv)
        centre = _pymc.distributions.distribution.support_point
        drawn = _graph.graph_replace(
            outputs, {rv: centre(rv) for rv in model.free_RVs if _is_flat(rv)}, strict=False
        )
        return _pymc.pytensorf.compile([], drawn, random_seed=0, mode=PLAIN)

    def draw(seed: int, count: int) -> dict[str, Any]:
        with without_a_compiler():
            compiled = remembered(model, ("prior", direct), build)
        _pymc.pytensorf.reseed_rngs(generators(compiled), seed)
        drawn = childless(model)
        columns = zip(model.free_RVs, *(compiled() for _ in range(count)), strict=True)
        return {
            model.rvs_to_values[rv].name: np.array(values) * (np.nan if _is_flat(rv) else 1)
            for rv, *values in columns
            if rv not in drawn
        }

    return draw


def _law(node: Any) -> str | None:
    return getattr(getattr(node.op, "core_op", node.op), "name", None)


def _is_flat(rv: Any) -> bool:
    return _law(rv.owner) in ("flat", "half_flat")


def kind(model: Any, rv: Any) -> str | None:
    """The name of a variable's transform, which is the same in ``pymc.dims``."""
    transform = model.rvs_to_transforms[rv]
    return transform and getattr(transform, "name", "unnamed")


def is_logit(model: Any, rv: Any) -> bool:
    if kind(model, rv) == "interval" and hasattr(
        transform := model.rvs_to_transforms[rv], "args_fn"
    ):
        return all(end is not None for end in transform.args_fn(*rv.owner.inputs))
    return kind(model, rv) in ("logodds", "interval")


def has_interval(model: Any, rv: Any) -> bool:
    """Whether each entry's support is an interval that no other variable moves."""
    others = set(_traversal.ancestors(model.replace_rvs_by_values([rv]))) & set(model.value_vars)
    return kind(model, rv) in _ENTRYWISE and others == {model.rvs_to_values[rv]}


def unnormalised(model: Any) -> tuple[str, ...]:
    """A sentence for each prior whose integral, as it is sampled, need not be 1."""
    notes = []
    for rv in model.free_RVs:
        transform, op = model.rvs_to_transforms[rv], rv.owner.op
        usual = _pymc.distributions.transforms._default_transform(op, rv)
        is_usual = type(transform) is type(usual) or "pymc.dims" in type(transform).__module__
        if _is_flat(rv):
            notes.append(f"the prior of {rv.name} is improper.")
        elif transform is not None and not is_usual:
            notes.append(
                f"the {kind(model, rv)} transform of {rv.name} may cut its prior, which is not "
                "normalised again. Ordering K exchangeable entries takes log K! off."
            )
    for rv in model.basic_RVs:
        others = set(model.basic_RVs) - {rv}
        parts = set(_traversal.ancestors([rv], blockers=others)) - others
        if any(each.owner and _law(each.owner) in ("car", "icar") for each in parts):
            notes.append(f"PyMC's conditional autoregression for {rv.name} is not normalised.")
    return tuple(notes)
