"""Following and cancelling a run, on any back end."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from gadray.errors import GadrayError, InputError, RunError, StoreError
from gadray.launch import jobs_api
from gadray.launch.lease import ACTIVE, command, current_state, local_process, place, scheduler_has_it
from gadray.launch.slurm import commands as slurm
from gadray.store.control import CANCELLATION, Attempt, Control
from gadray.store.root import open_root
from gadray.store.runs import is_complete, list_runs, resolve_run

_LONGEST_PAUSE_S = 15.0
_GRACE_S = 30.0
_CANCEL_S = 90.0


@dataclass(frozen=True)
class Status:
    run: str
    state: str
    """not started, queued, running, finished, failed, cancelled, interrupted or dead."""
    where: str = ""
    stage: str = ""
    done: int = 0
    total: int = 0
    heartbeat_age_s: int | None = None
    message: str = ""


def open_control(store: str, run: str | None) -> Control:
    files = open_root(store)
    return Control(files, resolve_run(files, run))


def all_controls(store: str) -> list[Control]:
    files = open_root(store)
    return [Control(files, run) for run in list_runs(files)]


def read_status(control: Control) -> Status:
    attempt = control.latest()
    state = current_state(control, attempt) if attempt else "not started"
    if state in ("not started", "dead") and is_complete(control.files, control.run):
        state = "finished"
    if attempt is None:
        return Status(control.run, state)
    message = attempt.message if state == attempt.state else ""
    if state == "dead":
        message = "It was killed, could not start, or lost its machine. Submit the job again to resume it."
    age = max(round(time.time() - attempt.heartbeat), 0) if state in ("running", "dead") else None
    return Status(
        control.run,
        state,
        place(control, attempt),
        attempt.stage,
        attempt.done,
        attempt.total,
        age,
        _printable(message),
    )


def read_log(control: Control) -> str:
    """Return the latest submission's output from its scheduler, or else its log in the store."""
    attempt = control.latest()
    return _printable(_scheduler_output(control, attempt) or _stored_log(attempt)) if attempt else ""


def follow_log(control: Control) -> Iterator[str]:
    """Yield the log's new text as it is written, until the run ends."""
    attempt = control.latest()
    # One source throughout, so that nothing is shown twice when a job starts.
    from_scheduler = attempt is not None and _scheduler_output(control, attempt) is not None
    shown = ""
    for attempt, _ in _watch(control):
        text = _printable((_scheduler_output(control, attempt) or shown) if from_scheduler else _stored_log(attempt))
        yield text.removeprefix(shown)
        shown = text


def wait_for(control: Control) -> None:
    """Print progress until the run ends. Unless it finished, raise the error that it ended with."""
    shown, attempt, state = 0, None, "dead"
    try:
        for attempt, state in _watch(control):
            # The last line of a run that did not finish is its error, which is raised below.
            lines = attempt.log[shown : None if attempt.state in (*ACTIVE, "finished") or state in ACTIVE else -1]
            sys.stderr.writelines(f"{_printable(line)}\n" for line in lines)
            shown += len(lines)
    except KeyboardInterrupt:
        print(f"\nThe run goes on. Stop it with: {command('cancel', control)}", file=sys.stderr)
        raise
    if attempt is None:
        raise RunError(f"{control.files.url}: the record of the run {control.run} is gone. Is the disk full?")
    _wait_until(lambda: not scheduler_has_it(control, attempt), _GRACE_S)
    if state == "finished":
        return
    if attempt.message and state == attempt.state:
        raise (InputError if attempt.exit_status == InputError.exit_status else RunError)(attempt.message)
    if state == "cancelled":
        raise RunError(f"The run {control.run} was cancelled. Submit the job again to resume it.")
    last_lines = read_log(control).strip().splitlines()[-5:]
    # A driver that cannot reach the store can only tell its scheduler why.
    if attempt.state == "queued" and last_lines and last_lines[-1].startswith("Error: "):
        raise InputError(last_lines[-1].removeprefix("Error: "))
    ending = (
        "Its log ends:\n" + "\n".join(last_lines)
        if _scheduler_output(control, attempt)
        else ("It left no output: check that the nodes can write to the store.")
    )
    raise RunError(f"The run {control.run}, {place(control, attempt)}, ended without finishing. {ending}")


def cancel_run(control: Control) -> bool:
    """Stop the run and wait until it has stopped. Return False if it was neither queued nor running."""
    attempt = control.latest()
    if attempt is None or current_state(control, attempt) not in ACTIVE:
        return False
    # The driver looks for this file, so a run can be stopped from any machine that can write to its store.
    try:
        control.write_text(attempt.submission, CANCELLATION, "")
    except StoreError:
        if not (local_process(attempt) or scheduler_has_it(control, attempt)):
            raise

    def has_stopped() -> bool:
        latest = control.latest()
        if latest is None or latest.submission != attempt.submission:
            return True
        return current_state(control, latest) not in ACTIVE and not scheduler_has_it(control, latest)

    if attempt.backend in ("slurm", "jobs"):
        _tell_scheduler(control, attempt)
    elif not _wait_until(has_stopped, _GRACE_S) and (process := local_process(attempt)):
        with suppress(psutil.Error):
            process.kill()
    if not _wait_until(has_stopped, _CANCEL_S):
        raise RunError(f"The run {control.run} has not stopped yet {place(control, attempt)}. End it there.")
    return True


def _tell_scheduler(control: Control, attempt: Attempt) -> None:
    with suppress(GadrayError):  # The caller checks next whether the run has stopped.
        if attempt.slurm:
            slurm.cancel(attempt.slurm)
        elif attempt.jobs_url:
            jobs_api.cancel(attempt.jobs_url, jobs_api.job_id(control.run, attempt.submission))


def _watch(control: Control) -> Iterator[tuple[Attempt, str]]:
    """Poll the latest attempt, and yield it with its state until the run has ended."""
    for pause in pauses():
        if (attempt := control.latest()) is None:
            return
        state = current_state(control, attempt)
        if state not in ACTIVE:
            last = control.latest() or attempt
            if last == attempt:
                yield attempt, state
                return
            continue  # It wrote once more while the scheduler was being asked.
        yield attempt, state
        time.sleep(pause)


def _wait_until(condition: Callable[[], bool], limit_s: float) -> bool:
    deadline = time.monotonic() + limit_s
    for pause in pauses():
        if condition():
            return True
        if time.monotonic() > deadline:
            break
        time.sleep(pause)
    return False


def pauses() -> Iterator[float]:
    """Yield polling intervals that grow, so that a long run does not keep a shared scheduler busy."""
    started = time.monotonic()
    while True:
        yield min(0.25 + (time.monotonic() - started) / 20, _LONGEST_PAUSE_S)


def _scheduler_output(control: Control, attempt: Attempt) -> str | None:
    if attempt.jobs_url:
        return jobs_api.job_output(attempt.jobs_url, jobs_api.job_id(control.run, attempt.submission))
    with suppress(OSError):
        return Path(attempt.output).read_text(errors="replace") if attempt.output else None
    return None


def _stored_log(attempt: Attempt) -> str:
    return "".join(f"{line}\n" for line in attempt.log)


def _printable(text: str) -> str:
    """Return the text without control characters, which a terminal would act on."""
    return re.sub(r"\x1b\[[0-9;]*m|[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text)
