"""Bring a file's tree up to date."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from stereojax.checks.finding import Kind
from stereojax.storage.migrations.version_1 import with_a_core

# Up to version 3 a finding was only its text. These are the kinds that change what is done.
_PHRASES = {
    "narrow region": Kind.NARROW_REGION,
    "another mode": Kind.MISSED_MODE,
    "improper": Kind.IMPROPER,
    "max_seconds cut warm-up short": Kind.CUT_SHORT,
}
_CUT_SHORT = (
    "max_seconds cut warm-up short, so the fit may be poor, and other modes may have been missed."
)
_NO_SEARCH = dict.fromkeys(("projections", "log_weights", "locations", "left_out")) | {
    "effort": "An earlier release warmed this run up, and did not look for other modes."
}


def migrated_arrays(arrays: Mapping[str, Any], version: int) -> Mapping[str, Any]:
    """Version 1 left out the name of bfloat16."""
    if version > 1:
        return arrays
    return {name: x.view(jnp.bfloat16) if x.dtype == "V2" else x for name, x in arrays.items()}


def migrated(tree: Any, kind: str, version: int) -> Any:
    if version >= 4:
        return tree
    if kind == "chunk":
        return tree | {"subsample": tree.get("witnesses")}
    if kind == "result":
        return _fields(tree, []) | {"_kinds": tuple(k for k, _ in _findings(tree["warnings"]))}
    tree = with_a_core(tree) if version == 1 else tree
    if version < 3:  # it stored too little of what its findings rest on to make them again
        added = {"signatures": {}, "visited": None, "earlier_findings": tree["findings"]}
        tree = tree | added | {"findings": [], "entered": [], "version": version}
    lasting, findings = tree["earlier_findings"], tree["findings"]
    return {name: value for name, value in tree.items() if name != "earlier_findings"} | {
        "about": tree["about"] and _fields(tree["about"], lasting),
        "findings": findings and _findings(findings),
        "kernel": tree["kernel"] and tree["kernel"] | {"host_steps": 0},
    }


def _findings(texts: list[str]) -> list[tuple[Kind, str]]:
    def kind(text: str) -> Kind:
        return next((kind for phrase, kind in _PHRASES.items() if phrase in text), Kind.OTHER)

    return [(kind(text), text) for text in texts]


def _fields(old: dict[str, Any], lasting: list[str]) -> dict[str, Any]:
    """Those of a result that warm-up sets."""
    warmup = (old.get("_warmup") or {"roughness": [0.0], "compiled": {}}) | {
        "hosted": {},
        "has_fit": not old["reason"].startswith("The projection is the plain one."),
        "findings": _findings(lasting + [_CUT_SHORT] * (_CUT_SHORT in old["reason"])),
    }
    new = old | {
        "_search": (old.get("_search") or _NO_SEARCH) | {"least_basin": math.nan},
        "_warmup": warmup,
    }
    # Bambi's draws had the axes of its PyMC model, and its ``predict`` needs the groups last.
    if "__obs__" in (coords := old.get("coords") or {}):
        new["_axis_order"] = sorted(coords, key=lambda dim: dim.endswith("__factor_dim"))
    return new
