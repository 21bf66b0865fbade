"""Atomic writes. A unit of work is a Zarr group that exists from the moment its zarr.json does.

Its data is written first, to a folder of that attempt's own. Creating zarr.json, which names the attempt, comes
last and succeeds for one writer only.
"""

import json
import uuid
from collections.abc import Callable
from typing import Any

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


def write_unit(files: Files, path: str, write: Callable[[str], Record]) -> Record:
    """Call `write` with a fresh folder, and publish the record that it returns.

    Return the published record, which is another writer's if that one came first.
    """
    attempt = uuid.uuid4().hex[:12]
    folder = f"{path}/{attempt}"
    try:
        with files.writing():
            record = {**write(folder), "data": attempt}
            files.sync(folder)
    except BaseException:
        files.remove(folder)
        raise
    if publish(files, path, record):
        return record
    standing = read_record(files, path) or record
    if standing["data"] != attempt:  # An object store may refuse the retry of a request that had succeeded.
        files.remove(folder)
    return standing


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
