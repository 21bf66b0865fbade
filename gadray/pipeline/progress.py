"""Progress on standard error: bars in a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Self

_LINE_INTERVAL_S = 20.0


class Stage:
    def __init__(
        self, name: str, unit: str, total: int, done: int, work: float, show: Callable[["Stage"], None]
    ) -> None:
        self.name, self.unit, self.total, self.done = name, unit, total, done
        self.reused = done
        self._work, self._work_done = work, 0.0
        self._started = time.monotonic()
        self._first_advance: tuple[float, float] | None = None
        self._show = show

    def advance(self, count: int = 1, work: float | None = None) -> None:
        if count:
            self.done += count
            self._work_done += count if work is None else work
            self._first_advance = self._first_advance or (time.monotonic(), self._work_done)
            self._show(self)

    def timing(self) -> str:
        elapsed = time.monotonic() - self._started
        if self.done >= self.total:
            return "already in the store" if self.reused == self.total else f"in {_clock(elapsed)}"
        # The pace counts from the first result, since the time before it went on starting workers.
        since, work_then = self._first_advance or (0.0, self._work_done)
        if self._work_done <= work_then:
            return f"{self.reused:,} already in the store" if self.reused else "starting"
        pace = (time.monotonic() - since) / (self._work_done - work_then)
        return f"about {_clock(pace * max(self._work - self._work_done, 0))} left"


class Progress:
    def __init__(self, on_update: Callable[[str, int, int], None] | None = None) -> None:
        self._on_update = on_update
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

    def stage(self, name: str, unit: str, total: int, done: int = 0, work: float | None = None) -> Stage:
        """`work` weighs what is left for the estimate of time, when its units are not equally slow."""
        stage = Stage(name, unit, total, done, total - done if work is None else work, self._show)
        self._show(stage)
        return stage

    def say(self, message: str) -> None:
        if self._bars:
            self._bars.console.print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)
        else:
            print(message, file=sys.stderr, flush=True)

    def _show(self, stage: Stage) -> None:
        if self._on_update:
            self._on_update(stage.name, stage.done, stage.total)
        note = f"{stage.unit}, {stage.timing()}"
        if self._bars:
            if stage.name not in self._tasks:
                self._tasks[stage.name] = self._bars.add_task(stage.name, total=stage.total, note=note)
            self._bars.update(self._tasks[stage.name], completed=stage.done, note=note)
            return
        name, printed = self._last_line
        if name != stage.name or stage.done >= stage.total or time.monotonic() - printed >= _LINE_INTERVAL_S:
            self._last_line = stage.name, time.monotonic()
            self.say(f"{stage.name}: {stage.done:,}/{stage.total:,} {note}")


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
