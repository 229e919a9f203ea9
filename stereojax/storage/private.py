"""Warm-up's own state in a checkpoint. Only the release that stored it reads it."""

import hashlib
from typing import Any

import jax

from stereojax._version import __version__
from stereojax.adaptation.budget import Budget
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.state import Notes, Schedule, WarmupState
from stereojax.density.cloud import Cloud
from stereojax.engine.move import Tuning
from stereojax.engine.programs import Chains
from stereojax.fitting.fit import Fit
from stereojax.fitting.learner import Memory
from stereojax.modes.queue import Candidate, Mode, Search, Tally
from stereojax.probe.gaussian import Gaussian
from stereojax.probe.landscape import LocalMaximum
from stereojax.probe.safe_radius import Tails
from stereojax.probe.tails import Tail

_PARTS: tuple[Any, ...] = (WarmupState, Budget, Chains, Cloud, Fit, Memory, Notes, Schedule, Tuning)
_PARTS += Candidate, Gaussian, LocalMaximum, Mode, Search, Tail, Tails, Tally


def stored(problem: Problem, state: WarmupState) -> dict[str, Any]:
    return {"stamp": _stamp(problem), "state": state}


def restored(problem: Problem, private: dict[str, Any] | None) -> WarmupState | None:
    """A file holds no code, so the named tuples and the user's layers get their classes again."""
    kinds = {kind.__name__: kind for kind in _PARTS}
    own = jax.tree.structure(problem.plan.family.own)

    def typed(node: Any) -> Any:
        if isinstance(node, dict):
            return {name: typed(child) for name, child in node.items()}
        if not hasattr(node, "_fields"):
            return tuple(map(typed, node)) if isinstance(node, tuple) else node
        part = kinds[type(node).__name__](*map(typed, node))
        if isinstance(part, Fit):
            return part._replace(own=jax.tree.unflatten(own, jax.tree.leaves(part.own)))
        return part

    return typed(private["state"]) if private and private["stamp"] == _stamp(problem) else None


def _stamp(problem: Problem) -> str:
    fields, moves = [kind._fields for kind in _PARTS], [move.name for move in problem.plan.moves]
    described = __version__, problem.plan.windows, problem.centres.shape, moves, fields
    return hashlib.sha256(repr(described).encode()).hexdigest()[:16]
