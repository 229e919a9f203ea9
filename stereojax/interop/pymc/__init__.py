"""Sample a PyMC model through its JAX log density, or else its compiled one."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stereojax.adaptation.settings import MIN_CHAINS
from stereojax.adaptation.starts.dispersal import NoStartError
from stereojax.core.extras import require
from stereojax.core.position import listed
from stereojax.core.validate import Key
from stereojax.inference.described import Described
from stereojax.inference.foreign_words import explains_foreign_words
from stereojax.inference.result import Result
from stereojax.inference.sample import check_counts
from stereojax.interop.discrete import made_continuous
from stereojax.interop.discrete.keys import with_keys
from stereojax.interop.groups import Groups, by_switch, from_dataset
from stereojax.interop.interface import Interface, Values
from stereojax.interop.models import sample_model
from stereojax.interop.pymc import graphs
from stereojax.interop.pymc.childless import childless
from stereojax.interop.pymc.functions import without_a_compiler
from stereojax.interop.pymc.supports import supports

__all__ = ["sample"]

_pymc = require("pymc", "pymc")

_IF_COUPLED = (
    "If a Potential adds up independent terms, give it the terms and not their sum. Otherwise sum "
    "the variable out yourself, as pm.Mixture or a forward algorithm does."
)


@explains_foreign_words
def sample(
    key: Key,
    model: Any = None,
    *,
    initvals: Any = None,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    **options: Any,
) -> Result:
    """Draws of a model's free and deterministic variables, by name and on their own scales.

    ``result.to_arviz()`` has the model's dims, coords and data, so PyMC's own tools take it.
    Discrete variables are summed out or given stand-ins, and appear in the draws like the others.
    PyMC's JAX backend turns on float64.

    Args:
        key: an integer seed, or a JAX random key.
        model: a ``pm.Model``; by default that of the enclosing ``with`` block.
        initvals: where the chains start, on the variables' own scales: a dict, or a list with one
            for each chain. By default they are dispersed around the model's initial point.
        log_likelihood: whether to compute that of each observation at each draw, for ``az.loo``.
        posterior_predictive: whether to draw new data for each draw, for ArviZ's predictive plots.
        **options: those of `stereojax.sample`. ``bounds``, ``period``, ``position`` and
            ``initial_positions`` are by the variables' names and on their own scales.
    """
    options |= {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
    return sample_reporting(key, _pymc.modelcontext(model), Report(), initvals, **options)


class Report(NamedTuple):
    """How the draws differ from the model's own variables."""

    library: str = "pymc"
    hidden: frozenset[str] = frozenset()  # deterministics
    change: Callable[[dict[str, Any]], dict[str, Any]] | None = None
    dims: Mapping[str, list[str]] = {}  # where it changes them
    groups: Groups | None = None  # if PyMC's own tools cannot read the draws


def sample_reporting(
    key: Key, model: Any, report: Report, initvals: Any = None, **options: Any
) -> Result:
    check_counts(options)
    _check_variables(model)
    starts = None if initvals is None else _starts(model, initvals, options)
    start = (
        _initial_point(model, options) if starts is None else {k: v[0] for k, v in starts.items()}
    )
    try:
        interface, starts = _interface(model, start, report, starts)
        return sample_model(key, interface, options, starts)
    except NoStartError as error:
        logps = model.point_logps(start)
        if not (names := [name for name, value in logps.items() if not np.isfinite(value)]):
            raise
        raise ValueError(
            f"The log density of {listed(names)} is not finite at the model's initial point, nor "
            "was any near it. Check the data against its support, or give initvals."
        ) from error


def interface_again(result: Result, model: Any) -> Interface:
    if not isinstance(model, _pymc.Model):
        raise TypeError(f"result is of a PyMC model, so pass that pm.Model; got {model!r}")
    _check_variables(model)
    point = graphs.initial_point(model)
    return _interface(
        model, {k: np.nan_to_num(x, posinf=0, neginf=0) for k, x in point.items()}, Report(), None
    )[0]


def _check_variables(model: Any) -> None:
    if not model.value_vars:
        raise ValueError("model has no free variable to sample")


def _interface(
    model: Any, point: Values, report: Report, starts: Values | None
) -> tuple[Interface, Values | None]:
    """With the stacked ``starts`` as its positions."""
    drawn = childless(model)
    variables = {rv.name: rv for rv in model.free_RVs if rv not in drawn}
    leaves = {name: model.rvs_to_values[rv].name for name, rv in variables.items()}
    discrete = supports(model, variables.values(), point)
    start = {k: np.asarray(point[k], float) if k in discrete else point[k] for k in leaves.values()}
    starts = starts and {leaf: starts[leaf] for leaf in start}
    fields: dict[str, Any] = _for_arviz(model) | {"_unnormalised": graphs.unnormalised(model)}
    fields["dims"] |= report.dims

    @functools.cache
    def describe(direct: frozenset[str]) -> Described:
        logdensity, constrain, verify = graphs.in_jax(model, start, direct, report.hidden)
        logits = (n for n in variables.keys() - direct if graphs.is_logit(model, variables[n]))
        labels = {leaf: name for name, leaf in leaves.items()}
        return Described(
            logdensity,
            constrain,
            tuple(leaves),
            labels,
            tuple(leaves[n] for n in logits),
            fields,
            prior=graphs.prior(model, direct),
            report=report.change,
            verify=verify,
        )

    joint = Interface(
        report.library,
        leaves,
        start,
        lambda direct: describe(frozenset(direct)),
        lambda values: graphs.unconstrain(model, values),
        lambda name: graphs.has_interval(model, variables[name]),
        [name for name, rv in variables.items() if graphs.kind(model, rv) == "circular"],
        groups=lambda wanted: by_switch(
            wanted, model.observed_RVs, report.groups or _groups(model)
        ),
    )
    interface, starts = made_continuous(joint, discrete, starts or None, _IF_COUPLED)
    return with_keys(interface) if model.discrete_value_vars else interface, starts


def _groups(model: Any) -> Groups:
    def compute(group: str, result: Result, seed: int) -> Values:
        data, options = result.to_arviz(), {"model": model, "progressbar": False}
        if group == "log_likelihood":
            made = _pymc.compute_log_likelihood(data, extend_inferencedata=False, **options)
            return from_dataset(group, made)
        made = _pymc.sample_posterior_predictive(data, random_seed=seed, **options)
        return from_dataset(group, made[group])

    return Groups([rv.name for rv in model.free_RVs], compute)


def _initial_point(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    point, start = graphs.initial_point(model), {}
    given = {*(options.get("position") or ()), *(options.get("initial_positions") or ())}
    for rv in model.free_RVs:
        leaf = model.rvs_to_values[rv].name
        if not np.isfinite(point[leaf]).all() and not given & {leaf, rv.name}:
            raise ValueError(
                f"The model's initial point for {rv.name} is not strictly inside its support. Give "
                f"it an initval=, or pass initvals={{{rv.name!r}: ...}}; for an ordered vector, "
                "values that increase."
            )
        start[leaf] = np.where(np.isfinite(point[leaf]), point[leaf], 0)
    return {variable.name: start[variable.name] for variable in model.value_vars}


def _starts(model: Any, initvals: Any, options: dict[str, Any]) -> dict[str, Any]:
    """A position for each chain, stacked."""
    names = [variable.name for variable in model.value_vars]
    if options.get("initial_positions") is not None:
        raise ValueError("give initvals or initial_positions, not both")
    is_shared = isinstance(initvals, Mapping)
    if not is_shared and not (
        isinstance(initvals, Sequence) and all(isinstance(x, Mapping) for x in initvals)
    ):
        raise TypeError(
            f"initvals must be a dict, or a list with one for each chain; got {initvals!r}"
        )
    count = options.get("num_chains") or (MIN_CHAINS if is_shared else len(initvals))
    if not is_shared and len(initvals) != count:
        raise ValueError(f"initvals has {len(initvals)} starts, but num_chains is {count}")
    known = {*names, *model.free_RVs, *(rv.name for rv in model.free_RVs)}
    for given in [initvals] if is_shared else initvals:
        if unknown := [name for name in given if name not in known]:
            raise ValueError(
                f"initvals names {unknown[0]!r}, which is not a free variable of the model"
            )
    with without_a_compiler():
        makers = _pymc.initial_point.make_initial_point_fns_per_chain(
            model=model, overrides=initvals if is_shared else list(initvals), chains=int(count)
        )
    points = [make(seed) for seed, make in enumerate(makers)]
    stacked = {name: np.stack([point[name] for point in points]) for name in names}
    for rv in model.free_RVs:
        if not np.isfinite(stacked[model.rvs_to_values[rv].name]).all():
            raise ValueError(
                f"initvals must lie strictly inside each variable's support, and the start of "
                f"{rv.name} does not"
            )
    return stacked


def _for_arviz(model: Any) -> dict[str, Any]:
    """The fields of a result that PyMC's own tools read."""

    def arrays(values: dict[str, Any]) -> dict[str, np.ndarray] | None:
        dense = {name: np.asarray(value) for name, value in values.items()}
        return {name: array for name, array in dense.items() if array.dtype != object} or None

    dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items()}
    return {
        "coords": {
            dim: _labels(values) for dim, values in model.coords.items() if values is not None
        },
        "dims": dims,
        "observed_data": arrays(_pymc.backends.arviz.find_observations(model)),
        "constant_data": arrays(_pymc.backends.arviz.find_constants(model)),
    }


def _labels(values: Any) -> np.ndarray:
    """As PyMC's own tools compare them with the model's. They take no tuples, so those are text."""
    import pandas  # PyMC depends on it

    labels = np.array([str(each) if isinstance(each, tuple) else each for each in values])
    return pandas.Index(labels).to_numpy() if labels.dtype == object else labels
