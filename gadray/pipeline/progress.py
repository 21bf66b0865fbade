"""Progress on standard error: bars in a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Self

_LINE_INTERVAL_S = 20.0


class Stage:
    def __init__(self, name: str, unit: str, total: int, done: int, show: Callable[[Stage], None]) -> None:
        self.name, self.unit, self.total, self.done = name, unit, total, done
        self._reused, self._show = done, show
        self._started = time.monotonic()
        self._first_result: float | None = None
        self._work_done = self._work_left = 0.0

    @property
    def had_nothing_to_do(self) -> bool:
        return self._reused == self.total

    def advance(self, count: int = 1, work: tuple[float, float] | None = None) -> None:
        """Count `count` more units as done.

        Where units differ in cost, `work` gives the cost of these and of all that remain, for the time estimate.
        """
        if not count:
            return
        self.done += count
        took, self._work_left = work or (count, self.total - self.done)
        # The pace counts from the first result, since the time before it went on starting workers.
        if self._first_result is None:
            self._first_result = time.monotonic()
        else:
            self._work_done += took
        self._show(self)

    def timing(self) -> str:
        now = time.monotonic()
        if self.done >= self.total:
            return "already in the store" if self.had_nothing_to_do else f"in {_clock(now - self._started)}"
        if self._first_result is None or not self._work_done:
            return f"{self._reused:,} already in the store" if self._reused else "starting"
        return f"about {_clock((now - self._first_result) * self._work_left / self._work_done)} left"


class Progress:
    def __init__(self, on_update: Callable[[str, int, int], None] | None = None, silent: bool = False) -> None:
        self._on_update, self._silent = on_update, silent
        self._bars: Any = None
        self._tasks: dict[str, Any] = {}
        self._last_line = ("", 0.0)

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            self._bars = progress.Progress(
                progress.TextColumn("{task.description:8}"),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TextColumn("{task.fields[note]}"),
                console=Console(stderr=True),
                redirect_stdout=False,
                refresh_per_second=2,
            )
            self._bars.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bars:
            self._bars.stop()

    def stage(self, name: str, unit: str, total: int, done: int = 0) -> Stage:
        stage = Stage(name, unit, total, done, self._show)
        self._show(stage)
        return stage

    def say(self, message: str) -> None:
        if self._bars:
            self._bars.console.print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)
        elif not self._silent:
            print(message, file=sys.stderr, flush=True)

    def _show(self, stage: Stage) -> None:
        if self._on_update:
            self._on_update(stage.name, stage.done, stage.total)
        note = f"{stage.unit}, {stage.timing()}"
        if self._bars:
            if stage.name not in self._tasks:
                self._tasks[stage.name] = self._bars.add_task(stage.name, total=stage.total, note=note)
            self._bars.update(self._tasks[stage.name], completed=stage.done, total=stage.total, note=note)
            return
        name, printed = self._last_line
        if name == stage.name and stage.had_nothing_to_do:  # As for most variants of a job.
            return
        if name != stage.name or stage.done >= stage.total or time.monotonic() - printed >= _LINE_INTERVAL_S:
            self._last_line = stage.name, time.monotonic()
            self.say(f"{stage.name}: {stage.done:,}/{stage.total:,} {note}")


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
