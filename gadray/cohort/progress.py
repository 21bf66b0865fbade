"""Shows how far a loop over a cohort's files has come, once it has taken a few seconds."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized

_SILENT_S = 2.0
_TERMINAL_STEP_S, _LOG_STEP_S = 0.2, 10.0


def with_progress[Item](items: Iterable[Item], doing: str) -> Iterator[Item]:
    """Yield the items, and count them on standard error: on one line of a terminal, or else every ten seconds."""
    stream, line = sys.stderr, ""
    in_place = stream is not None and stream.isatty()
    due = time.monotonic() + _SILENT_S
    try:
        for done, item in enumerate(items):
            if stream is not None and (now := time.monotonic()) >= due:
                line = f"{doing}: {done:,}" + (f" of {len(items):,}" if isinstance(items, Sized) else "")
                due = now + (_TERMINAL_STEP_S if in_place else _LOG_STEP_S)
                print(f"\r{line}" if in_place else line, end="" if in_place else "\n", file=stream, flush=True)
            yield item
    finally:
        if line and in_place:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)
