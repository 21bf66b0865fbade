"""Lists the files of a cohort's folder, on a disk or on S3."""

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from gadray.cohort.names import first_few, natural_order
from gadray.errors import GadrayError, InputError
from gadray.io.formats import Siblings
from gadray.job.locations import is_url, remote_file_system

_MAX_FILES = 500_000
_SYSTEM_FILE = re.compile(r"\..*|~\$.*|__MACOSX|Thumbs\.db|desktop\.ini|@eaDir|\$RECYCLE\.BIN|.*\.zarr", re.I | re.S)
_BIDS_COPY_FOLDERS = ("derivatives", "sourcedata")
"""The BIDS folders that hold other versions of the same recordings."""


@dataclass(frozen=True)
class Folder:
    """The listing of a cohort's folder."""

    root: str
    files: tuple[str, ...]
    """Relative to the root, with forward slashes."""
    notes: tuple[str, ...] = ()

    def locate(self, file: str) -> str:
        """Return the absolute path or URL of a file."""
        if is_url(file):
            return file
        return f"{self.root}/{file}" if is_url(self.root) else os.path.normpath(Path(self.root, file))

    def holds(self, file: str) -> bool:
        """Return whether the file exists, even if the listing leaves it out."""
        location = self.locate(file)
        if is_url(location):
            with explain_read_errors(location):
                return bool(remote_file_system(location).isfile(location))
        return os.path.isfile(location)  # noqa: PTH113 (Path.is_file raises on a name that is too long)


def list_folder(root: str) -> Folder:
    """List every file except hidden and system files, Zarr stores, and BIDS's derivatives and sourcedata."""
    passed_over: set[str] = set()
    files = []
    with explain_read_errors(root):
        for file in (_remote_files if is_url(root) else _local_files)(root, passed_over):
            files.append(file)
            if len(files) > _MAX_FILES:
                raise InputError(f"{root}: holds over {_MAX_FILES:,} files. Name the cohort's own folder.")
    notes = (
        [f"These folders were not searched for recordings: {first_few(sorted(passed_over))}."] if passed_over else []
    )
    return Folder(root, tuple(sorted(files, key=natural_order)), tuple(notes))


def list_along(root: str, file: str) -> Folder:
    """List only the root and the folders between it and `file`."""
    parts = file.split("/")
    files = []
    with explain_read_errors(root):
        for depth in range(len(parts)):
            names = Siblings(posixpath.join(root, *parts[: depth + 1])).names
            files += [posixpath.join(*parts[:depth], name) for name in names if not _SYSTEM_FILE.fullmatch(name)]
    return Folder(root, tuple(files))


def _local_files(root: str, passed_over: set[str]) -> Iterator[str]:
    if Path(root).is_file():
        raise InputError(f"{root}: is a file. Name the folder that holds the recordings and their table.")
    pending: list[tuple[str, frozenset[Path]]] = [("", frozenset())]
    while pending:
        prefix, above = pending.pop()
        real = Path(root, prefix).resolve()
        if any(parent.is_relative_to(real) for parent in above):  # A link to a parent would loop forever.
            continue
        try:
            with os.scandir(real) as scan:
                children = [child for child in scan if not _SYSTEM_FILE.fullmatch(child.name)]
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
            elif child.name.casefold() in _BIDS_COPY_FOLDERS:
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
        if any(map(_SYSTEM_FILE.fullmatch, parts)) or not stores.isdisjoint(folders):
            continue
        if copies := [
            path for path, name in zip(folders, parts, strict=False) if name.casefold() in _BIDS_COPY_FOLDERS
        ]:
            passed_over.add(copies[0])
        else:
            yield file


@contextmanager
def explain_read_errors(location: str) -> Iterator[None]:
    """Turn a failure to list or open `location` into an InputError."""
    try:
        yield
    except GadrayError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{location}: does not exist. Check data.path, or the folder that you named.") from error
    except Exception as error:  # botocore's errors share no base with OSError.
        fix = "Check the AWS credentials and endpoint" if is_url(location) else "Check its permissions"
        raise InputError(f"{location}: cannot be read ({error}). {fix}.") from error
