"""What tells one run from another, so that a checkpoint is never resumed by the wrong call."""

import hashlib
from typing import Any, cast

import jax
import numpy as np
from jax.tree_util import Partial

from stereojax.adaptation.problem import Problem
from stereojax.core import validate
from stereojax.core.position import Layout
from stereojax.density.identity import HARMLESS, Identified, has_changed, identified, signature
from stereojax.geometry.bounds import Bounds
from stereojax.inference.recorder import Recorder
from stereojax.storage.migrations.calls import ModelCall, settings_as_now


class Fingerprint:
    """A call's settings, and the signatures of its functions."""

    def __init__(self, problem: Problem, thin: int, recorder: Recorder) -> None:
        self._problem, self._recorder = problem, recorder
        self._density = cast(Identified, problem.programs.density.logdensity)
        self.settings = _settings(problem, thin)
        keep = recorder.keep or identified(Partial(lambda x: x), recorder.one_draw)
        self.signatures = {"logdensity": signature(self._density), "keep": signature(keep)}

    def difference(self, saved: dict[str, Any], last_draws: list[Any] | None) -> str | None:
        """How a stored run differs from this call, if it does."""
        then = self._stored_settings(saved)
        for name, value in self.settings.items():
            if then.get(name) != value:
                return f"a different {name}: {then.get(name)} then, {value} now"
        if saved["positions"].shape[1] != self._problem.centres.shape[1]:
            return "a different position"
        for name, now in self.signatures.items():
            if has_changed(saved["signatures"].get(name), now):
                return f"a different {name}: its code or its data have changed"
        # Other versions of the libraries trace a function apart, and a callback hides its code.
        is_known = (
            saved["signatures"] == self.signatures and not self._density.program.identity.opaque
        )
        # As they were stored: with no regard to bounds or periods.
        values = self._problem.programs.evaluate(saved["positions"])[0]
        if not _close(saved["logdensity"], values, np.inf if is_known else HARMLESS):
            return "a different logdensity: its values at the stored positions have changed"
        if last_draws is not None and not self._keeps_the_same(saved["states"], last_draws):
            return "a different keep"
        return None

    def _stored_settings(self, saved: dict[str, Any]) -> dict[str, Any]:
        problem, now = self._problem, self.settings
        if self._recorder.model.constrain is None:
            return settings_as_now(saved, now, None)
        call = ModelCall(_key(problem.programs.key), problem.request.bounds is not None)
        # A library's own start may change with its version.
        start = {} if now["initial_positions"] else {"position": now["position"]}
        return settings_as_now(saved, now, call) | start

    def _keeps_the_same(self, states: Any, last_draws: list[Any]) -> bool:
        now = self._recorder.kept(states.position[: self._problem.num_chains, None])
        leaves = jax.tree.leaves(now)
        return len(last_draws) == len(leaves) and all(map(_close, last_draws, leaves))


def _key(key: Any) -> dict[str, Any]:
    return {"key": np.asarray(jax.random.key_data(key)).tolist(), "key type": str(key.dtype)}


def _settings(problem: Problem, thin: int) -> dict[str, Any]:
    """Whatever decides the draws, by argument name.

    An argument whose default may change with the release is recorded as it was given.
    """
    request, family, centres = problem.request, problem.plan.family, np.asarray(problem.centres)
    has_starts = request.initial_positions is not None
    names = [layer for layer in request.layers or () if isinstance(layer, str)]
    own = [layer for layer in family.own if not isinstance(layer, Bounds)]
    labels = _labels(problem.programs.density.layout)
    return _key(validate.given_key(request.key)) | {
        "method": request.method,
        "num_chains": problem.num_chains,
        "dtype": str(centres.dtype),
        "position": _digest(labels, centres[: problem.num_chains if has_starts else 1]),
        "initial_positions": has_starts,
        "use_gradient": problem.programs.has_gradient,
        "num_warmup": None if request.num_warmup is None else int(request.num_warmup),
        "thin": thin,
        "search": None if request.search == 1 else float(request.search),
        "warm_start": request.earlier and _digest("", request.earlier.projections),
        "scale": family.scale,
        "layers": None if request.layers is None or (own and not names) else sorted(set(names)),
        "layers of your own": [_digest(type(each).__name__, each) for each in own] or None,
        "bounds or period": problem.bounds and _digest("", jax.tree.leaves(problem.bounds)[:4]),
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


def _close(stored: Any, now: Any, enough: float = np.inf) -> bool:
    """Equal but for the rounding that another machine might bring.

    A difference of ``enough`` counts even so, if the dtype can show it.
    """
    if np.shape(stored) != np.shape(now):
        return False
    eps = float(jax.numpy.finfo(now.dtype).eps) if now.dtype.kind in "fcV" else 0
    stored, now = (each.astype(complex) for each in (stored, now))
    size = np.abs(np.nan_to_num(stored, posinf=0, neginf=0))
    tolerance = np.minimum(64 * min(eps, 1e-6) * (size + 16), enough)
    tolerance = np.maximum(tolerance, 4 * eps * size)
    return bool(np.all(np.isclose(stored, now, 0, tolerance, equal_nan=True)))
