"""A cohort as the table and the folder describe it, before any signal is read."""

from dataclasses import dataclass, field

from gadray.io.sources import Source


@dataclass(frozen=True)
class Entry:
    """One recording, or one row or file that should have been one."""

    recording: str
    """Unique in the cohort, and the same wherever the cohort's folder is."""
    subject: str
    source: Source | None
    """None for a row without a file."""
    target: float | str | None = None
    """A score, or one of the cohort's classes."""
    columns: dict[str, float | str | None] = field(default_factory=dict)
    """The job's covariates and group_by column, under the names that the job uses."""
    reason: str | None = None
    """Why it cannot be used. None if nothing is known against it."""
    expected: bool = True
    """False for what the user left out on purpose, which does not count towards data.max_skipped."""


@dataclass(frozen=True)
class Cohort:
    entries: tuple[Entry, ...]
    """Sorted by subject, then recording. Rows that data.where leaves out are not among them."""
    classes: tuple[str, ...] = ()
    """Empty for a score. Of two classes, the second is the positive one."""
    simulated: bool = False
    notes: tuple[str, ...] = ()
    """Sentences about what was assumed, for the plan and `gadray check`."""

    @property
    def usable(self) -> tuple[Entry, ...]:
        return tuple(entry for entry in self.entries if entry.reason is None)
