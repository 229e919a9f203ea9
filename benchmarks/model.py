"""A model with named parameters, and the pieces that the models are written with."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks.yardstick import Case

REFERENCES = Path(__file__).with_name("references")
Parameters = dict[str, Any]


class Model(NamedTuple):
    """Each positive parameter is stored as its log, and each one in (0, 1) as its logit.

    Attributes:
        shapes: the flat vector has these parameters in alphabetical order.
        logdensity: of a dict of them.
        priors: for each group of effects that an expert would write in the non-centred form, its
            prior's mean and log scale. Upper levels come first.
    """

    shapes: dict[str, tuple[int, ...]]
    logdensity: Callable[[Parameters], Any]
    priors: dict[str, Callable[[Parameters], tuple[Any, Any]]] | None = None

    @property
    def names(self) -> list[str]:
        return [
            name + (str(list(index)) if index else "")
            for name in sorted(self.shapes)
            for index in np.ndindex(*self.shapes[name])
        ]

    def split(self, x: Any) -> Parameters:
        ends = np.cumsum([np.prod(self.shapes[name], dtype=int) for name in sorted(self.shapes)])
        pieces = zip(sorted(self.shapes), jnp.split(x, ends[:-1]), strict=True)
        return {name: piece.reshape(self.shapes[name]) for name, piece in pieces}

    def flat_logdensity(self, x: Any) -> Any:
        return self.logdensity(self.split(x))

    def from_expert(self, w: Any) -> tuple[Any, Any]:
        """The model's own vector for a non-centred one, and the log Jacobian."""
        p, log_jacobian = self.split(w), 0.0
        for name, prior in (self.priors or {}).items():
            mean, log_scale = prior(p)
            log_jacobian += jnp.sum(jnp.broadcast_to(log_scale, p[name].shape))
            p[name] = mean + jnp.exp(log_scale) * p[name]
        return jnp.concatenate([p[name].ravel() for name in sorted(p)]), log_jacobian

    def expert_logdensity(self, w: Any) -> Any:
        x, log_jacobian = self.from_expert(w)
        return self.flat_logdensity(x) + log_jacobian


def as_case(name: str, model: Model, expert: bool = False) -> Case:
    """The model, in its own or the expert's form, with its stored reference quantiles."""
    stored = json.loads((REFERENCES / f"{name}.json").read_text())["quantities"]
    names = model.names
    columns = [names.index(quantity) for quantity in stored]

    def report(x: np.ndarray) -> np.ndarray:
        if expert:
            x = np.asarray(jnp.vectorize(model.from_expert, signature="(d)->(d),()")(x)[0])
        return x[..., columns]

    quantiles = np.transpose([each["quantiles"] for each in stored.values()])
    logdensity = model.expert_logdensity if expert else model.flat_logdensity
    counts = np.array([each["ess"] for each in stored.values()])
    return Case(logdensity, len(names), report, quantiles, counts)


def normal(value: Any, mean: Any = 0.0, log_scale: Any = 0.0) -> Any:
    return -jnp.sum(((value - mean) * jnp.exp(-log_scale)) ** 2 / 2 + log_scale)


def wide_normal(value: Any, scale: float, mean: Any = 0.0) -> Any:
    return -jnp.sum(((value - mean) / scale) ** 2) / 2


def student(value: Any, df: float, scale: float) -> Any:
    return -(df + 1) / 2 * jnp.sum(jnp.log1p((value / scale) ** 2 / df))


def half_student(log_value: Any, df: float, scale: float) -> Any:
    return student(jnp.exp(log_value), df, scale) + jnp.sum(log_value)


def half_normal(log_value: Any, scale: Any, mean: Any = 0.0) -> Any:
    return wide_normal(jnp.exp(log_value), scale, mean) + jnp.sum(log_value)


def binomial(successes: Any, trials: Any, logit: Any) -> Any:
    return jnp.sum(successes * logit - trials * jnp.logaddexp(0, logit))
