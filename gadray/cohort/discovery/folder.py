"""Lists the files of a cohort's folder, on a disk or on S3."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from gadray.cohort.names import natural_order, tidy
from gadray.cohort.progress import with_progress
from gadray.errors import GadrayError, InputError
from gadray.job.locations import is_url, remote_file_system
from gadray.printing import first_few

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
    passed_over: tuple[str, ...] = ()
    """The folders that were not searched."""

    @property
    def notes(self) -> tuple[str, ...]:
        note = f"These folders were not searched for recordings: {first_few(self.passed_over)}."
        return (note,) if self.passed_over else ()

    def locate(self, file: str) -> str:
        """Return the absolute path or URL of a file."""
        if is_url(file):
            return file
        return f"{self.root}/{file}" if is_url(self.root) else os.path.normpath(Path(self.root, file))

    def relative(self, location: str) -> str | None:
        """Return the path from the root, with forward slashes, or None for a location outside the folder."""
        if is_url(self.root) or is_url(location):
            return location.removeprefix(f"{self.root}/") if location.startswith(f"{self.root}/") else None
        path = Path(location)
        return path.relative_to(self.root).as_posix() if path.is_relative_to(self.root) else None

    def respelt(self, file: str) -> list[str]:
        """Return the files on disk, listed or not, whose path differs from `file` only in spaces or Unicode form."""
        if is_url(location := self.locate(file)):
            return []
        anchor, *names = Path(location).parts
        found = [Path(anchor)]
        for name in names:
            found = [child for parent in found for child in _children_called(parent, name)]
        return [self.relative(str(path)) or path.as_posix() for path in found if not os.path.isdir(path)]  # noqa: PTH112

    def holds(self, file: str) -> bool:
        """Return whether the file exists, even if the listing leaves it out."""
        location = self.locate(file)
        if is_url(location):
            with explain_read_errors(location):
                return bool(remote_file_system(location).isfile(location))
        return os.path.isfile(location)  # noqa: PTH113 (Path.is_file raises on a name that is too long)


def path_key(location: str) -> str:
    """Return a key that is equal for one file's path with either slash and, on Windows, in any case."""
    return location if is_url(location) else os.path.normcase(os.path.normpath(location))


def list_folder(root: str) -> Folder:
    """List every file except hidden and system files, Zarr stores, and BIDS's derivatives and sourcedata."""
    passed_over: set[str] = set()
    files = []
    with explain_read_errors(root):
        for file in with_progress(
            (_remote_files if is_url(root) else _local_files)(root, passed_over), "Listing files"
        ):
            files.append(file)
            if len(files) > _MAX_FILES:
                raise InputError(f"{root}: holds over {_MAX_FILES:,} files. Name the cohort's own folder.")
    return Folder(root, tuple(sorted(files, key=natural_order)), tuple(sorted(passed_over)))


def list_along(root: str, file: str) -> Folder:
    """List only the root and the folders between it and `file`."""
    parts = file.split("/")
    files = []
    with explain_read_errors(root):
        for depth in range(len(parts)):
            if is_url(root):
                keys = remote_file_system(root).ls("/".join([root, *parts[:depth]]), detail=False)
                names = [key.rpartition("/")[2] for key in keys]
            else:
                names = [child.name for child in Path(root, *parts[:depth]).iterdir()]
            files += ["/".join([*parts[:depth], name]) for name in sorted(names) if not _SYSTEM_FILE.fullmatch(name)]
    return Folder(root, tuple(files))


def _children_called(parent: Path, name: str) -> list[Path]:
    try:
        return sorted(child for child in parent.iterdir() if tidy(child.name) == tidy(name))
    except OSError, ValueError:  # A folder may be passed through although it cannot be listed.
        return [parent / name] if os.path.lexists(parent / name) else []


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
