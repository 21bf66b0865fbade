"""Small whole files in a store, on a file system or in object storage."""

import errno
import os
import random
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from gadray.errors import StoreError
from gadray.job.locations import is_url, remote_file_system

_PARTIAL = ".partial"
_CONFLICT_ATTEMPTS = 8
_WINDOWS = os.name == "nt"
_IN_USE_PAUSES_S = (0.01, 0.05, 0.2, 0.5, 1.0)


class Files:
    """A store's files. Paths are relative to its root, with forward slashes. No reader ever sees half a file."""

    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/") if is_url(url) else str(Path(url).absolute())
        self._remote = remote_file_system(url) if is_url(url) else None

    def locate(self, path: str) -> str:
        """Return a file's absolute path or URL."""
        return f"{self.url}/{path}".rstrip("/")

    def read(self, path: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        try:
            return self._remote.cat_file(self.locate(path)) if self._remote else self._look_up(path, Path.read_bytes)
        except FileNotFoundError, NotADirectoryError:
            return None
        except PermissionError as error:
            raise self._forbidden(path) from error

    def map[Item, Result](self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Apply a function that reads a few small files to each item. On object storage, calls run in threads."""
        if not self._remote:
            return list(map(function, items))
        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(function, items))

    def is_file(self) -> bool:
        """Return whether the root itself is a file, and so cannot hold a store."""
        return bool(self._remote.isfile(self.url)) if self._remote else Path(self.url).is_file()

    def names(self, path: str) -> list[str]:
        """Return the sorted names directly inside a folder. A missing folder is empty."""
        try:
            if self._remote:
                found = [name.rstrip("/").rpartition("/")[2] for name in self._remote.ls(self.locate(path), False)]
            else:
                found = self._look_up(path, os.listdir)
        except FileNotFoundError, NotADirectoryError:
            return []
        except PermissionError as error:
            raise self._forbidden(path) from error
        return sorted(name for name in found if not name.endswith(_PARTIAL))

    def size(self, path: str) -> int:
        """Return the bytes of a file or of a whole folder, or 0 if it is missing."""
        if self._remote:
            return sum(found["size"] for found in self._remote.find(self.locate(path), detail=True).values())
        total = 0
        for file in [self._local(path), *self._local(path).rglob("*")]:
            with suppress(FileNotFoundError, NotADirectoryError):  # A run may be removing it.
                total += file.stat().st_size if file.is_file() else 0
        return total

    def write(self, path: str, content: bytes) -> None:
        """Create or replace a file atomically."""
        with self.writing():
            if self._remote:
                self._remote.pipe_file(self.locate(path), content)
                return
            with self._staged(path, content) as staged:
                _when_free(lambda: staged.replace(self._local(path)))

    def write_unpublished(self, path: str, pieces: Iterable[bytes]) -> None:
        """Write a file in a folder that no reader knows of yet, and that `sync` will flush before one does."""
        if self._remote:
            self.write(path, b"".join(pieces))
            return
        self._local(path).parent.mkdir(parents=True, exist_ok=True)
        with self._local(path).open("wb") as handle:
            handle.writelines(pieces)

    def create(self, path: str, content: bytes) -> bool:
        """Create a file atomically, if it is absent. Of several writers, exactly one gets True."""
        with self.writing():
            try:
                if self._remote:
                    self._create_object(path, content)
                else:
                    with self._staged(path, content) as staged:
                        _move_if_absent(staged, self._local(path))
            except FileExistsError:
                return False
        return True

    def remove(self, path: str) -> None:
        """Remove a file, or as much of a folder as can go, if it exists."""
        with self.writing(), suppress(FileNotFoundError, NotADirectoryError):
            if self._remote:
                self._remote.rm(self.locate(path), recursive=True)
            elif self._local(path).is_dir():
                shutil.rmtree(self._local(path), ignore_errors=True)
            else:
                _when_free(self._local(path).unlink)

    def delete(self, path: str) -> None:
        """Like `remove`, but raise StoreError if any of it stays."""
        try:
            with suppress(FileNotFoundError, NotADirectoryError):
                if self._remote:
                    self._remote.rm(self.locate(path), recursive=True)
                    if self._remote.exists(self.locate(path)):  # S3 answers a bulk deletion with 200 in any case.
                        raise PermissionError("the server kept it")
                elif self._local(path).is_dir() and not self._local(path).is_symlink():
                    _when_free(lambda: shutil.rmtree(self._local(path)))
                else:
                    _when_free(self._local(path).unlink)
        except OSError as error:
            raise StoreError(
                f"{self.locate(path)}: cannot be deleted ({error.strerror or error}). "
                "Check that you may write to the store, and that no program has its files open."
            ) from error

    def sync(self, path: str) -> None:
        """Flush a folder's files to the disk, so that a power cut cannot leave them published but empty."""
        if self._remote:
            return
        for file in self._local(path).rglob("*"):
            if file.is_file():
                with file.open("r+b" if _WINDOWS else "rb") as handle:  # Windows flushes only what is open to write.
                    os.fsync(handle.fileno())

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn an OSError in the block into a StoreError that says what to do."""
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise StoreError(
                    f"{self.url}: the disk is full, or its quota is used up. Finished work is kept: "
                    "free some space and submit the job again to resume."
                ) from error
            raise StoreError(
                f"{self.url}: cannot write to the store ({error.strerror or error}). "
                "Check that you may write there, or choose another place with --store."
            ) from error

    def _look_up[Result](self, path: str, read: Callable[[Path], Result]) -> Result:
        """Read a local path, and ask again before believing that it is missing.

        NFS remembers for up to a minute that a name was missing, though another node has created it since.
        Opening a folder makes the client ask the server whether that folder has changed.
        """
        try:
            return _when_free(lambda: read(self._local(path)))
        except FileNotFoundError:
            if _WINDOWS:
                raise
        for folder in reversed(Path(path).parents):
            with suppress(PermissionError):
                os.close(os.open(self._local(str(folder)), os.O_RDONLY))
        return read(self._local(path))

    def _create_object(self, path: str, content: bytes) -> None:
        """Write an object if it is absent. S3 asks for a retry when two such requests for one name overlap."""
        for attempt in range(1, _CONFLICT_ATTEMPTS + 1):
            try:
                self._remote.pipe_file(self.locate(path), content, mode="create")  # type: ignore[union-attr]
                return
            except OSError as error:
                answer = getattr(error.__cause__, "response", None) or {}
                if answer.get("Error", {}).get("Code") != "ConditionalRequestConflict" or attempt == _CONFLICT_ATTEMPTS:
                    raise
            time.sleep(random.SystemRandom().uniform(0, 0.05 * 2**attempt))

    def _forbidden(self, path: str) -> StoreError:
        return StoreError(f"{self.locate(path)}: you may not read it. Check its permissions, or your S3 credentials.")

    def _local(self, path: str) -> Path:
        return Path(self.url, path)

    @contextmanager
    def _staged(self, path: str, content: bytes) -> Iterator[Path]:
        staged = self._local(f"{path}.{uuid.uuid4().hex[:12]}{_PARTIAL}")
        staged.parent.mkdir(parents=True, exist_ok=True)
        try:
            with staged.open("wb") as handle:
                handle.write(content)
                handle.flush()
                os.fsync(handle.fileno())
            yield staged
        finally:
            staged.unlink(missing_ok=True)


def _move_if_absent(staged: Path, target: Path) -> None:
    """Give a staged file its name in one step. Raise FileExistsError if the name is taken."""
    if _WINDOWS:
        _when_free(lambda: staged.rename(target))  # There it never replaces a file, on NTFS or on exFAT.
        return
    try:
        target.hardlink_to(staged)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
            raise
        # exFAT drives and some network shares have no hard links. There the two steps are not atomic, which
        # only matters to two runs that finish the same unit in the same instant.
        if target.exists():
            raise FileExistsError(target) from error
        staged.replace(target)


def _when_free[Result](action: Callable[[], Result]) -> Result:
    """Try again for a moment on Windows, which denies access to a file that a reader or a virus scanner has open."""
    for pause in _IN_USE_PAUSES_S if _WINDOWS else ():
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()
