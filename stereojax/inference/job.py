"""One call of `sample`: warm up, draw and check, from wherever its checkpoint left off."""

from typing import Any, cast

import jax
import numpy as np

from stereojax.adaptation import host
from stereojax.adaptation.outcome import conclude
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.searching import positions_without_spheres
from stereojax.adaptation.settings import MIN_CHAINS
from stereojax.adaptation.state import Stage, WarmupState, first_state
from stereojax.checks.finding import Finding, Kind
from stereojax.core.blas import host_numerics
from stereojax.core.warn import warn_caller
from stereojax.engine import devices
from stereojax.engine.callbacks import original_errors
from stereojax.engine.move import Setting
from stereojax.engine.programs import Chains
from stereojax.inference.about import about_warm_up
from stereojax.inference.drawing import Drawing
from stereojax.inference.length import Length
from stereojax.inference.recorder import Recorder
from stereojax.inference.result import Result, of_warm_up, reported
from stereojax.inference.verdict import Verdict
from stereojax.inference.verifying import verified_start, verify_around
from stereojax.kernels.base import State
from stereojax.storage.checkpoint import PROVISIONAL, Checkpoint, read_chunks, spheres

_MOST_VISITED = 2**21  # numbers, in the places of warm-up's chains that are kept for the checks
_VISITORS = 256  # chains whose places those are
_CHECKS_CUT = Finding(
    Kind.UNCHECKED,
    "Interrupted before the checks that ask the density, which look for missing mass.",
)
_UNCHECKED = Finding(Kind.UNCHECKED, "Interrupted before any check of these draws.")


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

        def whole() -> list[Finding]:
            left_out = Finding(Kind.TOO_MANY_MODES, about["_search"]["left_out"])
            return drawing.run(verdict.findings, [*of_warm_up(about), left_out])

        def after_an_interrupt() -> list[Finding]:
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
        self, problems: list[Finding], setting: Setting, about: dict[str, Any], seconds: float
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
            **reported([*recorder.model.findings(trace.draws, states.position), *problems]),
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
        problem, store = self.problem, self.store
        if store and store.saved["files"] and not store.saved["kernel"]:
            # The draws to come must have the same kind of info as the stored ones.
            self.problem = problem = problem.with_method(store.saved["about"]["method"])
        resumed = store.warmup_state(problem) if store else None
        if store and store.saved["kernel"]:
            # Warm-up's own form of the kernel runs in the programs that an unbroken run uses.
            setting = conclude(problem, resumed)[1] if resumed else store.setting()
            return setting, store.saved["states"], store.about(), store.saved["positions"]
        state = resumed or self._first_state(chains)
        problem, deadline = self.problem, self.length.warmup_deadline
        for later in host.stages(problem, state, deadline, ends_a_stage=bool(store)):
            self._after_stage(state := later)

        tuned, setting, states = conclude(problem, state)
        about = self._fields() | about_warm_up(problem, state, tuned, self.recorder)
        states = _with_rows(states, self.num_running)
        if store and not state.notes.is_cut_short:
            store.save_kernel(setting, states, about)
        return setting, states, about, np.asarray(state.chains.x)

    def _first_state(self, chains: Chains) -> WarmupState:
        problem = self.problem
        if self.store and self.store.saved["positions"] is not None:
            note = (
                "Another release, or a run on other devices, left this checkpoint, so the run "
                "warms up again from its stored positions."
            )
            warn_caller(note)
            self.problem = problem._replace(notes=(*problem.notes, note))
            x = _with_rows(self.store.saved["positions"], len(chains.x))
            x = x if problem.bounds is None else problem.bounds.inside(x)
            chains = chains.moved_to(x, problem.target)
        self._after_stage(state := first_state(problem, chains))
        return state

    @host_numerics()
    def _after_stage(self, state: WarmupState) -> None:
        problem, (x, _, num_steps) = self.problem, state.chains
        room = max(_MOST_VISITED // x.shape[1], 2 * MIN_CHAINS) - len(self.visited)
        self.visited = np.concatenate([self.visited, x[: min(room, _VISITORS)]])
        if state.stage == Stage.DONE and state.search.modes:
            ends = positions_without_spheres(problem, state.search)
            self.visited = np.concatenate([self.visited, ends[:_VISITORS]])
        if self.store and not state.notes.is_cut_short:
            self.store.save_warmup(problem, state, self.visited)
        if state.stage != Stage.ARRIVE:
            self.bar.set_description_str("warm-up", refresh=False)
            self.bar.update(min(int(num_steps), problem.plan.usual_steps) - self.bar.n)


def _with_rows(tree: Any, count: int) -> Any:
    """So many chains. Those that only fill the devices evenly are dropped, or copied."""
    return jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], tree)
