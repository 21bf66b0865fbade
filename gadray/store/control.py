"""control/<run>/: who is working on a run, and how that is going. Results never depend on this folder.

Each process that takes charge of a run creates the next numbered attempt, and is that file's only writer.
Of several that want the same number one gets it, so the highest attempt is the run's lease.
"""

import re
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gadray.store.files import Files

State = Literal["queued", "running", "finished", "failed", "cancelled", "interrupted"]
FROZEN_JOB = "job.yaml"
BATCH_SCRIPT = "batch.sh"
BATCH_OUTPUT = "output.txt"
CANCELLATION = "cancel"


class Process(BaseModel):
    host: str
    machine: str
    """Equal for two processes that can look each other up by pid."""
    pid: int
    started: float


class SlurmJob(BaseModel):
    cluster: str
    id: str = Field(pattern=r"^\d+$")


class Attempt(BaseModel):
    """One process's turn at a run: where it runs, its state, its progress and its log."""

    model_config = ConfigDict(frozen=True)

    number: int
    submission: str = Field(pattern=r"^\w+$")
    """Shared by the process that submitted the run and each driver that its scheduler starts."""
    backend: Literal["local", "attached", "allocation", "slurm", "jobs"]
    state: State
    heartbeat: float
    """When this was written, in seconds since 1970."""
    process: Process | None = None
    """None once a scheduler has the run and nothing of it is running yet."""
    slurm: SlurmJob | None = None
    jobs_url: str | None = None
    output: str | None = None
    """The file that takes a batch job's output."""
    stage: str = ""
    done: int = 0
    total: int = 0
    message: str = ""
    exit_status: int = 1
    log: tuple[str, ...] = ()


class Control:
    """The control folder of one run."""

    def __init__(self, files: Files, run: str) -> None:
        self.files, self.run = files, run

    def latest_number(self) -> int:
        """Return the highest attempt's number, or 0 if there is no attempt yet."""
        names = (re.fullmatch(r"attempt-(\d+)\.json", name) for name in self.files.names(self._path("")))
        return max((int(name[1]) for name in names if name), default=0)

    def attempt(self, number: int) -> Attempt | None:
        """Return an attempt, or None if its file is missing or unreadable: such a file must not lock the run."""
        try:
            return Attempt.model_validate_json(self.files.read(self._attempt_path(number)) or b"")
        except ValidationError:
            return None

    def latest(self) -> Attempt | None:
        return self.attempt(self.latest_number())

    def create(self, attempt: Attempt) -> bool:
        """Store a new attempt. Return False if another process took its number first."""
        return self.files.create(self._attempt_path(attempt.number), attempt.model_dump_json().encode())

    def update(self, attempt: Attempt) -> None:
        self.files.write(self._attempt_path(attempt.number), attempt.model_dump_json().encode())

    def remove(self, attempt: Attempt) -> None:
        self.files.remove(self._attempt_path(attempt.number))

    def write_text(self, submission: str, name: str, text: str) -> None:
        self.files.write(self._path(f"{submission}-{name}"), text.encode())

    def read_text(self, submission: str, name: str) -> str | None:
        content = self.files.read(self._path(f"{submission}-{name}"))
        return None if content is None else content.decode()

    def locate(self, submission: str, name: str) -> str:
        return self.files.locate(self._path(f"{submission}-{name}"))

    def is_cancelled(self, submission: str) -> bool:
        return self.read_text(submission, CANCELLATION) is not None

    def _attempt_path(self, number: int) -> str:
        return self._path(f"attempt-{number}.json")

    def _path(self, name: str) -> str:
        return f"control/{self.run}/{name}"
