"""Draws from a Stan program's priors, as far as its text shows them, for the search for modes."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from stereojax.interop.stan.names import Places
from stereojax.interop.stan.priors import UNCONSTRAINED, declared_bound, laws_of
from stereojax.interop.stan.text import PARAMETERS, Source

_LAWS: dict[str, Callable[..., Any]] = {
    "std_normal": Generator.standard_normal,
    "normal": Generator.normal,
    "lognormal": Generator.lognormal,
    "double_exponential": Generator.laplace,
    "logistic": Generator.logistic,
    "uniform": Generator.uniform,
    "beta": Generator.beta,
    "cauchy": lambda g, centre, scale, size: centre + scale * g.standard_cauchy(size),
    "student_t": lambda g, df, centre, scale, size: centre + scale * g.standard_t(df, size),
    "exponential": lambda g, rate, size: g.exponential(1 / rate, size),
    "gamma": lambda g, shape, rate, size: g.gamma(shape, 1 / rate, size),
    "inv_gamma": lambda g, shape, scale, size: scale / g.gamma(shape, 1, size),
}


def prior_of(source: Source, data: Mapping[str, Any], free: Places) -> Callable[[int, int], Any]:
    """As `Described.prior`. A law is known if its arguments and bounds are numbers or data."""

    def draw(seed: int, count: int) -> dict[str, Any]:
        generator, text = np.random.default_rng(seed), str(source)
        drawn = {name: np.full((count, *at.shape), np.nan) for name, at in free.items()}
        for statement in source.statements(PARAMETERS):
            for name, kind in statement.declared.items():
                is_plain = kind in UNCONSTRAINED and not re.search(
                    "offset|multiplier", statement.text
                )
                for law, rest in laws_of(text, name)[:1] if is_plain else ():
                    ends = (declared_bound(statement.text, side) for side in ("lower", "upper"))
                    try:
                        arguments = [
                            _value(x, data) for x in rest.split(")")[0].split(",") if x.strip()
                        ]
                        x = _LAWS[law](generator, *arguments, size=drawn[name].shape)
                        drawn[name] = _unconstrained(x, *(x and _value(x, data) for x in ends))
                    except (KeyError, TypeError, ValueError):  # the search goes round the draws
                        continue
        return drawn

    return draw


def _value(text: str, data: Mapping[str, Any]) -> float:
    return float(np.asarray(data.get(text.strip(), text), float).item())


@np.errstate(all="ignore")
def _unconstrained(x: Any, low: Any, high: Any) -> Any:
    """By Stan's own transforms. A value beyond a bound becomes NaN."""
    if low is None and high is None:
        return x
    if low is None or high is None:
        return np.log(high - x if low is None else x - low)
    return np.log(x - low) - np.log(high - x)
