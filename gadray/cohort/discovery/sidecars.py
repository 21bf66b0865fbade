"""Finds the files that describe a recording: its channels.tsv, events.tsv and eeg.json."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

from gadray.cohort.discovery import bids
from gadray.cohort.discovery.folder import Folder

_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,7}(\.(gz|bz2|xz|zip))?$", re.I)


def stem(file: str) -> str:
    """Return a file's path without its extension, and without that of its compression."""
    return _EXTENSION.sub("", file)


def find_sidecars(folder: Folder, files: Collection[str]) -> dict[str, list[str]]:
    """Return each recording's sidecars. Outside BIDS, S01.edf has the S01_events.tsv beside it."""
    listed = {file.casefold(): file for file in folder.files}
    beside = {file: [listed[name]] for file in files if (name := f"{stem(file)}_events.tsv".casefold()) in listed}
    return beside | _inherited(folder, bids.recordings(files))


def _inherited(folder: Folder, files: Iterable[str]) -> dict[str, list[str]]:
    """Return each file's channels.tsv, events.tsv and eeg.json files, by the BIDS inheritance principle.

    Of the tables that share a file's entities the nearest applies. JSON files all apply, the nearest last.
    mne-bids is not used here: it cannot search S3, and it searches the disk again for every file.
    """
    by_folder = defaultdict(list)
    for file in folder.files:
        parent, _, name = file.rpartition("/")
        if (kind := name.lower().rpartition("_")[2]) in ("channels.tsv", "events.tsv", "eeg.json"):
            by_folder[parent].append((kind, file, bids.entities(file).items()))
    found = {}
    for file in files if by_folder else ():
        parts, own = file.split("/"), bids.entities(file).items()
        applying = sorted(
            (kind, depth, len(shared), sidecar)
            for depth in range(len(parts))
            for kind, sidecar, shared in by_folder.get("/".join(parts[:depth]), [])
            if shared <= own
        )
        nearest = {sidecar if kind == "eeg.json" else kind: sidecar for kind, _, _, sidecar in applying}
        found[file] = list(nearest.values())
    return found
