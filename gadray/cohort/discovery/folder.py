"""The files of a cohort's folder, on a disk or on S3."""

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from gadray.cohort.names import natural, some
from gadray.errors import GadrayError, InputError
from gadray.io.formats.siblings import Siblings
from gadray.job.locations import is_url, remote_file_system

_MAX_FILES = 500_000
_LITTER = re.compile(r"\..*|~\$.*|__MACOSX|Thumbs\.db|desktop\.ini|@eaDir|\$RECYCLE\.BIN|.*\.zarr", re.I | re.S)
_COPIES = ("derivatives", "sourcedata")
"""BIDS keeps other versions of the same recordings in these."""


@dataclass(frozen=True)
class Folder:
    root: str
    files: tuple[str, ...]
    """Relative to the root, with forward slashes."""
    notes: tuple[str, ...] = ()

    def locate(self, file: str) -> str:
        if is_url(file):
            return file
        return f"{self.root}/{file}" if is_url(self.root) else os.path.normpath(Path(self.root, file))

    def holds(self, file: str) -> bool:
        """Also true of a file that the listing passes over."""
        location = self.locate(file)
        if is_url(location):
            with explained(location):
                return bool(remote_file_system(location).isfile(location))
        return os.path.isfile(location)  # noqa: PTH113 (Path.is_file raises on a name that is too long)


def list_folder(root: str) -> Folder:
    """Every file, except litter, Zarr stores, and BIDS's folders of copies."""
    passed_over: set[str] = set()
    files = []
    with explained(root):
        for file in (_remote_files if is_url(root) else _local_files)(root, passed_over):
            files.append(file)
            if len(files) > _MAX_FILES:
                raise InputError(f"{root}: holds over {_MAX_FILES:,} files. Name the cohort's own folder.")
    notes = [f"These folders were not searched for recordings: {some(sorted(passed_over))}."] if passed_over else []
    return Folder(root, tuple(sorted(files, key=natural)), tuple(notes))


def list_along(root: str, file: str) -> Folder:
    """Only what lies in the root and in the folders on the way down to `file`."""
    parts = file.split("/")
    files = []
    with explained(root):
        for depth in range(len(parts)):
            names = Siblings(posixpath.join(root, *parts[: depth + 1])).names
            files += [posixpath.join(*parts[:depth], name) for name in names if not _LITTER.fullmatch(name)]
    return Folder(root, tuple(files))


def _local_files(root: str, passed_over: set[str]) -> Iterator[str]:
    if Path(root).is_file():
        raise InputError(f"{root}: is a file. Name the folder that holds the recordings and their table.")
    pending: list[tuple[str, frozenset[Path]]] = [("", frozenset())]
    while pending:
        prefix, above = pending.pop()
        real = Path(root, prefix).resolve()
        if any(parent.is_relative_to(real) for parent in above):  # A link back up would never end.
            continue
        try:
            with os.scandir(real) as scan:
                children = [child for child in scan if not _LITTER.fullmatch(child.name)]
        except PermissionError:
            if not prefix:
                raise
            passed_over.add(f"{prefix} (no permission)")
            continue
        if prefix and any(child.name == "zarr.json" for child in children):
            continue
        for child in children:
            # A broken link is listed, so that its subject is told why it is skipped. A pipe would block.
            if not os.path.exists(child) or child.is_file():  # noqa: PTH110 (Path.exists can raise)
                yield prefix + child.name
            elif child.name.casefold() in _COPIES:
                passed_over.add(prefix + child.name)
            elif child.is_dir():
                pending.append((f"{prefix}{child.name}/", above | {real}))


def _remote_files(root: str, passed_over: set[str]) -> Iterator[str]:
    start = len(root.removeprefix("s3://")) + 1
    files = [key[start:] for key in remote_file_system(root).find(root) if key[start:] and key[-1] != "/"]
    if not files:
        raise FileNotFoundError(root)
    stores = {file.removesuffix("/zarr.json") for file in files if file.endswith("/zarr.json")}
    for file in files:
        parts = file.split("/")
        folders = ["/".join(parts[:depth]) for depth in range(1, len(parts))]
        if any(map(_LITTER.fullmatch, parts)) or not stores.isdisjoint(folders):
            continue
        if copies := [path for path, name in zip(folders, parts, strict=False) if name.casefold() in _COPIES]:
            passed_over.add(copies[0])
        else:
            yield file


@contextmanager
def explained(location: str) -> Iterator[None]:
    """Turns a failure to list or open `location` into a message."""
    try:
        yield
    except GadrayError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{location}: does not exist. Check data.path, or the folder that you named.") from error
    except Exception as error:  # botocore's errors share no base with OSError.
        fix = "Check the AWS credentials and endpoint" if is_url(location) else "Check its permissions"
        raise InputError(f"{location}: cannot be read ({error}). {fix}.") from error
