"""What tells one run from another, so that a checkpoint is never resumed by the wrong call."""

import hashlib
from typing import Any

import jax
import numpy as np

from stereojax import _checks
from stereojax._position import Layout
from stereojax.adaptation.problem import Problem
from stereojax.geometry.bounds import Bounds


def settings_of(problem: Problem, thin: int, kept: Any) -> dict[str, Any]:
    """Whatever decides the draws, by argument name. ``kept`` is what ``keep`` makes of a start.

    An argument whose default may change with the release is recorded as it was given.
    """
    request, family, centres = problem.request, problem.plan.family, np.asarray(problem.centres)
    key, has_starts = _checks.given_key(request.key), request.initial_positions is not None
    names = [layer for layer in request.layers or () if isinstance(layer, str)]
    own = [layer for layer in family.own if not isinstance(layer, Bounds)]
    labels = _labels(problem.programs.density.layout)
    return {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "key type": str(key.dtype),
        "method": request.method,
        "num_chains": problem.num_chains,
        "dtype": str(centres.dtype),
        "position": _digest(labels, centres[: problem.num_chains if has_starts else 1]),
        "initial_positions": has_starts,
        "use_gradient": problem.programs.has_gradient,
        "num_warmup": None if request.num_warmup is None else int(request.num_warmup),
        "thin": thin,
        "scale": family.scale,
        "layers": None if request.layers is None or (own and not names) else sorted(set(names)),
        "layers of your own": [_digest(type(each).__name__, each) for each in own] or None,
        "bounds or period": problem.bounds and _digest("", jax.tree.leaves(problem.bounds)[:4]),
        "keep": kept,
        "devices (chains after padding)": len(centres),
    }


def _labels(layout: Layout) -> str:
    """The coordinates as stored digests spell them, whatever the summary calls them now."""
    tree = layout.structure.unflatten(range(len(layout.shapes)))
    paths = (
        jax.tree_util.keystr(p, simple=True, separator=".")
        for p, _ in jax.tree.leaves_with_path(tree)
    )
    return "\n".join(
        (f"x.{path}" if path[:1].isdigit() else path or "x") + (str(list(index)) if index else "")
        for path, shape in zip(paths, layout.shapes, strict=True)
        for index in np.ndindex(*shape)
    )


def _digest(text: str, tree: Any) -> str:
    numbers = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))
    return hashlib.sha256(text.encode() + numbers).hexdigest()[:16]


def difference(saved: dict[str, Any], settings: dict[str, Any], problem: Problem) -> str | None:
    """How the stored run differs from this one, if it does."""
    for name, value in settings.items():
        stored = saved["settings"].get(name)
        if name == "keep":
            if not _close(stored, value):
                return "a different keep"
        elif stored != value and not (value is None and name in saved["defaulted"]):
            return f"a different {name}: {stored} then, {value} now"
    if not _close(saved["logdensity"], problem.programs.evaluate(saved["positions"])[0]):
        return "a different logdensity: its values at the stored positions have changed"
    return None


def _close(stored: Any, now: Any) -> bool:
    """Equal but for the rounding that another machine might bring."""
    if stored is None or now is None or np.shape(stored) != np.shape(now):
        return stored is now
    stored, now = (
        each.astype(np.float32) if each.dtype.isbuiltin == 2 else each for each in (stored, now)
    )
    tolerance = 64 * np.finfo(np.result_type(now, np.float32)).eps
    return bool(np.allclose(stored, now, rtol=tolerance, atol=16 * tolerance, equal_nan=True))
