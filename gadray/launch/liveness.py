"""Whether anything is still working on a run. A driver that was killed cannot say so itself."""

import os
import socket
import time
from contextlib import suppress
from pathlib import Path

import psutil

from gadray.launch import jobs_api, slurm
from gadray.store.control import Attempt, Control, Process

ACTIVE = ("queued", "running")
SILENCE_S = 120
"""A driver that nothing else can vouch for is dead after this long without a heartbeat."""


def this_process() -> Process:
    return Process(
        host=socket.gethostname(), machine=_machine(), pid=os.getpid(), started=psutil.Process().create_time()
    )


def current_state(control: Control, attempt: Attempt) -> str:
    """The attempt's own state, corrected by what the scheduler or the machine knows. It may be `dead`."""
    if attempt.state in ("finished", "failed", "cancelled"):
        return attempt.state
    state = _scheduled_state(control, attempt) or _unscheduled_state(attempt)
    if state == "ended":
        # The driver may have written its last word since the attempt was read.
        last = (control.attempt(attempt.number) or attempt).state
        state = "dead" if last in ACTIVE else last
    if state in ("queued", "dead", "interrupted") and control.is_cancelled(attempt.submission):
        return "cancelled"
    return state


def scheduler_has_it(control: Control, attempt: Attempt) -> bool:
    return _scheduled_state(control, attempt) in ACTIVE


def local_process(attempt: Attempt) -> psutil.Process | None:
    """The attempt's process, if it is alive on this machine."""
    if attempt.process and attempt.process.machine == _machine():
        with suppress(psutil.Error):
            process = psutil.Process(attempt.process.pid)
            if process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - attempt.process.started) < 2:
                return process
    return None


def _scheduled_state(control: Control, attempt: Attempt) -> str | None:
    """None if no scheduler can tell."""
    if attempt.state == "queued" and attempt.process:
        return None  # It is being handed over this instant.
    if attempt.slurm and (state := slurm.job_state(attempt.slurm)):
        if slurm.has_ended(state):
            return "ended"
        if attempt.backend == "slurm":  # An allocation of the user's own outlives the driver.
            return "running" if state in ("RUNNING", "COMPLETING") and attempt.state != "queued" else "queued"
    if attempt.jobs_url and (
        state := jobs_api.job_state(attempt.jobs_url, jobs_api.job_id(control.run, attempt.submission))
    ):
        if jobs_api.has_ended(state):
            return "ended"
        return "queued" if attempt.state == "queued" else "running"
    return None


def _unscheduled_state(attempt: Attempt) -> str:
    if attempt.state not in ACTIVE:
        return "ended"
    if attempt.process is None or local_process(attempt):
        return attempt.state  # A job in a queue has no heartbeat.
    if attempt.process.machine == _machine() and not _pid_is_in_use(attempt.process.pid):
        return "ended"
    # Also for a pid with another start time: that is a new process, or the same one after the clock was set.
    return attempt.state if time.time() - attempt.heartbeat < SILENCE_S else "ended"


def _pid_is_in_use(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return psutil.pid_exists(pid)  # Some machines hide other users' processes.


def _machine() -> str:
    """Cloned machines and containers can share a host name without sharing their pids."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()
