"""Read a NumPyro model: its density, its starts, its angles, its plates and its data."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stereojax.core import validate
from stereojax.core.extras import require
from stereojax.inference.described import Described
from stereojax.interop.discrete.unknowns import traceable_with
from stereojax.interop.numpyro.discrete import Given, dependents, is_latent, is_marked, terms
from stereojax.interop.numpyro.priors import prior

numpyro = require("numpyro", "numpyro")

_REPLAY = "_stereojax_replay"
_GIVEN = "_stereojax_given"  # the argument that carries the discrete sites' values


class Prepared(NamedTuple):
    """A model on its unconstrained scale."""

    start: dict[str, Array]  # with a leading axis, if starts for several chains were asked for
    potential: Callable[..., Any]  # the model's arguments -> a function of a position
    replay: Callable[..., Any]  # likewise
    sites: dict[str, Any]
    traced: Callable[..., dict[str, Any]]  # (latent values, a key for the others) -> the sites
    enumerated: list[str]  # the discrete sites that NumPyro sums out
    childless: list[str]  # those on which no site depends, which drop out of the density
    discrete: dict[str, Any]  # a start for each of the others

    def describe(self, args: Any, kwargs: Any, direct: Collection[str] = ()) -> Described:
        """With the ``direct`` sites on their own scale.

        Any ``discrete`` ones are in the position as floats, and the log density is then its terms.
        """
        direct = {self.leaves[name] for name in direct}

        def whole(position: dict[str, Array]) -> dict[str, Array]:
            return {n: jnp.asarray(position[n]).astype(x.dtype) for n, x in self.discrete.items()}

        def call(factory: Any, position: dict[str, Array]) -> Any:
            function = factory(*args, **kwargs, **{_GIVEN: whole(position)})
            with numpyro.handlers.substitute(data={site: position[site] for site in direct}):
                return function({site: position[site] for site in self.start if site not in direct})

        def logdensity(position: dict[str, Array]) -> Any:
            if not self.discrete:
                return -call(self.potential, position)
            if self.enumerated:
                return [-call(self.potential, position)]
            with numpyro.handlers.trace() as sites:
                call(self.potential, position)
            return terms(sites, self.discrete)

        def constrain(position: dict[str, Array]) -> dict[str, Array]:
            values = call(self.replay, position) | {site: position[site] for site in direct}
            return {name: x for name, x in values.items() if name != _REPLAY} | whole(position)

        return Described(
            jax.tree_util.Partial(logdensity),
            constrain,
            parameters=tuple(self.leaves),
            labels=self.angles,
            logits=tuple(
                site
                for site in self.start.keys() - direct
                if is_logit(self.sites[site]["fn"].support)
            ),
            prior=prior(
                {s: self.sites[s] for s in (*self.start, *self.discrete)}, {*direct, *self.discrete}
            ),
        )

    @property
    def leaves(self) -> dict[str, str]:
        """The site that is sampled for each parameter."""
        angles = self.angles
        return {angles.get(site, site): site for site in (*self.start, *self.discrete)}

    @property
    def angles(self) -> dict[str, str]:
        """The angle's name for each site that ``CircularReparam`` put in its place."""
        names = {name: name.removesuffix("_unwrapped") for name in self.start}
        return {
            site: name
            for site, name in names.items()
            if site != name and f"{name}_factor" in self.sites
        }

    @property
    def period(self) -> dict[str, float] | None:
        return dict.fromkeys(self.angles, 2 * math.pi) or None

    def fields(self) -> dict[str, Any]:
        """Those of a result that the model knows."""
        kept = {
            name: site
            for name, site in self.sites.items()
            if site["type"] in ("sample", "deterministic")
            and not site.get("infer", {}).get("is_auxiliary")
        }
        observed = {n: np.asarray(s["value"]) for n, s in kept.items() if s.get("is_observed")}
        dims = {name: axes for name, site in kept.items() if (axes := _dims(name, site))}
        improper = tuple(
            f"the prior of {name} is improper."
            for name in sorted({*self.start, *self.discrete} - self.angles.keys())
            if _is_improper(self.sites[name]["fn"])
            and not (name in self.discrete and name.endswith("_unobserved"))
        )
        return {"dims": dims or None, "observed_data": observed or None, "_unnormalised": improper}


def _is_improper(law: Any) -> bool:
    if isinstance(law, numpyro.distributions.MaskedDistribution):
        return True
    if hasattr(law, "base_dist"):
        return _is_improper(law.base_dist)
    return isinstance(law, numpyro.distributions.ImproperUniform)


def entrywise(support: Any) -> Any:
    """The constraint on each entry, or ``None`` if the entries constrain one another."""
    if hasattr(support, "base_constraint"):
        return entrywise(support.base_constraint)
    return support if support.event_dim == 0 else None


def is_logit(support: Any) -> bool:
    return all(hasattr(entrywise(support), end) for end in ("lower_bound", "upper_bound"))


def unconstrained(support: Any, value: Any) -> Array:
    """NaN outside the support, where NumPyro's own inverse may clip."""
    free = numpyro.distributions.biject_to(support).inv(jnp.asarray(value))
    return jnp.where(jnp.all(support(value)), free, jnp.nan)


def _dims(name: str, site: dict[str, Any]) -> list[str]:
    """A site's axes, by its plates and its ``event_dims``. ArviZ names any after those."""
    shape, frames = np.shape(site["value"]), site.get("cond_indep_stack") or []
    deepest = max((-frame.dim for frame in frames), default=0)
    num_batch = len(shape) - site["fn"].event_dim if site["type"] == "sample" else deepest
    events = list(site.get("infer", {}).get("event_dims", ()))[: len(shape)]
    # They name the axes of an event, or the last of all where no plate does.
    first = min(num_batch, len(shape) - len(events))
    named = dict(enumerate(events, first))
    for frame in frames:
        if 0 <= (axis := num_batch + frame.dim) < len(shape) and shape[axis] == frame.size:
            named[axis] = frame.name
    return [named.get(axis, f"{name}_dim_{axis}") for axis in range(max(named, default=-1) + 1)]


def prepare(
    key: Array, model: Any, args: Any, kwargs: Any, init_strategy: Any, enumerates: bool
) -> Prepared:
    """One start for each key. With no strategy it is a uniform start, or else a feasible one.

    If it ``enumerates``, the sites that are marked for that are left to NumPyro.
    """
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, got {model!r}")
    if init_strategy is not None and not callable(init_strategy):
        raise TypeError(
            "init_strategy must be one of NumPyro's, such as init_to_value(values={...}); got "
            f"{init_strategy!r}"
        )
    for name, value in (*enumerate(args), *kwargs.items()):
        validate.unmasked(f"The model's argument {name!r}", value)
    handlers, infer = numpyro.handlers, numpyro.infer
    seeded = handlers.seed(model, key.ravel()[0])
    feasible = handlers.substitute(seeded, substitute_fn=infer.init_to_feasible)
    sites = handlers.trace(feasible).get_trace(*args, **kwargs)
    for name, site in sites.items():
        validate.unmasked(f"The site {name}", site.get("value"))
    if not (latent := [name for name, site in sites.items() if is_latent(site)]):
        raise ValueError("model has no latent variable to sample")

    def traced(values: dict[str, Any], key: Any = 0) -> dict[str, Any]:
        fixed = handlers.substitute(handlers.seed(model, key), values)
        return handlers.trace(fixed).get_trace(*args, **kwargs)

    enumerated = [name for name in latent if enumerates and is_marked(sites[name])]
    names = [n for n in latent if sites[n]["fn"].support.is_discrete and n not in enumerated]
    first, childless = sites, []
    if names:
        with traceable_with(names):
            children = dependents(traced, {name: sites[name]["value"] for name in latent})
        childless = [
            name
            for name in names
            if sites[name]["scale"] is None
            and all(sites[child]["type"] == "deterministic" for child in children[name])
        ]
    if names and init_strategy is not None:
        started = handlers.substitute(seeded, substitute_fn=init_strategy)
        first = handlers.trace(started).get_trace(*args, **kwargs)
    starts = {name: jnp.asarray(first[name]["value"]).astype(int) for name in names}
    discrete = {name: x for name, x in starts.items() if name not in childless}

    def replayed(*args: Any, **kwargs: Any) -> Any:
        # With such a site NumPyro runs the model to constrain each draw. Otherwise it may freeze a
        # support that depends on another site.
        numpyro.deterministic(_REPLAY, jnp.zeros(()))
        given = kwargs.pop(_GIVEN, None)
        if not names:
            return model(*args, **kwargs)
        # The data may rule out the discrete starts, so NumPyro looks for the others without them.
        counted = handlers.mask(mask=given is not None)
        with counted, Given(childless), handlers.condition(data=starts | (given or {})):
            return model(*args, **kwargs)

    defaults = infer.init_to_uniform, infer.init_to_feasible, infer.init_to_median
    for strategy in defaults if init_strategy is None else (init_strategy,):
        try:
            start, potential, constrain, _ = infer.util.initialize_model(
                key,
                replayed,
                init_strategy=strategy,
                dynamic_args=True,
                model_args=args,
                model_kwargs=kwargs,
                validate_grad=False,
            )
        except (RuntimeError, ValueError) as error:
            if isinstance(error, RuntimeError) and "initial parameters" not in str(error):
                raise
            failure = error
        else:
            return Prepared(
                start.z, potential, constrain, sites, traced, enumerated, childless, discrete
            )
    where = "any default start" if init_strategy is None else "the start from init_strategy"
    raise ValueError(
        f"The model's density is not finite at {where} ({failure}). Give a start inside its "
        f"support: init_strategy=init_to_value(values={{...}})."
    ) from failure
