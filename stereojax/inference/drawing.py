"""Draw until there are enough draws, or time is up."""

import functools
import time
from collections.abc import Callable, Collection
from typing import Any

import jax

from stereojax.checks.finding import Finding, Kind
from stereojax.engine import devices
from stereojax.engine.move import Setting
from stereojax.engine.programs import Programs, buffer_rows
from stereojax.inference import memory
from stereojax.inference.length import MOST_TIMES, Length, least_ess
from stereojax.inference.recorder import Recorder
from stereojax.storage.checkpoint import Checkpoint


class Drawing:
    def __init__(
        self,
        programs: Programs,
        setting: Setting,
        recorder: Recorder,
        length: Length,
        store: Checkpoint | None,
        bar: Any,
    ) -> None:
        if programs.mesh is None and not setting.host_steps:  # once, and not with every chunk
            setting = setting._replace(projection=jax.device_put(setting.projection))
        self.advance = functools.partial(programs.draw, setting)
        num_running = devices.padded(recorder.num_chains, programs.mesh)
        self.rows = buffer_rows(num_running, len(setting.first.loc))  # type: ignore[arg-type]
        self.recorder, self.length, self.store, self.bar = recorder, length, store, bar
        self.num_saved, self.seconds = recorder.reached[0], 0.0
        self.is_drawing = False  # and not checking

    def run(
        self, check: Callable[[], list[Finding]], lasting: Collection[Finding]
    ) -> list[Finding]:
        """The warnings, from ``check``. More draws cannot remove the ``lasting`` ones."""
        recorder, length = self.recorder, self.length
        most = int(min(length.most, memory.most_to_grow_to(recorder.one_draw, recorder.num_chains)))
        while True:  # the draws grow by a quarter or more each time, up to their bound
            early_end, count = self._fill(), recorder.reached[0]
            if early_end or length.min_ess is None:
                return early_end + check()
            self.bar.set_description_str("checking")
            ess = least_ess(recorder.trace().draws)
            problems = check() if ess >= length.min_ess or count >= most else []
            wanted = length.wanted(count, ess, any(each not in lasting for each in problems))
            if wanted == count:
                return problems
            if count >= most:
                bound = f"{MOST_TIMES} times num_draws" if most == length.most else "memory"
                reached = (
                    f"The run reached its bound of {count} draws a chain, set by {bound}, before "
                    f"it had min_ess={length.min_ess:g} and no warning. The least ESS is {ess:.0f}."
                )
                return [Finding(Kind.ENDED_EARLY, reached), *problems]
            recorder.extend(min(wanted, most))

    def _fill(self) -> list[Finding]:
        """Fill the recorder. Returns a finding if that ended early."""
        recorder, length, bar = self.recorder, self.length, self.bar
        # Afresh, so that the time left comes from the pace of sampling alone.
        bar.set_description_str("sampling", refresh=False)
        bar.reset(planned := (recorder.num_draws - recorder.reached[0]) * length.thin)
        self.is_drawing, started = True, time.monotonic()

        def after_chunk(count: int) -> None:
            if self.store and self.store.is_due(self.num_saved, recorder.reached[0]):
                self.save()
            steps, elapsed = count * length.thin, max(time.monotonic() - started, 1e-9)
            in_time = (bar.n + steps) * max((length.deadline - started) / elapsed, 1)
            bar.total = int(min(planned, in_time))
            bar.update(steps)

        try:
            recorder.draw(self.advance, length.thin, self.rows, after_chunk, length.deadline)
        finally:
            self.seconds += time.monotonic() - started
            self.save()
        self.is_drawing = False
        return [self.ended("max_seconds ran out")] * (recorder.reached[0] < recorder.num_draws)

    def save(self) -> None:
        recorder, first, (count, states) = self.recorder, self.num_saved, self.recorder.reached
        if self.store and count > first:
            subsample = recorder.subsample(first) if recorder.keep else None
            self.store.save_draws(first, recorder.trace(first), subsample, states)
            self.num_saved = count

    def ended(self, cause: str) -> Finding:
        of = f" of {self.recorder.num_draws}" * (self.length.min_ess is None)
        return Finding(
            Kind.ENDED_EARLY,
            f"{cause} after {self.recorder.reached[0]}{of} draws a chain. With checkpoint=, the "
            "same call goes on from there.",
        )
