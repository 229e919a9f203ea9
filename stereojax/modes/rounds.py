"""Look for modes: climb from many places, and weigh each summit that no known mode accounts for."""

import math
from typing import Any

import numpy as np

from stereojax.adaptation import settings
from stereojax.adaptation.settings import DRAWS_TO_COME, MINOR
from stereojax.adaptation.state import Progress
from stereojax.geometry.mixture import log_sum
from stereojax.modes import scatter as survey
from stereojax.modes.queue import Held
from stereojax.probe.landscape import Landscape, Summit

_POINTS_A_CLIMB = 32
_MOST_NUMBERS = 2**20  # in a round's points
_CLIMB_SCORES = 80  # that a climb takes, as a rule
_CLIMB_WORK = 100  # of L-BFGS on the host, for each number of a score
_NEWTON_WORK = 2  # of a summit's factorisations, for each unit of d³
_SLACK = 1.0  # nats above most of a sphere's draws, which its chains reach with ease
_WEIGHING = 20_000  # evaluations, after which a round weighs no fourth summit


class Search:
    """One spell of searching. What it finds is kept in ``at.found``."""

    def __init__(self, at: Progress) -> None:
        self.at, self.found, self.problem = at, at.found, at.problem
        entropy = [*np.asarray(at.problem.programs.seeds[0, 0]), self.found.num_learned]
        self.land = Landscape(at.problem, np.random.default_rng(entropy))
        self._shapes: list[Any] = []
        if self.found.centres is None:
            none = np.asarray(at.chains.x[:0])
            self.found.centres = self.found.ends = self.found.doubtful = none
            self.found.logdensity = np.zeros(0)

    def settle_accounts(self) -> None:
        count, self.land.counted.count = self.land.counted.count, 0
        self.found.evaluations += count
        self.found.work += count * self._price

    @property
    def _price(self) -> float:
        prices, has_gradient = self.problem.prices, self.problem.programs.has_gradient
        return prices.evaluation(None, has_gradient) + has_gradient * _CLIMB_WORK * prices.dimension

    @property
    def budget(self) -> float:
        """The work that it may take while one mode is known."""
        share = settings.SEARCH_SHARE * self.problem.request.search
        return share * (self.at.work + DRAWS_TO_COME * self.at.step_price)

    def _can_weigh(self) -> bool:
        """A factorisation may be dear, and what is not weighed here is left to the checks."""
        found = self.found
        self.settle_accounts()
        is_alone = len(found.held) == 1 and not found.waiting
        return not is_alone or found.work - found.mode_work < 2 * self.budget

    def heights(self, mode: Held, w: Any) -> Any:
        """Of points, on a mode's sphere, above what it accounts for."""
        x = self.land.positions(w)
        heights = self.land.counted(x)[0] + mode.fit.projection._log_volume(x)
        return np.nan_to_num(heights - mode.ceiling - _SLACK, nan=np.inf, neginf=np.inf)

    def run_round(self, is_full: bool) -> None:
        """Spread points, climb some, and look into the ends. A first round is kept cheap."""
        found, land = self.found, self.land
        count = most = settings.CLIMBS
        if not is_full:
            each = (_CLIMB_SCORES * self.problem.score_cost + _POINTS_A_CLIMB) * self._price
            least = most // 4 if self.problem.programs.has_gradient else 2
            count = int(np.clip(self.budget / each, least, most))
        draws = np.concatenate([mode.draws.draws for mode in found.held])
        num_points = max(
            min(_POINTS_A_CLIMB * max(count, most // 4), _MOST_NUMBERS // draws.shape[1]), count
        )
        self._shapes += [survey.whitening(mode.draws) for mode in found.held[len(self._shapes) :]]
        shapes = self._shapes + [survey.summit_whitening(land, each) for each in found.waiting]
        points, found.has_prior = survey.spread(land, draws, num_points)
        starts = survey.choose(land, points, shapes, count)
        if len(starts):
            ends, found.sizes = land.climb(land.points(starts))
            found.ends = np.vstack([found.ends, ends])
            found.num_climbs += len(ends)
        before, known = self.log_total(), len(found.waiting)
        self.look_into_ends()
        found.num_rounds, found.has_risen = found.num_rounds + 1, self.log_total() > before + 1
        new = [each.log_mass for each in found.waiting[known:]]
        is_new = max(new, default=-np.inf) > self.log_total() + math.log(settings.NOTABLE)
        found.num_quiet = 0 if is_new else found.num_quiet + 1

    def look_into_ends(self) -> None:
        """Each is in a known mode, or its summit is weighed, and waits unless it is negligible."""
        found, land = self.found, self.land
        w, rises = found.ends, np.full(len(found.ends), np.inf)
        if not len(w):
            return
        for mode in found.held:
            rises = np.minimum(rises, self.heights(mode, w))
        values = land.values(w)
        anchors = np.vstack([*map(self.anchors, found.held), w[rises <= 0]])
        rows = np.flatnonzero((rises > 0) & np.isfinite(values))
        rows = rows[np.argsort(-values[rows])]
        is_joined = self._is_joined(w[rows], anchors)
        joined, rows = rows[is_joined], rows[~is_joined]
        found.doubtful = np.vstack([found.doubtful, w[joined]])
        for number in range(max(_WEIGHING // land.weighing_cost, 3)):
            while len(rows) and self._is_weighed(w[rows[0]], values[rows[0]]):
                rows = rows[1:]
            if len(rows) and (not number or self._can_weigh()):
                summit = self._weigh(w[rows[0]], anchors)
                rows = rows[1:][~land.is_within(summit, w[rows[1:]])]
        found.ends = w[rows]
        # One that no valley parts from a known mode may yet lead to a summit of its own.
        if rises[joined].max(initial=0) > settings.NEGLIGIBLE and self._can_weigh():
            self._weigh(w[joined[rises[joined].argmax()]], anchors)

    def anchors(self, mode: Held) -> Any:
        """High points of a mode: its sphere's centre, and its best draws."""
        best = mode.draws.draws[np.argsort(-mode.draws.logdensity)[:4]]
        centre = mode.fit.projection._centre(best[0])[None]
        is_high = self.land.counted(centre)[0] > np.median(mode.draws.logdensity)
        return self.land.points(centre if is_high.all() else best)

    def _nearest(self, w: Any, among: Any) -> Any:
        offsets = (self.land.offsets(point, among) / self.found.sizes for point in w)
        return np.array([np.linalg.norm(each, axis=1).argmin() for each in offsets], int)

    def _is_joined(self, w: Any, anchors: Any, **options: Any) -> Any:
        if not len(anchors):
            return np.zeros(len(w), bool)
        return self.land.is_joined(w, anchors[self._nearest(w, anchors)], **options)

    def _is_weighed(self, point: Any, value: float) -> bool:
        higher = self.found.centres[self.found.logdensity > value - 1]
        return bool(self._is_joined(point[None], higher)[0])

    def _weigh(self, point: Any, anchors: Any) -> Summit:
        found = self.found
        summit, known = self.land.summit(point, found.sizes), found.centres
        centre = summit.gaussian.centre[None]
        found.work += _NEWTON_WORK * len(point) ** 3 * (summit.gaussian.axes.ndim == 2)
        # Newton's method may have gone on to a summit that is known.
        is_new = np.isfinite(summit.log_mass) and not self._is_weighed(centre[0], summit.logdensity)
        is_new = is_new and all(self.heights(mode, centre)[0] > 0 for mode in found.held)
        found.centres = np.vstack([known, centre])
        found.logdensity = np.append(found.logdensity, summit.logdensity)
        if not is_new:
            return summit
        found.num_weighed += 1
        # With or without a valley, it may show that the spheres have missed most of the mass.
        is_heavy = bool(found.held) and summit.log_mass > self.log_total() + 1
        if is_heavy or (not self.is_negligible(summit) and self._is_apart(summit, anchors)):
            found.waiting.append(summit)
        else:
            found.doubtful = np.vstack([found.doubtful, point])
        return summit

    def _is_apart(self, summit: Summit, anchors: Any) -> bool:
        """From the nearest known mode."""
        waiting = self.found.waiting
        # Following a curved ridge is dear, and with several modes a sphere too many does no harm.
        may_bend = len(self.found.held) + len(waiting) == 1
        known = np.vstack([anchors, *(each.gaussian.centre for each in waiting)])
        # What is no maximum may lie on such a ridge, whose bends cost about a nat a dimension.
        centre = summit.gaussian.centre
        depth = settings.VALLEY + len(centre) * (not summit.gaussian.is_settled)
        return not self._is_joined(centre[None], known, may_bend=may_bend, depth=depth)[0]

    def log_total(self) -> float:
        return log_sum(np.append(self.found.log_masses, -np.inf))

    def is_negligible(self, summit: Summit) -> bool:
        """Against the known mass, and also against the other summits as they were weighed.

        A summit shows only part of a ring or a funnel, so like must be compared with like. What a
        Gaussian loses for lack of correlations cancels in that comparison.
        """
        margin, lost = MINOR, 0.0
        if summit.gaussian.axes.ndim == 1:
            margin, lost = settings.NEGLIGIBLE, len(summit.gaussian.centre) / 4
        if summit.log_mass + lost > self.log_total() - margin:
            return False
        summits = [*self.found.waiting, *map(self.summit_of, range(len(self.found.held)))]
        return summit.log_mass < max(each.log_mass for each in summits) - margin

    def summit_of(self, number: int) -> Summit:
        if (mode := self.found.held[number]).summit is None:
            summit = self.land.summit(self.anchors(mode)[0], self.found.sizes)
            self.found.held[number] = mode = mode._replace(summit=summit)
        return mode.summit  # type: ignore[return-value]
