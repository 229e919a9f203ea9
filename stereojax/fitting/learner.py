"""What warm-up asks of a layer that it learns."""

import abc
import math
from typing import Any, NamedTuple

from jax import Array

from stereojax.density.cloud import Cloud
from stereojax.density.target import Target
from stereojax.geometry.layer import Layer

PLAIN_ROUND = 2e5  # the price of some fifty calls of NumPy


class Call(NamedTuple):
    """What decides whether a layer can be learned at all."""

    dimension: int
    has_gradient: bool
    is_traced: bool  # under ``jit`` or ``vmap``
    named: tuple[Any, ...] = ()  # in ``layers=``


class Memory(NamedTuple):
    """What is kept of a layer between windows, whether or not it is in use."""

    layer: Layer | None = None  # from which its next fit starts, while it is not in use
    num_rounds: int = 0  # of an incremental fit
    fitted_at: float = -math.inf  # as the work that was then spent, like the next
    next_try: float | None = None


class Occasion(NamedTuple):
    """What decides whether to try a layer in a window."""

    is_late: bool  # the window is the longest, or the last
    has_scores: bool
    has_heavy_tail: bool


class Incremental(NamedTuple):
    """The outlook of a fit that takes one more round in each window.

    Its rounds add up only while the other layers stay as they are, so it freezes them.
    """

    usual_rounds: int
    least_misfit: float  # for each dimension, which those rounds leave at best
    first_credit: float  # of what is left to gain, with which its first round is credited
    later_credit: float  # of that, from the second round, and 1 / (n - 1) as much from the n-th


class Arrival(NamedTuple):
    """Where the chains' climbs ended, inside the user's layers."""

    points: Any
    highest: int  # the row with the most density
    origin: Any  # of that one's climb, in the density's own dtype
    sizes: Any  # the density's scales near the points
    variables: Any  # for each coordinate, the number of its leaf in the position
    is_logit: Any  # and whether it is that of a place in an interval
    bounds: Any  # that layer, if the points are right inside it
    centre: Any
    safe_radii: Any  # from that, beyond which the density must not be asked


class Started(NamedTuple):
    """The outcome of `Learner.start`."""

    layer: Layer | None  # inside which the target is nearly standard normal
    points: Any  # for the chains
    has_jumped: Any  # for each, whether it was taken from a region of negligible mass
    limits: tuple[str, ...]  # a sentence for each that may have been in the way
    work: float  # beside the evaluations


class Learner(abc.ABC):
    """All that is particular to learning one layer. Prices are in the units of `Prices`."""

    name: str  # for ``layers=``
    layer: type[Layer]
    finds: str  # ends "Warm-up learned the parameters' ..."
    rival: str | None = None  # whose place it takes
    incremental: Incremental | None = None
    is_tame = False  # it grows only as a power, so it carries no proposal to an absurd point
    has_start = False  # `start` makes it before the first window, and sets its shapes

    @abc.abstractmethod
    def blank(self, like: Array) -> Any:
        """The identity, with the shapes of every fit; ``None`` with `has_start`."""

    @abc.abstractmethod
    def fit(self, cloud: Cloud, target: Target, last: Any) -> Any:
        """A layer inside which the cloud is nearer to Gaussian. The outer layers are taken out."""

    @abc.abstractmethod
    def fit_price(self, dimension: int, score_price: float) -> float:
        """Of `fit`, with its evaluations."""

    def effort(self, layer: Any) -> float:
        """How many times `fit_price` it takes to fit a layer like this one."""
        return 1

    def pass_price(self, layer: Any, dimension: int) -> float:
        """Of sending one point through the layer."""
        return plain_pass_price(dimension)

    def round_price(self, layer: Any) -> float:
        """Of the Python that sends a batch through the layer in NumPy, however few its points."""
        return PLAIN_ROUND

    def is_idle(self, layer: Any) -> Any:
        """Whether a fit found nothing to do."""
        return False

    def is_available(self, call: Call) -> bool:
        return True

    def is_due(self, occasion: Occasion, memory: Memory) -> bool:
        return True

    def remember(self, memory: Memory, layer: Layer, was_in_use: bool) -> Memory:
        """The memory after a fit."""
        return memory if was_in_use else memory._replace(layer=layer)

    def start(self, target: Target, arrival: Arrival) -> Started:
        raise NotImplementedError("a learner with has_start defines start")


def plain_pass_price(dimension: int) -> float:
    """Of a few operations on each coordinate."""
    return 200 + 15 * dimension
