"""Duplicate recordings. One copy is used, or none if the copies have different targets."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gadray.cohort.entries import Entry
from gadray.cohort.progress import with_progress
from gadray.io.sources import Source, content_hash
from gadray.job.locations import is_url
from gadray.printing import first_few

_SAMPLE_BYTES = 65_536


@dataclass(frozen=True)
class Duplicate:
    """A recording that is left out because it is a copy of another."""

    recording: str
    of: tuple[str, ...]
    """The copy that is used instead or, if the targets conflict, all the other copies."""
    conflict: bool
    """Whether the copies have different targets. Only then do they count towards data.max_skipped."""

    @property
    def outcome(self) -> str:
        """Return the clause that follows "a copy of X" in a message, and says which copy is used."""
        return " under another label, so none of them is used" if self.conflict else ", which is used"


def find_duplicates(entries: Iterable[Entry], content: Callable[[Entry], str]) -> Iterator[Duplicate]:
    """Yield the entries to leave out: of those with equal `content`, all but the first, or all if targets differ."""
    for copies in _groups_sharing(entries, content):
        names = [copy.recording for copy in copies]
        if len({copy.target for copy in copies}) > 1:
            for name in names:
                yield Duplicate(name, tuple(other for other in names if other != name), conflict=True)
        else:
            for name in names[1:]:
                yield Duplicate(name, (names[0],), conflict=False)


def without_copied_files(entries: Sequence[Entry]) -> tuple[Entry, ...]:
    """Return the entries, with a reason added to each whose file is a byte-for-byte copy of another.

    This is the quick test of `gadray check`. A run compares the signals instead.
    """
    files = {
        entry.recording: _signal_file(entry.source)
        for entry in entries
        if entry.reason is None and entry.source is not None and entry.source.path is not None
    }
    sources = {entry.recording: entry.source for entry in entries if entry.source is not None}
    by_name = {entry.recording: entry for entry in entries}
    # Recordings of one protocol often have one size, so compare one block before hashing whole files.
    prints = {name: _quick_fingerprint(files[name]) for name in with_progress(files, "Looking for copies")}
    suspects = _groups_sharing([by_name[name] for name in files], lambda entry: prints[entry.recording])
    for alike in with_progress(suspects, "Comparing likely copies"):
        for copy in find_duplicates(
            alike,
            lambda entry: content_hash(replace(sources[entry.recording], path=files[entry.recording], companions=())),
        ):
            reason = f"it is a copy of {first_few(copy.of)}{copy.outcome}."
            by_name[copy.recording] = replace(by_name[copy.recording], reason=reason, expected=copy.conflict)
    return tuple(by_name.values())


def _groups_sharing(entries: Iterable[Entry], key: Callable[[Entry], str]) -> list[list[Entry]]:
    """Return the groups of two or more entries that share a key."""
    by_key = defaultdict(list)
    for entry in entries:
        by_key[key(entry)].append(entry)
    return [group for group in by_key.values() if len(group) > 1]


def _signal_file(source: Source) -> str:
    """Return the file that holds the samples. Header files are not compared: renaming a copy changes them."""
    path = str(source.path)
    samples = [other for other in source.companions if other.lower().endswith((".eeg", ".fdt", ".dat"))]
    return samples[0] if samples else path


def _quick_fingerprint(path: str) -> str:
    """Return a cheap fingerprint of a file: its size and the hash of a block from its middle."""
    if is_url(path):
        return content_hash(Source(path))
    with Path(path).open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(size // 2)
        return f"{size} {hashlib.sha256(file.read(_SAMPLE_BYTES)).hexdigest()}"
