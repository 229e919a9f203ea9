"""Stereographic MCMC in JAX: map R^d onto a sphere, and sample there."""

import importlib
from typing import TYPE_CHECKING, Any

from stereojax._version import __version__
from stereojax.adaptation.outcome import Tuned
from stereojax.adaptation.warmup import warmup
from stereojax.geometry.layer import Layer
from stereojax.geometry.marginal import Marginal
from stereojax.geometry.projection import Projection, uniform_start
from stereojax.geometry.radial import Radial
from stereojax.geometry.scale import LowRankScale
from stereojax.inference.evidence import Evidence
from stereojax.inference.modes import Modes
from stereojax.inference.pure_result import PureResult
from stereojax.inference.pure_sample import pure_sample
from stereojax.inference.result import Result, load
from stereojax.inference.run import run
from stereojax.inference.sample import sample
from stereojax.inference.summary import Summary
from stereojax.inference.trust import SamplingWarning
from stereojax.interop.black_box import black_box
from stereojax.interop.evidence import evidence
from stereojax.kernels.base import Info, Kernel, State
from stereojax.kernels.bps import bps
from stereojax.kernels.chains import Trace
from stereojax.kernels.rsps import rsps
from stereojax.kernels.rwm import rwm
from stereojax.kernels.sbps import sbps
from stereojax.kernels.shmc import shmc
from stereojax.kernels.skeleton import Skeleton, skeleton
from stereojax.kernels.smtm import smtm
from stereojax.kernels.sps import gsps, sps
from stereojax.kernels.sss import sss
from stereojax.kernels.warp_u import warp_u
from stereojax.probe.tails import TailReport

if TYPE_CHECKING:
    from stereojax import diagnostics, interop, plots, targets, theory  # noqa: F401

__all__ = [
    "Evidence",
    "Info",
    "Kernel",
    "Layer",
    "LowRankScale",
    "Marginal",
    "Modes",
    "Projection",
    "PureResult",
    "Radial",
    "Result",
    "SamplingWarning",
    "Skeleton",
    "State",
    "Summary",
    "TailReport",
    "Trace",
    "Tuned",
    "__version__",
    "black_box",
    "bps",
    "evidence",
    "gsps",
    "load",
    "pure_sample",
    "rsps",
    "run",
    "rwm",
    "sample",
    "sbps",
    "shmc",
    "skeleton",
    "smtm",
    "sps",
    "sss",
    "uniform_start",
    "warmup",
    "warp_u",
]


def __getattr__(name: str) -> Any:
    # These are slow to import or need an extra, so they load on first use.
    if name in ("diagnostics", "interop", "plots", "targets", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
