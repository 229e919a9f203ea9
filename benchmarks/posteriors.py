"""Six posteriors of posteriordb (Stan developers), on unconstrained parameters."""

import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.special import expit

from benchmarks.yardstick import Case, from_reference


def read_json(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def _normal(residuals: Any, log_scale: Any) -> Any:
    return -jnp.sum(residuals**2) * jnp.exp(-2 * log_scale) / 2 - residuals.size * log_scale


def _t(value: Any, df: float, scale: float) -> Any:
    return -(df + 1) / 2 * jnp.log1p((value / scale) ** 2 / df)


def _half_t_of_log(log_value: Any, df: float, scale: float) -> Any:
    return _t(jnp.exp(log_value), df, scale) + log_value


def _exp_last(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x[..., :-1], np.exp(x[..., -1:])], axis=-1)


def _eight_schools(data: dict[str, Any]) -> tuple[Any, int, Any]:
    def logdensity(y: Any, sigma: Any, x: Any) -> Any:
        eta, mu, log_tau = x[:8], x[8], x[9]
        misfit = (y - mu - jnp.exp(log_tau) * eta) / sigma
        return -jnp.sum(eta**2 + misfit**2) / 2 - mu**2 / 50 + _half_t_of_log(log_tau, 1, 5)

    def report(x: np.ndarray) -> np.ndarray:
        x = _exp_last(x)
        return np.concatenate([x[..., 8:9] + x[..., 9:] * x[..., :8], x[..., 8:]], axis=-1)

    return Partial(logdensity, data["y"], data["sigma"]), 10, report


def _regression(design: np.ndarray, response: Any, prior: Any) -> tuple[Any, int, Any]:
    def logdensity(design: Any, response: Any, x: Any) -> Any:
        return _normal(response - design @ x[:-1], x[-1]) + prior(x[:-1], x[-1])

    return Partial(logdensity, jnp.asarray(design), response), design.shape[1] + 1, _exp_last


def _ark(data: dict[str, Any]) -> tuple[Any, int, Any]:
    y = np.asarray(data["y"])
    design = np.column_stack([np.ones(len(y) - 5)] + [y[5 - lag : -lag] for lag in range(1, 6)])
    return _regression(
        design, data["y"][5:], lambda b, s: -jnp.sum(b**2) / 200 + _half_t_of_log(s, 1, 2.5)
    )


def _kidiq(data: dict[str, Any]) -> tuple[Any, int, Any]:
    design = np.column_stack([np.ones(len(data["mom_iq"])), data["mom_iq"]])
    return _regression(design, data["kid_score"], lambda _, s: _half_t_of_log(s, 1, 2.5))


def _diamonds(data: dict[str, Any]) -> tuple[Any, int, Any]:
    columns = np.asarray(data["X"])[:, 1:]
    design = np.column_stack([columns - columns.mean(axis=0), np.ones(len(columns))])

    def prior(b: Any, log_sigma: Any) -> Any:
        return -jnp.sum(b[:-1] ** 2) / 2 + _t(b[-1] - 8, 3, 10) + _half_t_of_log(log_sigma, 3, 10)

    return _regression(design, data["Y"], prior)


def _garch(data: dict[str, Any]) -> tuple[Any, int, Any]:
    def logdensity(y: Any, sigma1: Any, x: Any) -> Any:
        alpha0, alpha1 = jnp.exp(x[1]), jax.nn.sigmoid(x[2])
        beta1, squares = (1 - alpha1) * jax.nn.sigmoid(x[3]), (y - x[0]) ** 2

        def step(variance: Any, square: Any) -> tuple[Any, Any]:
            return alpha0 + alpha1 * square + beta1 * variance, variance

        _, variances = jax.lax.scan(step, jnp.asarray(sigma1**2, x.dtype), squares)
        up, down = jax.nn.log_sigmoid(x[2:]), jax.nn.log_sigmoid(-x[2:])
        jacobian = x[1] + jnp.sum(up + down) + down[0]
        return jacobian - jnp.sum(squares / variances + jnp.log(variances)) / 2

    def report(x: np.ndarray) -> np.ndarray:
        alpha1 = expit(x[..., 2])
        beta1 = (1 - alpha1) * expit(x[..., 3])
        return np.stack([x[..., 0], np.exp(x[..., 1]), alpha1, beta1], axis=-1)

    return Partial(logdensity, data["y"], data["sigma1"]), 4, report


def _gp_poisson(data: dict[str, Any]) -> tuple[Any, int, Any]:
    squares = np.subtract.outer(np.asarray(data["x"]), np.asarray(data["x"])) ** 2

    def latent(x: Any) -> Any:
        kernel = jnp.exp(2 * x[1] - squares * jnp.exp(-2 * x[0]) / 2) + 1e-10 * jnp.eye(
            len(squares)
        )
        return jnp.linalg.cholesky(kernel) @ x[2:]

    def logdensity(counts: Any, x: Any) -> Any:
        f = latent(x)
        prior = 25 * x[0] - 4 * jnp.exp(x[0]) + x[1] - jnp.exp(2 * x[1]) / 8
        return prior - jnp.sum(x[2:] ** 2) / 2 + jnp.sum(counts * f - jnp.exp(f))

    def report(x: np.ndarray) -> np.ndarray:
        f = jax.jit(jax.vmap(latent))(x.reshape(-1, x.shape[-1]))
        return np.concatenate([np.exp(x[..., :2]), np.reshape(f, (*x.shape[:-1], -1))], axis=-1)

    return Partial(logdensity, data["k"]), 2 + len(squares), report


# name: the model, its data file, and its reference draws, whose columns it reports in order
POSTERIORS = {
    "eight_schools": (_eight_schools, "eight_schools", "eight_schools_noncentered"),
    "ark": (_ark, "arK", "arK"),
    "kidiq": (_kidiq, "kidiq", "kidscore_momiq"),
    "diamonds": (_diamonds, "diamonds", "diamonds"),
    "garch": (_garch, "garch", "garch11"),
    "gp_poisson": (_gp_poisson, "gp_pois_regr", "gp_pois_regr"),
}


def read_data(name: str, posteriordb: Path) -> dict[str, np.ndarray]:
    raw = read_json(posteriordb / "posterior_database" / "data" / "data" / f"{name}.json.zip")
    return {key: np.array(value, float) for key, value in raw.items()}


def load(name: str, posteriordb: Path) -> Case:
    """A posterior and its reference quantiles, from a clone of posteriordb."""
    model, data_name, model_name = POSTERIORS[name]
    root = posteriordb / "posterior_database"
    data = jax.tree.map(jnp.asarray, read_data(data_name, posteriordb))
    folder = root / "reference_posteriors" / "draws" / "draws"
    chains = read_json(folder / f"{data_name}-{model_name}.json.zip")
    reference = np.concatenate([np.column_stack(list(chain.values())) for chain in chains])
    return from_reference(*model(data), reference)
