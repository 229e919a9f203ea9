"""Whether the library is right on this device, against answers that NumPy and SciPy give."""

import math
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import stereojax as sj
from benchmarks import cases, yardstick
from benchmarks.experiment import Setup
from benchmarks.ours import ours
from benchmarks.paper.common import start, student_t_draws

_DIMENSION, _DF, _LOC = 16, 5, 1.0
_ROOT = stats.ortho_group.rvs(_DIMENSION, random_state=0) * np.geomspace(0.7, 1.5, _DIMENSION)
_PRECISION = np.linalg.inv(_ROOT @ _ROOT.T)
_NUM_STEPS = 50
_MOST_ROUNDING = 100  # times the dtype's; TF32's is 4096 times that of float32

_POOR = sj.Projection(loc=0.7, scale=1.2)  # so that a wrong Jacobian or accept step would show
KERNELS: dict[str, Callable[[Any], sj.Kernel]] = {
    "sps": lambda f: sj.sps(f, 0.08, projection=_POOR),
    "gsps": lambda f: sj.gsps(f, 0.08, cov=_ROOT @ _ROOT.T),
    "rsps": lambda f: sj.rsps(f, 0.01, projection=_POOR),  # which is exact only for small steps
    "smtm": lambda f: sj.smtm(f, 0.1, 4, projection=_POOR),
    "sss": lambda f: sj.sss(f, uniform_tries=2, projection=_POOR),
    "shmc": lambda f: sj.shmc(f, 0.04, 4, projection=_POOR),
    "sbps": lambda f: sj.sbps(f, 1.0, 0.3, projection=_POOR),
    "warp_u": lambda f: sj.warp_u(f, [_POOR, sj.Projection(loc=1.2)]),
    "rwm": lambda f: sj.rwm(f, 0.5),
    "bps": lambda f: sj.bps(f, 1.0),
}


def logdensity(x: Any) -> Any:
    """A correlated t, with a plain matrix product as a user would write it."""
    return -(_DF + _DIMENSION) / 2 * jnp.log1p((x - _LOC) @ _PRECISION @ (x - _LOC) / _DF)


def _case() -> yardstick.Case:
    case = cases.elliptical(_DIMENSION, _DF, np.full(_DIMENSION, _LOC), _ROOT)
    return yardstick.Case(logdensity, _DIMENSION, case.report, case.quantiles)


def _exact(seed: int, count: int) -> np.ndarray:
    draws = _LOC + student_t_draws(seed, (count, _DIMENSION), _DF) @ _ROOT.T
    return draws.astype(jnp.result_type(float))


def _row(error: float, limit: float = yardstick.MAX_ERROR, fault: str = "") -> dict[str, Any]:
    verdict = fault or ("right" if error < limit else "too large an error")
    return {"error": error, "limit": limit, "verdict": verdict}


def rounding(setup: Setup, count: int) -> dict[str, Any]:
    """The density and its gradient in a batch, where a GPU would use its matrix units."""
    x = _exact(setup.seed, count)
    states = start(setup.key(), sj.bps(logdensity, 1.0), x)
    offsets = x.astype(float) - _LOC
    square = np.sum(offsets @ _PRECISION * offsets, axis=1, keepdims=True)
    values = -(_DF + _DIMENSION) / 2 * np.log1p(square / _DF)
    scores = -(_DF + _DIMENSION) * offsets @ _PRECISION / (_DF + square)
    errors = (
        np.abs(np.reshape(found, true.shape) - true).max(axis=1) / np.abs(true).max(axis=1)
        for found, true in ((states.logdensity, values), (states.gradient, scores))
    )
    return _row(float(max(map(np.max, errors)) / np.finfo(x.dtype).eps), _MOST_ROUNDING)


def invariance(kernel: sj.Kernel, setup: Setup, count: int) -> dict[str, Any]:
    """Chains that start from exact draws stay exact, and independent, so counts are binomial."""
    case, first = _case(), _exact(setup.seed, count)
    states, _ = sj.run(setup.key(1), kernel, start(setup.key(), kernel, first), 1, _NUM_STEPS)
    last, levels = np.asarray(states.position), yardstick.LEVELS[:, None]
    shares = np.mean(case.report(last.astype(float))[:, None] <= case.quantiles, axis=0)
    error = np.max(np.abs(shares - levels) / np.sqrt(levels * (1 - levels) / count))
    has_moved = np.mean(np.any(last != first, axis=1)) > 0.9
    return _row(float(error), fault="" if has_moved else "the chains stood still")


def default_call(setup: Setup) -> dict[str, Any]:
    run = ours(_case(), setup.seed)
    return _row(run["error"], fault="it warned" * run["warned"])


def _sample(setup: Setup, **options: Any) -> sj.Result:
    with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
        return sj.sample(setup.key(), logdensity, np.zeros(_DIMENSION), progress=False, **options)


def resumed(setup: Setup) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        first, whole = (_sample(setup, num_draws=n, checkpoint=folder) for n in (100, 1000))
    is_kept = np.array_equal(first.draws, whole.draws[:, :100])
    fault = "it warned" * bool(whole.warnings) if is_kept else "the stored draws changed"
    return _row(yardstick.score(_case(), whole.draws).error, fault=fault)


def evidence(setup: Setup) -> dict[str, Any]:
    true = special.gammaln(_DF / 2) - special.gammaln((_DF + _DIMENSION) / 2)
    true += _DIMENSION / 2 * math.log(_DF * math.pi) + np.linalg.slogdet(_ROOT)[1]
    with warnings.catch_warnings(action="ignore", category=sj.SamplingWarning):
        found = sj.evidence(setup.key(1), _sample(setup))
    error = abs(found.log_evidence - true) / found.error
    return _row(float(error), fault="it warned" * bool(found.warnings))


_CALLS = {"default call": default_call, "resumed checkpoint": resumed, "evidence": evidence}
NAMES = ("rounding", *_CALLS, *KERNELS)


def run_all(setup: Setup, precision: str, count: int) -> Iterator[dict[str, Any]]:
    """One row for each check. One that raises does not hide the rest."""
    jax.config.update("jax_enable_x64", precision == "float64")
    checks = {"rounding": partial(rounding, setup, count)}
    checks |= {name: partial(check, setup) for name, check in _CALLS.items()}
    for name, make in KERNELS.items():
        checks[name] = partial(invariance, make(logdensity), setup, count)
    for name, check in checks.items():
        try:
            yield {name: check()}
        except Exception:
            yield {name: {"verdict": "it raised", "traceback": traceback.format_exc(limit=-8)}}
