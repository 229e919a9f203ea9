"""Hierarchical, curved and large posteriors on posteriordb's data, as their authors wrote them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.model import (
    Model,
    Parameters,
    binomial,
    half_normal,
    half_student,
    normal,
    student,
    wide_normal,
)

Data = dict[str, Any]


def schools(data: Data) -> Model:
    def logdensity(p: Parameters) -> Any:
        prior = wide_normal(p["mu"], 5) + half_student(p["tau"], 1, 5)
        effects = normal(p["theta"], p["mu"], p["tau"])
        return prior + effects + wide_normal(data["y"], data["sigma"], p["theta"])

    shapes = {"mu": (), "tau": (), "theta": (len(data["y"]),)}
    return Model(shapes, logdensity, {"theta": lambda p: (p["mu"], p["tau"])})


def _seeds(data: Data) -> Model:
    design = np.column_stack([np.ones(21), data["x1"], data["x2"], data["x1"] * data["x2"]])

    def logdensity(p: Parameters) -> Any:
        prior = wide_normal(p["alpha"], 1000) + 0.001 * (p["tau"] - jnp.exp(p["tau"]))
        effects = normal(p["b"], 0, -p["tau"] / 2)
        return prior + effects + binomial(data["n"], data["N"], design @ p["alpha"] + p["b"])

    shapes = {"alpha": (4,), "b": (21,), "tau": ()}
    return Model(shapes, logdensity, {"b": lambda p: (0, -p["tau"] / 2)})


def radon(data: Data) -> Model:
    county, count = data["county_idx"].astype(int) - 1, int(data["J"])
    priors = {
        "alpha": lambda p: (p["mu"][0], p["sigma"][0]),
        "beta": lambda p: (p["mu"][1], p["sigma"][1]),
    }

    def logdensity(p: Parameters) -> Any:
        prior = wide_normal(p["mu"], 10) + half_normal(p["sigma"], 1)
        effects = sum(normal(p[name], *moments(p)) for name, moments in priors.items())
        mean = p["alpha"][county] + data["floor_measure"] * p["beta"][county]
        return prior + effects + normal(data["log_radon"], mean, p["sigma"][2])

    shapes = {"alpha": (count,), "beta": (count,), "mu": (2,), "sigma": (3,)}
    return Model(shapes, logdensity, priors)


def _radon_noncentered(data: Data) -> Model:
    county = data["county_idx"].astype(int) - 1

    def logdensity(p: Parameters) -> Any:
        prior = wide_normal(p["mu"], 10) + half_normal(p["sigma"], 1)
        alpha = p["mu"][0] + jnp.exp(p["sigma"][0]) * p["alpha"]
        beta = p["mu"][1] + jnp.exp(p["sigma"][1]) * p["beta"]
        mean = alpha[county] + data["floor_measure"] * beta[county]
        effects = normal(p["alpha"]) + normal(p["beta"])
        return prior + effects + normal(data["log_radon"], mean, p["sigma"][2])

    return Model(radon(data).shapes, logdensity)


def _irt(data: Data) -> Model:
    priors = {
        "theta": lambda p: (0, p["sigma"][0]),
        "a": lambda p: (0, p["sigma"][1]),
        "b": lambda p: (p["mu"], p["sigma"][2]),
    }

    def logdensity(p: Parameters) -> Any:
        prior = wide_normal(p["mu"], 5) + half_student(p["sigma"], 1, 2)
        effects = sum(normal(p[name], *moments(p)) for name, moments in priors.items())
        logit = jnp.exp(p["a"])[:, None] * (p["theta"] - p["b"][:, None])
        return prior + effects + binomial(data["y"], 1, logit)

    shapes = {"a": (20,), "b": (20,), "mu": (), "sigma": (3,), "theta": (100,)}
    return Model(shapes, logdensity, priors)


def _accel_gp(data: Data) -> Model:
    def process(p: Parameters, index: int, suffix: str) -> Any:
        length, frequencies = jnp.exp(p["length"][index]), data[f"slambda{suffix}_1"][:, 0]
        height = jnp.exp(p["sd"][index]) * jnp.sqrt(np.sqrt(2 * np.pi).item() * length)
        weights = p[f"z{suffix}"] * height * jnp.exp(-((length * frequencies) ** 2) / 4)
        return p["intercept"][index] + data[f"Xgp{suffix}_1"] @ weights

    def logdensity(p: Parameters) -> Any:
        prior = student(p["intercept"][0] + 13, 3, 36) + student(p["intercept"][1], 3, 10)
        prior += half_student(p["sd"], 3, 36) + normal(p["z"]) + normal(p["z_sigma"])
        prior -= jnp.sum(1.124909 * p["length"] + 0.0177 * jnp.exp(-p["length"]))
        return prior + normal(data["Y"], process(p, 0, ""), process(p, 1, "_sigma"))

    shapes = {"intercept": (2,), "length": (2,), "sd": (2,), "z": (40,), "z_sigma": (20,)}
    return Model(shapes, logdensity)


def _lotka_volterra(data: Data) -> Model:
    observed, step = np.log(np.vstack([data["y_init"], data["y"]])), 0.25

    def logdensity(p: Parameters) -> Any:
        a, b, c, d = jnp.exp(p["rates"])

        def slope(logs: Any) -> Any:
            return jnp.stack([a - b * jnp.exp(logs[1]), d * jnp.exp(logs[0]) - c])

        def runge_kutta(logs: Any, _: None) -> tuple[Any, Any]:
            first = slope(logs)
            second = slope(logs + step / 2 * first)
            third = slope(logs + step / 2 * second)
            fourth = slope(logs + step * third)
            return logs + step / 6 * (first + 2 * second + 2 * third + fourth), logs

        last, path = jax.lax.scan(runge_kutta, p["start"], length=4 * (len(observed) - 1))
        prior = half_normal(p["rates"][::2], 0.5, 1) + half_normal(p["rates"][1::2], 0.05, 0.05)
        prior += normal(p["sigma"], -1) + normal(p["start"], np.log(10).item())
        return prior + normal(observed, jnp.vstack([path[::4], last]), p["sigma"])

    return Model({"rates": (4,), "sigma": (2,), "start": (2,)}, logdensity)


def _lsat(data: Data) -> Model:
    answers = np.repeat(data["response"], np.diff(data["culm"], prepend=0).astype(int), axis=0).T

    def logdensity(p: Parameters) -> Any:
        prior = wide_normal(p["alpha"], 100) + half_normal(p["beta"], 100) + normal(p["theta"])
        return prior + binomial(answers, 1, jnp.exp(p["beta"]) * p["theta"] - p["alpha"][:, None])

    return Model({"alpha": (5,), "beta": (), "theta": (1000,)}, logdensity)


def _bym2(data: Data) -> Model:
    first, second = (data[name].astype(int) - 1 for name in ("node1", "node2"))

    def logdensity(p: Parameters) -> Any:
        log_share, log_rest = jax.nn.log_sigmoid(p["rho"]), jax.nn.log_sigmoid(-p["rho"])
        prior = (log_share + log_rest) / 2 + normal(p["beta"]) + half_normal(p["sigma"], 1)
        prior += normal(p["phi"][first] - p["phi"][second]) + wide_normal(p["phi"].sum(), 1.921)
        spatial = jnp.exp(log_share / 2) / data["scaling_factor"] ** 0.5 * p["phi"]
        rate = p["beta"] + jnp.exp(p["sigma"]) * (jnp.exp(log_rest / 2) * p["theta"] + spatial)
        return prior + normal(p["theta"]) + jnp.sum(data["y"] * rate - data["E"] * jnp.exp(rate))

    shapes = {"beta": (), "phi": (1921,), "rho": (), "sigma": (), "theta": (1921,)}
    return Model(shapes, logdensity)


# name: the model, and its data file
MODELS = {
    "schools_centered": (schools, "eight_schools"),
    "seeds": (_seeds, "seeds_data"),
    "radon_slopes": (radon, "radon_mn"),
    "radon_noncentered": (_radon_noncentered, "radon_mn"),
    "irt_2pl": (_irt, "irt_2pl"),
    "accel_gp": (_accel_gp, "mcycle_gp"),
    "lotka_volterra": (_lotka_volterra, "hudson_lynx_hare"),
    "lsat": (_lsat, "lsat_data"),
    "bym2": (_bym2, "traffic_accident_nyc"),
}
