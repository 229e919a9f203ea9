"""One call of `sample`: warm up, draw and check, from wherever its checkpoint left off."""

from typing import Any, cast

import jax
import numpy as np

from stereojax.adaptation.host import drive
from stereojax.adaptation.outcome import conclude
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.reason import CUT_SHORT, describe_search, left_out
from stereojax.adaptation.settings import MIN_CHAINS
from stereojax.adaptation.state import Progress
from stereojax.checks.tail_index import measure_tails
from stereojax.core.blas import host_numerics
from stereojax.core.warn import warn_caller
from stereojax.engine import devices
from stereojax.engine.callbacks import original_errors
from stereojax.engine.move import Setting
from stereojax.geometry.switch import settle
from stereojax.inference.drawing import Drawing
from stereojax.inference.length import Length
from stereojax.inference.recorder import Recorder
from stereojax.inference.result import Result
from stereojax.inference.verdict import Verdict
from stereojax.inference.verifying import verified_start, verify_around
from stereojax.kernels.base import State
from stereojax.modes.decisions import unheld_positions
from stereojax.probe.tails import NUM_RAYS
from stereojax.storage.checkpoint import PROVISIONAL, Checkpoint, read_chunks, spheres

_MOST_VISITED = 2**21  # numbers, in the places of warm-up's chains that are kept for the checks
_VISITORS = 256  # chains whose places those are
_CHECKS_CUT = "Interrupted before the checks that ask the density, which look for missing mass."
_UNCHECKED = "Interrupted before any check of these draws."


class Job:
    def __init__(
        self,
        problem: Problem,
        recorder: Recorder,
        length: Length,
        store: Checkpoint | None,
        bar: Any,
    ) -> None:
        self.problem, self.recorder, self.length = problem, recorder, length
        self.store, self.bar = store, bar
        self.num_running = devices.padded(problem.num_chains, problem.programs.mesh)
        stored = store.saved["visited"] if store else None
        self.visited = np.asarray(problem.centres[:0]) if stored is None else stored

    def run(self) -> Result:
        setting, states, about, last = self._warm_up()
        recorder, folder = self.recorder, self.store
        verify_around(recorder.model, self.problem, last)
        # Draws from a warm-up that the next call goes on with are no part of the stored run.
        store = self.store = folder if folder and folder.saved["kernel"] else None
        recorder.reached, num_stored = (0, _with_rows(states, self.num_running)), 0
        for chunk in read_chunks(store.folder, store.saved) if store else ():
            num_stored += chunk["trace"].logdensity.shape[1]
            if self.length.min_ess and num_stored > recorder.num_draws:
                recorder.extend(num_stored)
            recorder.restore(chunk, recorder.reached[1])

        length = self.length.with_time_to_draw() if store else self.length
        drawing = Drawing(self.problem.programs, setting, recorder, length, store, self.bar)
        spare = last[self.problem.num_chains :]
        verdict = Verdict(self.problem, recorder, store, about, self.visited, spare, num_stored)

        def whole() -> list[str]:
            lasting = CUT_SHORT, (about.get("_search") or {}).get("left_out")
            return drawing.run(verdict.findings, lasting)

        def after_an_interrupt() -> list[str]:
            if not drawing.is_drawing:
                return [_CHECKS_CUT, *verdict.of_the_draws_alone()]
            if self.problem.calls_host:  # the signal may have ended the workers of its pool
                return [drawing.ended("Interrupted"), _CHECKS_CUT, *verdict.of_the_draws_alone()]
            return [drawing.ended("Interrupted"), *verdict.findings()]

        # Each Ctrl-C gives up more of the checks, and none gives up the draws.
        for findings in (whole, after_an_interrupt, lambda: [_UNCHECKED]):
            try:
                with original_errors():
                    result = self._result(findings(), setting, about, drawing.seconds)
                    drawing.save()
                    if folder and not store:
                        result.save(folder.folder / PROVISIONAL)
                    return result
            except KeyboardInterrupt:
                if not recorder.reached[0]:
                    raise
        raise KeyboardInterrupt

    def _result(
        self, problems: list[str], setting: Setting, about: dict[str, Any], seconds: float
    ) -> Result:
        recorder, density = self.recorder, cast(Any, self.problem.programs.density)
        trace, (rows, positions) = recorder.trace(), recorder.subsample()
        states = _with_rows(jax.device_get(recorder.reached[1]), self.problem.num_chains)
        states = states.replace(position=density.layout.unflatten(states.position))
        is_needed = recorder.keep is not None and len(rows) > 0
        logdensity = density.logdensity.seen_at(states.position, states.logdensity)
        return Result(
            **vars(trace),
            **about | self._fields(),
            warnings=tuple(dict.fromkeys(problems)),
            sampling_seconds=seconds,
            _subsample=(positions, trace.logdensity[:, rows]) if is_needed else None,
            kernel=setting._replace(projection=spheres(about)).build(logdensity),
            states=states,
        )

    def _fields(self) -> dict[str, Any]:
        return {**self.recorder.model.fields, "_has_positions": self.recorder.keep is None}

    def _warm_up(self) -> tuple[Setting, State, dict[str, Any], np.ndarray]:
        """The kernel, its states, the result's fields so far, and where warm-up's chains ended."""
        self.problem, chains = verified_start(self.recorder.model, self.problem)
        store, has_kernel = self.store, bool(self.store and self.store.saved["kernel"])
        if store and has_kernel and self.problem.bounds and not store.has_bounds():
            # Version 1 left a model's angles unwrapped. The draws to come must match the stored.
            self.problem, has_kernel = self.problem.with_method(store.about()["method"]), False
        problem, resumed = self.problem, store.progress(self.problem) if store else None
        if store and has_kernel:
            # Warm-up's own form of the kernel runs in the programs that an unbroken run uses.
            setting = conclude(resumed)[1] if resumed else store.setting()
            return setting, store.saved["states"], store.about(), store.saved["positions"]
        if store and not resumed and store.saved["positions"] is not None:
            note = (
                "Another release, or a run on other devices, left this checkpoint, so the run "
                "warms up again from its stored positions."
            )
            warn_caller(note)
            problem = problem._replace(notes=(*problem.notes, note))
            x = _with_rows(store.saved["positions"], len(chains.x))
            x = x if problem.bounds is None else problem.bounds.inside(x)
            chains = chains._replace(x=x, logdensity=problem.values(x)[0])
        at = resumed or Progress.first(problem, chains)
        if not resumed:
            self._after_stage(at)
        drive(at, self._after_stage, self.length.warmup_deadline, ends_a_stage=bool(store))

        tuned, setting, states = conclude(at)
        projection: Any = tuned.kernel.projection
        rays = np.asarray(
            (at.found.held[0].chains if at.found.is_several else at.chains.x)[:NUM_RAYS]
        )
        if problem.bounds is not None:  # a circle has no tail
            rays = np.where(problem.bounds.is_periodic, rays[0], rays)
        about = self._fields() | {
            "method": tuned.method,
            "reason": tuned.reason,
            "projection": projection,
            "fitted_projection": settle(at.fit.projection) if setting.tuning.width > 1 else None,
            "tails": measure_tails(problem.values, projection, rays),
            "num_warmup_evaluations": int(tuned.num_evaluations),
            "_search": self._search(at),
            "_warmup": _for_a_warm_start(at),
        }
        states = _with_rows(states, self.num_running)
        if store and not at.is_cut_short:
            store.save_kernel(setting, states, about)
        return setting, states, about, np.asarray(at.chains.x)

    @host_numerics()
    def _search(self, at: Progress) -> dict[str, Any]:
        """What the result keeps of the search for modes."""
        found = at.found
        fits = [mode.fit for mode in found.held] if found.is_several else [at.fit]
        centres = np.array([fit.projection._centre(at.chains.x[0]) for fit in fits])
        return {
            "projections": [settle(fit.projection) for fit in fits] if found.is_several else None,
            "log_weights": found.log_weights.astype(centres.dtype) if found.is_several else None,
            "locations": self.recorder.kept_rows(centres),
            "effort": describe_search(at),
            "left_out": left_out(at),
        }

    def _after_stage(self, at: Progress) -> None:
        room = max(_MOST_VISITED // at.chains.x.shape[1], 2 * MIN_CHAINS) - len(self.visited)
        self.visited = np.concatenate([self.visited, at.chains.x[: min(room, _VISITORS)]])
        if at.kernel is not None and at.found.held:
            self.visited = np.concatenate([self.visited, unheld_positions(at)[:_VISITORS]])
        if self.store and not at.is_cut_short:
            self.store.save_warmup(at, self.visited)
        if at.has_arrived:
            self.bar.set_description_str("warm-up", refresh=False)
            self.bar.update(
                min(int(at.chains.num_steps), self.problem.plan.usual_steps) - self.bar.n
            )


def _for_a_warm_start(at: Progress) -> dict[str, Any]:
    """The fields of an `Earlier` that a result does not otherwise have."""
    modes: list[Any] = at.found.held if at.found.is_several else [at]
    is_over = at.problem.plan.is_adaptive and at.is_learned and not (at.is_cut_short or at.is_stuck)
    roughness = [float(np.nan_to_num(mode.roughness)) * is_over for mode in modes]
    if (earlier := at.problem.request.earlier) and set(at.warm_starts) <= {"kept", "mended"}:
        # Otherwise small losses would add up along a chain of refits.
        roughness = [min(each, max(earlier.roughness) or each) for each in roughness]
    return {"roughness": roughness, "compiled": dict(at.compiled)}


def _with_rows(tree: Any, count: int) -> Any:
    """So many chains. Those that only fill the devices evenly are dropped, or copied."""
    return jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], tree)
