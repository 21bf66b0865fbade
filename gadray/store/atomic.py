"""Atomic writes. A unit of work is a Zarr group that exists from the moment its zarr.json does.

Its data is written first, to a folder of that attempt's own. Creating zarr.json, which names the attempt, comes
last and succeeds for one writer only.
"""

import json
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Self

from gadray.errors import StoreError
from gadray.store.files import Files

Record = dict[str, Any]


def read_record(files: Files, path: str) -> Record | None:
    """Return a group's attributes, or None if the group is not published."""
    content = files.read(_document(path))
    if content is None:
        return None
    try:
        return dict(json.loads(content).get("attributes", {}))
    except (ValueError, AttributeError) as error:
        raise damaged(files, _document(path), "is not a Zarr document") from error


def publish(files: Files, path: str, record: Record) -> bool:
    """Create a group with these attributes. Return False if it already exists."""
    return files.create(_document(path), _group(record))


def overwrite(files: Files, path: str, record: Record) -> None:
    """Create or replace a group's attributes."""
    files.write(_document(path), _group(record))


def add_group(files: Files, path: str, record: Record) -> None:
    """Create a group in a unit that is still being written."""
    files.write_unpublished(_document(path), [_group(record)])


def write_unit(files: Files, path: str, write: Callable[[str], Record]) -> Record:
    """Call `write` with a fresh folder, and publish the record that it returns.

    Return the published record, which is another writer's if that one came first.
    """
    return _publish_attempt(files, path, _write_attempt(files, path, write))


class BackgroundUnits:
    """Writes units that a thread flushes and publishes, so that computing the next one need not wait for the disk.

    A unit may be computed from those before it. So once one fails, or another writer's comes first, the later ones
    are dropped. Leaving the block waits for them all.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._published: list[Future[bool]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()

    def write_unit(self, files: Files, path: str, write: Callable[[str], Record]) -> Record:
        """Like the function of this name, but return the unit's own record, before it is published."""
        record = _write_attempt(files, path, write)
        self._published.append(self._thread.submit(self._publish, files, path, record, self._published[-1:]))
        return record

    def all_published(self) -> bool:
        """Wait, and return False if another writer came first. Raise the error of a unit that failed."""
        return all(outcome.result() for outcome in self._published)

    @staticmethod
    def _publish(files: Files, path: str, record: Record, before: list[Future[bool]]) -> bool:
        if any(outcome.exception() or not outcome.result() for outcome in before):
            files.remove(f"{path}/{record['data']}")
            return False
        return _publish_attempt(files, path, record)["data"] == record["data"]


def _write_attempt(files: Files, path: str, write: Callable[[str], Record]) -> Record:
    attempt = uuid.uuid4().hex[:12]
    with _removed_on_error(files, f"{path}/{attempt}"):
        return {**write(f"{path}/{attempt}"), "data": attempt}


def _publish_attempt(files: Files, path: str, record: Record) -> Record:
    folder = f"{path}/{record['data']}"
    with _removed_on_error(files, folder):
        files.sync(folder)
    if publish(files, path, record):
        return record
    standing = read_record(files, path) or record
    if standing["data"] != record["data"]:  # An object store may refuse the retry of a request that had succeeded.
        files.remove(folder)
    return standing


@contextmanager
def _removed_on_error(files: Files, folder: str) -> Iterator[None]:
    try:
        with files.writing():
            yield
    except BaseException:
        files.remove(folder)
        raise


def damaged(files: Files, path: str, cause: str) -> StoreError:
    """Return the error for a damaged file, with the way to repair the store."""
    owner = "/".join(path.split("/")[:2])
    fix = "Restore it from a backup"
    if owner.startswith(("recordings/", "runs/")) and not owner.endswith(".json"):
        fix += f", or delete {files.locate(owner)} and submit the job again"
    return StoreError(f"{files.locate(path)}: {cause}, so the store is damaged. {fix}.")


def _document(path: str) -> str:
    return f"{path}/zarr.json".lstrip("/")


def _group(record: Record) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": record}, allow_nan=False).encode()
