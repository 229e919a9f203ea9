"""Many steps of the slice sampler at once, on the host.

A uniform try does not depend on the chain, so those of all steps are evaluated as one batch. A step
needs its origin only to set its level, and for a great circle if its tries fail. So each step works
from the present guess of its origin, and starts again if that changes. The first step's origin is
known, so by induction the fixed point is the chain that `sss` would take in order.

On several spheres it is the chain of `warp_u`: a try picks its sphere too, and a jump comes between
the tries and the circle.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stereojax.core.threads import by_rows
from stereojax.engine.noise import Noise
from stereojax.geometry import sphere
from stereojax.kernels.base import State
from stereojax.kernels.chains import Trace
from stereojax.kernels.sss import MAX_EVALUATIONS, Bracket, heading, slice_info, turned

_OPEN = -1  # in place of a candidate's number, for a step that has not ended


def slice_steps(
    noise: Noise, num_tries: int, states: State, evaluate: Callable[[Any, Any], State], weights: Any
) -> tuple[State, Trace]:
    """A step for each stream of ``noise``, which has the axes (chain, step).

    ``evaluate`` takes points and the numbers of their spheres, which have these ``weights``.
    """
    steps = _Steps(noise, num_tries, states, weights)
    # Every round takes each chain's first open step further, and a step's rounds have a bound.
    while len(busy := steps.busy()):
        steps.judge(busy, evaluate(*by_rows(steps.aim, busy, row_size=states.point.shape[1])))
    return steps.outcome()


class _Steps:
    """Steps are numbered chain by chain. Each has room for its tries, a jump and one more point.

    After those candidates come the chains' first states.
    """

    def __init__(self, noise: Noise, num_tries: int, states: State, weights: Any) -> None:
        self.shape, self.num_tries, dtype = noise.seeds.shape, num_tries, states.point.dtype
        self.seeds, self.edges = noise.seeds.ravel(), np.cumsum(weights)[:-1]
        self.size = size = len(self.seeds)
        self.circle = num_tries + (len(weights) > 1)  # the turn at which that begins
        self.first = (self.circle + 1) * size + np.arange(self.shape[0])
        room = self.first[-1] + 1
        self.fields = [np.empty((room, *x.shape[1:]), dtype) for x in _fields(states)]
        for field, given in zip(self.fields, _fields(states), strict=True):
            field[self.first] = given
        self.points, self.values = self.fields[2:]
        self.spheres = np.zeros(room, np.int32)
        self.spheres[self.first] = 0 if states.mode is None else states.mode
        self.tries = self.values[: num_tries * size].reshape(num_tries, size)
        self.tries[:] = np.nan  # until one is evaluated

        height, self.turn = Noise(self.seeds).uniforms(2, dtype).T
        self.drop, self.brackets = np.log(height), np.empty((3, size), dtype)
        # The circle goes through the pivot, which is the origin unless a jump succeeded.
        self.origin, self.pivot, self.end = np.full((3, size), _OPEN)
        # The value at each origin. Until that is known, the chain's first stands in.
        self.top = np.repeat(self.values[self.first], self.shape[1])
        self.count, self.num_nonfinite = np.zeros((2, size), np.int32)
        self.is_found = np.zeros(size, bool)

    def busy(self) -> Any:
        """The steps that can use an evaluation, once each end has become the next one's origin."""
        for _ in range(self.shape[1] + 1):
            before = np.column_stack([self.first, self.end.reshape(self.shape)[:, :-1]]).ravel()
            if not len(steps := np.flatnonzero(before != self.origin)):
                break
            self.origin[steps] = self.pivot[steps] = origin = before[steps]
            self.top[steps] = np.where(origin == _OPEN, self.top[steps], self.values[origin])
            self._start_again(steps)
        can_go_on = (self.count < self.num_tries) | (self.origin != _OPEN)
        return np.flatnonzero((self.end == _OPEN) & can_go_on)

    def _start_again(self, steps: Any) -> None:
        """From the tries that are known, which stay good."""
        tries = self.tries[:, steps]
        is_inside = tries - self.top[steps] > self.drop[steps]
        is_used = ~np.isnan(tries) & (is_inside.cumsum(axis=0) <= is_inside)
        self.count[steps] = count = is_used.sum(axis=0)
        self.num_nonfinite[steps] = (is_used & (tries == -np.inf)).sum(axis=0)
        self.is_found[steps] = is_found = is_inside.any(axis=0)
        self.end[steps] = np.where(is_found, (count - 1) * self.size + steps, _OPEN)
        self.brackets[:, steps] = Bracket.whole(self.turn[steps])

    def aim(self, steps: Any) -> tuple[Any, Any]:
        """Each one's next point, and the number of its sphere."""
        turn, pivot = np.minimum(self.count[steps], self.circle), self.pivot[steps]
        noise, spheres = Noise(self.seeds[steps]).at(turn), self.spheres[pivot]
        points = noise.normals(self.points.shape[1], self.points.dtype)
        if (on_circle := turn == self.circle).any():
            origin, angle = self.points[pivot[on_circle]], self.brackets[2, steps[on_circle]]
            points[on_circle] = turned(origin, heading(origin, points[on_circle]), angle)
        if len(self.edges):
            picked = np.searchsorted(self.edges, noise.uniforms(1, float)[:, 0])
            spheres, is_jump = np.where(on_circle, spheres, picked), turn == self.num_tries
            points[is_jump] = self.points[pivot[is_jump]]
        return sphere.normalise(points), spheres.astype(np.int32)

    def judge(self, steps: Any, found: State) -> None:
        count, values = self.count[steps], found.point_logdensity
        places = np.minimum(count, self.circle) * self.size + steps
        for field, given in zip(self.fields, _fields(found), strict=True):
            field[places] = given
        self.spheres[places] = found.mode
        is_inside = values - self.top[steps] > self.drop[steps]
        # Whether a jump fails depends on the origin, so the circle follows it either way.
        has_jumped = is_inside & (self.num_tries <= count) & (count < self.circle)
        self.pivot[steps[has_jumped]] = places[has_jumped]
        self.is_found[steps] = is_found = is_inside & ~has_jumped
        otherwise = np.where(count + 1 < MAX_EVALUATIONS, _OPEN, self.pivot[steps])
        self.end[steps] = np.where(is_found, places, otherwise)
        self.count[steps] += 1
        self.num_nonfinite[steps] += values == -np.inf
        if len(missed := steps[~is_found & (count >= self.circle)]):
            noise = Noise(self.seeds[missed]).at(self.count[missed])
            uniform = noise.uniforms(1, self.values.dtype)[:, 0]
            self.brackets[:, missed] = Bracket(*self.brackets[:, missed]).shrunk(uniform)

    def outcome(self) -> tuple[State, Trace]:
        ends, counts = self.end.reshape(self.shape), (self.count, self.num_nonfinite, self.is_found)
        info = slice_info(*(x.reshape(self.shape) for x in counts), self.values.dtype)  # type: ignore[call-arg]
        states = State(*(field[ends[:, -1]] for field in self.fields))
        trace = Trace(self.fields[0][ends], self.fields[1][ends], info)
        if not len(self.edges):
            return states, trace
        return states.replace(mode=self.spheres[ends[:, -1]]), trace.replace(
            mode=self.spheres[ends]
        )


def _fields(states: State) -> tuple[Any, ...]:
    return states.position, states.logdensity, states.point, states.point_logdensity
