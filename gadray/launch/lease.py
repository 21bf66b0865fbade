"""The right to work on a run, which one process has at a time."""

import secrets
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from gadray.errors import GadrayError, InputError, RunError, StoreError
from gadray.launch.liveness import ACTIVE, current_state, this_process
from gadray.launch.stopping import Stop, Stopped
from gadray.launch.wording import command, place
from gadray.store.control import Attempt, Control

_POLL_S = 1.0
_HEARTBEAT_S = 10.0
_LOGGED_STEPS = 10


class Lease:
    def __init__(self, control: Control, attempt: Attempt) -> None:
        self.control, self.attempt = control, attempt
        self._lock = threading.Lock()
        self._written = attempt

    def change(self, note: str | None = None, **fields: Any) -> None:
        """In memory only. `note` is a line for the log."""
        with self._lock:
            lines = () if note is None else (f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC  {note}",)
            self.attempt = self.attempt.model_copy(update={**fields, "log": (*self.attempt.log, *lines)})

    def write(self) -> None:
        self.change(heartbeat=time.time())
        self._written = self.attempt
        self.control.update(self._written)

    def progress(self, stage: str, done: int, total: int) -> None:
        before = self.attempt
        steps = [part * _LOGGED_STEPS // max(total, 1) for part in (before.done, done)]
        noteworthy = stage != before.stage or steps[0] != steps[1]
        self.change(f"{stage}: {done:,}/{total:,}" if noteworthy else None, stage=stage, done=done, total=total)

    def end(self, error: BaseException | None) -> None:
        if error is None:
            self.change("finished", state="finished", exit_status=0)
        elif isinstance(error, Stopped):
            self.change(str(error), state=error.state, message=str(error))
        elif isinstance(error, KeyboardInterrupt):
            self.change("Stopped by Ctrl-C.", state="interrupted", message="Stopped by Ctrl-C.")
        elif isinstance(error, GadrayError):
            self.change(f"Error: {error}", state="failed", message=str(error), exit_status=error.exit_status)
        else:
            trace = "".join(traceback.format_exception(error)).rstrip()
            self.change(trace, state="failed", message=f"{type(error).__name__}: {error}")
        try:
            self.write()
        except StoreError:
            # On a full disk the old file's space is all there is, and the lease must not outlive the work.
            with suppress(StoreError, OSError):
                self.control.remove(self.attempt)
                self.write()

    @contextmanager
    def held(self, stop: Stop) -> Iterator[None]:
        """Sends heartbeats, passes a cancellation on to `stop`, and records how the work ended."""
        with self._ended_with_the_block(), _repeating(lambda: self._beat(stop)):
            yield

    @contextmanager
    def _ended_with_the_block(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.end(error)
            raise
        self.end(None)

    def _beat(self, stop: Stop) -> None:
        # A store that is full or out of reach is the work's to report, and S3 has many errors for that.
        with suppress(Exception):
            if self.control.is_cancelled(self.attempt.submission):
                stop.request(Stopped("The run was cancelled.", "cancelled"))
            written = self._written
            if self.attempt.log != written.log or time.time() - written.heartbeat >= _HEARTBEAT_S:
                if self.control.latest_number() > self.attempt.number:
                    stop.request(Stopped("Another submission took the run over while this one was silent."))
                self.write()
        stop.insist()


def take(control: Control, backend: str, state: str) -> Lease:
    """For a new submission. Refuses while an earlier one is queued or running."""
    while True:
        number = control.latest_number()
        holder = control.attempt(number)
        if holder and (found := current_state(control, holder)) in ACTIVE:
            raise InputError(
                f"{control.files.url}: the run {control.run} is already {found} {place(control, holder)}, "
                f"so this submission was refused. Follow it with `{command('status', control)}`, "
                f"or stop it with `{command('cancel', control)}`."
            )
        attempt = Attempt.model_validate(
            {
                "number": number + 1,
                "submission": secrets.token_hex(4),
                "backend": backend,
                "state": state,
                "heartbeat": time.time(),
                "process": this_process(),
            }
        )
        if control.create(attempt):
            return Lease(control, attempt)


def take_over(control: Control, submission: str) -> Lease:
    """For a driver that a scheduler started: from the submitting process, or from before a requeue."""
    holder = control.latest()
    if holder and holder.submission == submission:
        changes = {"number": holder.number + 1, "state": "running", "message": "", "process": this_process()}
        attempt = holder.model_copy(update={**changes, "heartbeat": time.time()})
        if control.create(attempt):
            return Lease(control, attempt)
    raise RunError(f"{control.files.url}: the run {control.run} was submitted again, which replaces this job.")


@contextmanager
def _repeating(step: Callable[[], None]) -> Iterator[None]:
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(_POLL_S):
            step()

    thread = threading.Thread(target=repeat, name="gadray heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
