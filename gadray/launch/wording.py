"""Phrases that several messages about a run share."""

import re
import shlex

from gadray.launch.jobs_api import job_id
from gadray.store.control import Attempt, Control


def place(control: Control, attempt: Attempt) -> str:
    if attempt.backend == "slurm" and attempt.slurm:
        return f"as SLURM job {attempt.slurm.id}"
    if attempt.jobs_url:
        return f"as Ray job {job_id(control.run, attempt.submission)} at {attempt.jobs_url}"
    return f"in process {attempt.process.pid} on {attempt.process.host}" if attempt.process else "on a cluster"


def command(name: str, control: Control) -> str:
    return shlex.join(["gadray", name, control.files.url, "--run", control.run])


def plain(text: str) -> str:
    """Without the control characters by which a name or a log could command the terminal."""
    return re.sub(r"\x1b\[[0-9;]*m|[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text)
