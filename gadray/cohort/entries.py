"""A cohort as the table and the folder describe it, before any signal is read."""

from dataclasses import dataclass, field

from gadray.io.sources import Source


@dataclass(frozen=True)
class Entry:
    """One recording, or a table row without a file, or a file without a row."""

    recording: str
    """The recording's name. It is unique in the cohort, and does not change when the folder is moved."""
    subject: str
    source: Source | None
    """None for a row without a file."""
    target: float | str | None = None
    """The value of a continuous target, or one of the cohort's classes."""
    columns: dict[str, float | str | None] = field(default_factory=dict)
    """The columns that the job's evaluation names, under the names that the job uses."""
    reason: str | None = None
    """Why the recording cannot be used, or None if no problem is known."""
    expected: bool = True
    """Whether skipping it counts towards data.max_skipped. False for what the user left out on purpose."""
    level: str = ""
    """Which of within.levels it belongs to."""
    in_norms: bool = False
    """Whether its row meets norms.where."""


@dataclass(frozen=True)
class Cohort:
    """Every entry of a cohort, usable or not, with its classes."""

    entries: tuple[Entry, ...]
    """Sorted by subject, then recording. Rows that data.where leaves out are not among them."""
    classes: tuple[str, ...] = ()
    """Empty for a continuous target. Of two classes, the second is the positive one."""
    simulated: bool = False
    notes: tuple[str, ...] = ()
    """Sentences about what was assumed, for the plan and `gadray check`."""
    family_column: str | None = None
    """A column of the table that seems to name the subjects' families."""
    conditions: dict[str, list[str]] = field(default_factory=dict)
    """Each column of the table in which the usable recordings are of different conditions, with these conditions."""
    levels: dict[str, list[str]] = field(default_factory=dict)
    """Each column that tells most people's recordings apart, with its usual values: what `within` could use."""

    @property
    def usable(self) -> tuple[Entry, ...]:
        """Return the entries with no known problem."""
        return tuple(entry for entry in self.entries if entry.reason is None)
