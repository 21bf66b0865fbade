"""A run's work in progress: a small file for each finished trial, fold or selection step.

The folder is the run's own and goes when the run is complete, so no run deletes what another needs.
"""

import io
import json
import zipfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from gadray.errors import StoreError
from gadray.store.files import Files
from gadray.store.runs import latest_snapshot, list_runs
from gadray.store.tables import ARCHIVE, read_archive


def encode(values: Mapping[str, Any]) -> bytes:
    """Return arrays and JSON values as one .npz file, whose checksums show damage."""
    arrays: dict[str, Any] = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    rest = json.dumps({name: value for name, value in values.items() if name not in arrays})
    buffer = io.BytesIO()
    np.savez(buffer, json=np.frombuffer(rest.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def decode(content: bytes) -> dict[str, Any]:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        values = dict(archive)
    return json.loads(values.pop("json").tobytes()) | values


class Scratch:
    def __init__(self, files: Files, run: str) -> None:
        self._files, self._run = files, run

    def load(self, name: str) -> dict[str, Any] | None:
        content = self.read(name)
        return None if content is None else decode(content)

    def read(self, name: str) -> bytes | None:
        """Return the file's content, or None if it is missing. A damaged file is removed, and its work redone."""
        content = self._files.read(self._path(name))
        if content is not None and not _is_whole(content):
            self.remove(name)
            return None
        return content

    def publish(self, name: str, values: Mapping[str, Any]) -> None:
        self._files.create(self._path(name), encode(values))

    def replace(self, name: str, values: Mapping[str, Any]) -> None:
        self._files.write(self._path(name), encode(values))

    def names(self, folder: str) -> list[str]:
        return self._files.names(self._path(folder))

    def remove(self, name: str = "") -> None:
        self._files.remove(self._path(name))

    def finished_folds(self, wanted: Collection[str]) -> dict[str, bytes]:
        """Return the encoded result of each wanted fold that any run in the store has finished."""
        found: dict[str, bytes] = {}
        for run in dict.fromkeys([self._run, *reversed(list_runs(self._files))]):
            missing = {key for key in wanted if key not in found}
            if not missing:
                break
            # Scratch first: a run that ends meanwhile publishes its archive before it removes its scratch.
            other = Scratch(self._files, run)
            for key in missing.intersection(other.names("folds")):
                if content := other.read(f"folds/{key}"):
                    found[key] = content
            snapshot = latest_snapshot(self._files, run)
            if snapshot and ARCHIVE in snapshot.tables:
                with suppress(StoreError):  # Damage there only means that the folds are computed again.
                    found |= read_archive(self._files, snapshot.tables[ARCHIVE], missing)
        return found

    def _path(self, name: str) -> str:
        return f"scratch/{self._run}/{name}".rstrip("/")


def _is_whole(content: bytes) -> bool:
    try:
        return zipfile.ZipFile(io.BytesIO(content)).testzip() is None
    except zipfile.BadZipFile, ValueError, EOFError, RuntimeError:
        return False
