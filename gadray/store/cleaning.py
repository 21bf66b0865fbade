"""Finds what no kept run of a store needs, and deletes it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from gadray.errors import RunError
from gadray.store.atomic import Record, read_record
from gadray.store.files import Files
from gadray.store.runs import Snapshot, latest_snapshot, list_runs
from gadray.store.tables import read_table


@dataclass(frozen=True)
class Unneeded:
    kind: str
    """What it is, in the plural, such as `clean signals`."""
    path: str
    size: int


@dataclass(frozen=True)
class Cleanup:
    """What can be deleted, as the store stood when this was made."""

    items: list[Unneeded]
    unprepared: list[str]
    """Kept runs whose recordings are not listed yet. They may need any recording, so all are kept."""
    submissions: dict[str, str]
    """When each run was last submitted."""


def plan_cleanup(files: Files, removed: Collection[str], live: Collection[str]) -> Cleanup:
    """Return what can go if the runs in `removed` do. Runs in `live` are queued or running, and must not be in it."""
    submissions = _submissions(files)
    kept = {run: latest_snapshot(files, run) for run in submissions if run not in removed}
    paths = [(f"the run {run}", path) for run in removed for path in _paths_of_run(run)]
    for run, snapshot in kept.items():
        if run not in live and snapshot and snapshot.complete:
            paths += [("superseded tables", path) for path in _superseded(files, run, snapshot)]
    unprepared = [run for run, snapshot in kept.items() if run in live or snapshot is None]
    if not unprepared:
        paths += _unused_recordings(files, [snapshot for snapshot in kept.values() if snapshot])
    sizes = files.map(lambda found: files.size(found[1]), paths)
    items = [Unneeded(kind, path, size) for (kind, path), size in zip(paths, sizes, strict=True)]
    return Cleanup(items, unprepared, submissions)


def delete(files: Files, cleanup: Cleanup) -> None:
    """Delete the items, and stop at once if a job is submitted meanwhile, since it may reuse any of them."""
    for item in cleanup.items:
        if any(cleanup.submissions.get(run) != time for run, time in _submissions(files).items()):
            raise RunError(
                f"{files.url}: a job was submitted meanwhile, so cleaning stopped. Clean after it has ended."
            )
        # Unpublished first, inner units before outer ones, so that an interruption leaves no unit half deleted.
        for name in files.names(item.path) if item.kind == "clean signals" else ():
            files.remove(f"{item.path}/{name}/zarr.json")
        files.remove(f"{item.path}/zarr.json")
        files.remove(item.path)


def _submissions(files: Files) -> dict[str, str]:
    return {run: record["submitted"] for run, record in list_runs(files).items()}


def _paths_of_run(run: str) -> list[str]:
    return [f"runs/{run}", f"scratch/{run}", f"control/{run}", f"reports/{run}.html"]


def _superseded(files: Files, run: str, current: Snapshot) -> list[str]:
    """Return the run's earlier snapshots from which the current one inherits no table."""
    used = {int(path.split("/")[2]) for path in current.tables.values()}
    numbers = [int(name) for name in files.names(f"runs/{run}") if name.isdecimal()]
    return [f"runs/{run}/{number}" for number in numbers if number < current.number and number not in used]


def _unused_recordings(files: Files, snapshots: list[Snapshot]) -> list[tuple[str, str]]:
    keys, left_out, arrays = set(), set(), set()
    for snapshot in snapshots:
        for name, path in snapshot.tables.items():
            if name in ("recordings", "external_recordings"):
                table = read_table(files, path)
                keys |= set(table["key"])
                left_out |= set(table.loc[table["status"] != "ok", "key"])
            elif name in ("packs", "external_packs"):
                arrays |= {attempt.rpartition("/")[0] for attempt in read_table(files, path)["path"]}

    def unused(key: str) -> Iterator[tuple[str, str]]:
        folder = f"recordings/{key}"
        if key not in keys:
            yield "clean signals", folder
            return
        signal = read_record(files, folder)
        for name in _folders(files, folder, signal):
            path = f"{folder}/{name}"
            if (array := read_record(files, path)) is None or "windows" not in array:
                yield "leftovers of killed workers", path
            # No table lists the arrays of a recording that was left out, nor an array without windows.
            elif path in arrays or key in left_out or all(first == stop for _, first, stop, _ in array["windows"]):
                yield from (("leftovers of killed workers", f"{path}/{old}") for old in _folders(files, path, array))
            else:
                yield "features and epochs", path

    found = files.map(lambda key: list(unused(key)), _folders(files, "recordings", None))
    return [item for items in found for item in items]


def _folders(files: Files, path: str, record: Record | None) -> list[str]:
    """Return what a group holds besides its own zarr.json and, if it is a published unit, its data."""
    return [name for name in files.names(path) if name not in ("zarr.json", record and record["data"])]
