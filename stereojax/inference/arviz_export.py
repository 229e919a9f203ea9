"""Hand a trace to ArviZ, before or after its version 1.0."""

from typing import Any

import jax

from stereojax._extras import require
from stereojax._position import leaf_names
from stereojax._version import __version__
from stereojax.kernels.chains import Trace

_CONVENTIONAL = {
    "num_evaluations": "n_steps",
    "is_divergent": "diverging",
    "is_accepted": "accepted",
}


def to_arviz(trace: Trace, method: str, coords: Any, dims: Any) -> Any:
    arviz = require("arviz", "arviz")
    posterior = dict(zip(leaf_names(trace.draws), jax.tree.leaves(trace.draws), strict=True))
    stats = {_CONVENTIONAL.get(k, k): v for k, v in vars(trace.info).items() if v is not None}
    groups = {"posterior": posterior, "sample_stats": {"lp": trace.logdensity, **stats}}
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, coords=coords, dims=dims)
    else:
        data = arviz.from_dict(groups, coords=coords, dims=dims)
    data.posterior.attrs.update(
        inference_library="stereojax", inference_library_version=__version__, method=method
    )
    return data
