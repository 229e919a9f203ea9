"""One call of `sample`: warm up, draw and check, from wherever its checkpoint left off."""

import time
import warnings
from typing import Any

import jax
import numpy as np

from stereojax.adaptation.outcome import conclude
from stereojax.adaptation.problem import Problem
from stereojax.adaptation.progress import Progress, first_progress
from stereojax.adaptation.stages import run_stages
from stereojax.adaptation.start import start
from stereojax.engine import devices
from stereojax.engine.move import Setting
from stereojax.engine.programs import buffer_rows
from stereojax.fitting.tails import NUM_RAYS, measure_tails
from stereojax.geometry.switch import settle
from stereojax.inference.checkpoint import Checkpoint, read_draws
from stereojax.inference.probes import probe_density
from stereojax.inference.recorder import Recorder
from stereojax.inference.result import Result
from stereojax.inference.trust import Run, find_problems
from stereojax.kernels.base import State


class Job:
    def __init__(
        self, problem: Problem, recorder: Recorder, thin: int, store: Checkpoint | None, bar: Any
    ) -> None:
        self.problem, self.recorder, self.thin = problem, recorder, thin
        self.store, self.bar = store, bar
        self.num_running = devices.padded(problem.num_chains, problem.programs.mesh)
        self.arrivals = np.asarray(problem.centres[:0])

    def run(self, fields: dict[str, Any]) -> Result:
        """``fields`` are those of the result that a bridge knows."""
        setting, states, about, last = self._warm_up(fields)
        store, recorder, problem = self.store, self.recorder, self.problem
        recorder.reached = 0, states
        for chunk in read_draws(store.folder, store.saved) if store else ():
            recorder.restore(chunk, states)
        num_restored = recorder.reached[0]
        problems, seconds = self._draw(setting)

        trace, positions = recorder.trace(), recorder.positions()
        run = Run(trace, about["tails"], recorder.names())
        if self.num_running < len(last):
            run = run._replace(spare=recorder.columns(last[self.num_running :]))
        stored = store.saved["findings"] if store else []
        if positions is None or (stored and recorder.reached[0] == num_restored):
            run = run._replace(findings=stored)
        else:
            findings, suspects = probe_density(problem, positions, trace.info, self.arrivals)
            run = run._replace(findings=findings, suspects=suspects)
            if store:
                store.save_findings(findings)
        problems += find_problems(run)
        states = jax.tree.map(
            lambda x: x[: problem.num_chains], jax.device_get(recorder.reached[1])
        )
        density = problem.programs.density
        return Result(
            **vars(trace),
            **about,
            warnings=tuple(problems),
            sampling_seconds=seconds,
            kernel=setting.build(density.logdensity).replace(projection=about["projection"]),
            states=states.replace(position=density.layout.unflatten(states.position)),
        )

    def _warm_up(self, fields: dict[str, Any]) -> tuple[Setting, State, dict[str, Any], np.ndarray]:
        """The kernel, its states, the result's fields so far, and where warm-up's chains ended."""
        self.problem, chains = start(self.problem)
        store, problem, at = self.store, self.problem, first_progress(self.problem.plan, chains)
        resumed = store.progress(at) if store else None
        if store and store.saved["kernel"]:
            self.arrivals = np.asarray(resumed[1].arrivals) if resumed else self.arrivals
            # Warm-up's own form of the kernel runs in the programs that an unbroken run uses.
            setting = conclude(problem, resumed[1]).setting if resumed else store.setting()
            return setting, store.saved["states"], store.about() | fields, store.saved["positions"]
        if store and not resumed and store.saved["positions"] is not None:
            note = (
                "Another release left this checkpoint in the middle of warm-up, so the run warms "
                "up again from its stored positions."
            )
            warnings.warn(note, stacklevel=4)
            problem = problem._replace(notes=(*problem.notes, note))
            x, logdensity = store.saved["positions"], store.saved["logdensity"]
            at = at._replace(chains=chains._replace(x=x, logdensity=logdensity))
        if not resumed:
            self._after_stage(0, at)
        num_done, at = resumed or (0, at)
        at = run_stages(problem, at, num_done, self._after_stage)

        self.arrivals = np.asarray(at.arrivals)
        tuned, setting, states = conclude(problem, at)
        projection: Any = tuned.kernel.projection
        rays = np.asarray(at.chains.x[:NUM_RAYS])
        if problem.bounds is not None:  # a circle has no tail
            rays = np.where(problem.bounds.is_periodic, rays[0], rays)
        about = fields | {
            "method": tuned.method,
            "reason": tuned.reason,
            "projection": projection,
            "fitted_projection": settle(at.fit.projection) if setting.tuning.width > 1 else None,
            "tails": measure_tails(lambda x: problem.values(x)[0], projection, rays),
            "num_warmup_evaluations": int(tuned.num_evaluations),
        }
        states = jax.tree.map(lambda leaf: leaf[: self.num_running], states)
        if store:
            store.save_kernel(setting, states, about)
        return setting, states, about, np.asarray(at.chains.x)

    def _after_stage(self, num_done: int, at: Progress) -> None:
        if self.store:
            self.store.save_warmup(num_done, at)
        if num_done:
            self.bar.set_description_str("warm-up", refresh=False)
            self.bar.update(
                min(int(at.chains.num_steps), self.problem.plan.usual_steps) - self.bar.n
            )

    def _draw(self, setting: Setting) -> tuple[list[str], float]:
        """Fill the recorder. Returns a finding if that was interrupted, and the seconds it took."""
        store, recorder, programs = self.store, self.recorder, self.problem.programs
        num_saved = recorder.reached[0]
        if programs.mesh is None:  # once, and not with every chunk
            setting = setting._replace(projection=jax.device_put(setting.projection))

        def save() -> None:
            nonlocal num_saved
            count, states = recorder.reached
            if store and count > num_saved:
                store.save_draws(num_saved, recorder.trace(num_saved), states)
                num_saved = count

        def after_chunk(count: int) -> None:
            if store and store.is_due(num_saved, recorder.reached[0]):
                save()
            self.bar.update(count * self.thin)

        self.bar.set_description_str("sampling", refresh=False)
        self.bar.update(self.problem.plan.usual_steps + num_saved * self.thin - self.bar.n)
        rows = buffer_rows(self.num_running, self.problem.centres.shape[1])
        problems, started = [], time.perf_counter()
        try:
            recorder.draw(lambda *step: programs.draw(setting, *step), self.thin, rows, after_chunk)
        except KeyboardInterrupt:
            if not recorder.reached[0]:
                raise
            problems.append(
                f"Interrupted after {recorder.reached[0]} of {recorder.num_draws} draws a chain. "
                "With checkpoint=, the same call goes on from there."
            )
        seconds = time.perf_counter() - started
        save()
        return problems, seconds
