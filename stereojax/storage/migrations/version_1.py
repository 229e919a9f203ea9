"""Version 1 stored warm-up's private state and no kernel.

These are the rules by which release 0.1.0 made the one from the other. They must never change.
"""

import math
from typing import Any

import numpy as np

# For each trial: the factors on the step and on the length, and whether the sphere was wide.
_VARIANTS = {
    "shmc": [(step, 1, False) for step in (1, 0.65, 0.4)]
    + [(0.8, 1.1, True), (0.6, 1.1, True), (0.4, 1.3, True), (0.6, 2, True)],
    "sbps": [(*each, False) for each in ((1, 1), (3, 1), (0.4, 1), (1, 2), (3, 2))],
}


def with_a_core(old: dict[str, Any]) -> dict[str, Any]:
    settings, warmup = dict(old["settings"]), old["warmup"]
    flags = settings["layers"] | {"affine": settings["scale"] != "none"}
    settings["layers"] = sorted(name for name, flag in flags.items() if flag)
    # It stored what a default came to, so that value may have been given as None.
    is_affine = settings["method"] in ("sps", "gsps")
    has_hmc = settings["use_gradient"] and settings["method"] in ("auto", "shmc", "sbps")
    defaults = {
        "layers": ["affine"] if is_affine else ["affine", "marginal", "radial"],
        "num_warmup": 800 if has_hmc else 5000,
    }
    return {
        "settings": settings,
        "defaulted": [name for name, value in defaults.items() if settings[name] == value],
        "positions": warmup["x"],
        "logdensity": old["logdensity_check"],
        "kernel": _kernel(old["about"]["method"], warmup) if old["files"] else None,
        "about": old.get("about"),
        "states": old.get("states"),
        "files": old["files"],
        "findings": [],
        "private": None,
    }


def _kernel(method: str, warmup: dict[str, Any]) -> dict[str, Any]:
    name, dimension = "sps" if method == "gsps" else method, warmup["x"].shape[1]
    best = np.argmax(warmup["trials"][name][:, -1])
    on_step, on_length, is_wide = _VARIANTS.get(name, [(1, 1, False)])[best]
    tuning = {k: float(v) for k, v in warmup["tunings"]["wide" if is_wide else name].items()}
    step, length = on_step * tuning["step"], on_length * tuning["length"]
    num_steps = int(np.clip(math.ceil(length / step - 0.2), 1, tuning["max_steps"]))
    angle = min(length / num_steps, 1.25 * step) * 2 / (tuning["width"] + 1 / tuning["width"])
    arguments: dict[str, Any] = {
        "sss": {"uniform_tries": 2},
        "sps": {"step_size": step / dimension**0.5},
        "smtm": {"step_size": step / dimension**0.5, "num_tries": 4},
        "sbps": {"refresh_rate": 1 / step, "duration": length},
        "shmc": {
            "step_size": angle / dimension**0.5,
            "num_steps": num_steps,
            "caution": min(max(num_steps / 50, 0.04), 0.15),
            "max_kick": 1.5 * dimension**0.25,
        },
    }
    return {"name": name, "arguments": arguments[name]}
