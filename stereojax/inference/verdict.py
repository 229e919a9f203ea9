"""Run the checks on a call's draws so far."""

from typing import Any, NamedTuple

import jax
import numpy as np

from stereojax.adaptation.problem import Problem
from stereojax.checks.convergence import as_columns
from stereojax.checks.diagnosis import Run, find_problems, frozen_apart
from stereojax.checks.finding import Finding, Kind
from stereojax.checks.missed_tails import is_entered
from stereojax.checks.probes import probe_density
from stereojax.checks.subsample import Subsample
from stereojax.engine.callbacks import original_errors
from stereojax.inference.recorder import Recorder
from stereojax.inference.result import of_warm_up
from stereojax.storage.checkpoint import Checkpoint, spheres


class Verdict(NamedTuple):
    problem: Problem
    recorder: Recorder
    store: Checkpoint | None
    about: dict[str, Any]  # the result's fields from warm-up
    visited: np.ndarray  # as for `probe_density`, like the next
    spare: np.ndarray
    num_stored: int  # draws a chain, which may be more than this call asked for

    def findings(self) -> list[Finding]:
        """Host code that fails only at the checks' far points costs those checks, and no draw."""
        try:
            with original_errors():
                return self._with_the_density()
        except Exception as error:
            if not self.problem.calls_host:
                raise
            failure = f"The checks that ask the density could not finish: {error}"
            return [Finding(Kind.UNCHECKED, failure), *self.of_the_draws_alone()]

    def of_the_draws_alone(self) -> list[Finding]:
        return find_problems(self._run([]))

    def _run(self, findings: list[Finding]) -> Run:
        every = [*of_warm_up(self.about), *findings]
        trace, names = self.recorder.trace(), self.recorder.names()
        return Run(trace, self.about["tails"], names, every, search=self.about["_search"])

    def _with_the_density(self) -> list[Finding]:
        """Every finding. Those that need the density are stored, unless the file has more draws."""
        recorder, trace, entered = self.recorder, self.recorder.trace(), list[list[int]]()
        rows, positions = recorder.subsample()
        seen = Subsample(
            self.problem,
            positions,
            trace.logdensity[:, rows],
            trace.logdensity.size,
            self.about.get("fitted_projection") or spheres(self.about),
            recorder.on_users_scale,
        )
        labels = None if trace.mode is None else trace.mode[:, rows]
        findings, suspects = probe_density(seen, trace.info, self.visited, self.spare, labels)
        if recorder.hides_parameters:
            findings += frozen_apart(self.problem.names, positions)

        def check_edge(column: int, side: int) -> bool:
            values = as_columns(jax.tree.map(lambda leaf: leaf[:, rows], trace.draws))[1]
            if (
                len(rows)
                and labels is None
                and is_entered(seen, side * values[..., column].ravel())
            ):
                entered.append([column, side])
            return bool(entered)

        run = self._run(findings)._replace(suspects=suspects, is_entered=check_edge)
        problems = find_problems(run)
        if self.store and recorder.reached[0] >= self.num_stored:
            self.store.save_findings(findings, entered)
        return problems
