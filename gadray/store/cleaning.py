"""Finds what no kept run of a store needs, and deletes it.

A run or a unit is removed in one step, by deleting its zarr.json. What an interruption leaves of it after that is
invisible to readers, and the next cleaning finds it.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from gadray.errors import InputError, RunError
from gadray.store.atomic import Record, read_record
from gadray.store.files import Files
from gadray.store.runs import (
    Snapshot,
    is_complete,
    is_run_id,
    latest_snapshot,
    list_runs,
    paths_of_run,
    resolve_run,
    unregister,
)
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

    runs: list[str]
    """The runs to remove. Their files are among the items."""
    items: list[Unneeded]
    unprepared: list[str]
    """Kept runs whose recordings are not listed yet. They may need any recording, so all are kept."""
    submissions: dict[str, str]
    """When each run was last submitted."""


def runs_to_keep(files: Files, keep: Collection[str], keep_last: int | None) -> set[str]:
    """Return the runs that `--keep` and `--keep-last` name.

    A trial that came later, such as a quick or a failed run, never displaces a result. So the last finished runs are
    kept beside the latest, and so is the last finished one of each name that is kept.
    """
    every = list_runs(files)
    # A variant goes with the job that it belongs to, unless it was submitted by itself since.
    gathered = {
        each
        for r in every.values()
        for each in r.get("variants", ())
        if each in every and every[each]["submitted"] <= r["submitted"]
    }
    records = {run: record for run, record in every.items() if run not in gathered}
    finished = [run for run in records if is_complete(files, run)]
    full = [run for run in finished if _is_full(records[run]["job"])]
    kept = {resolve_run(files, run) for run in keep}
    names = {run for run in keep if run not in every}
    if keep_last:
        latest = list(records)[-keep_last:]
        kept |= {*latest, *(full or finished)[-keep_last:]}
        names |= {records[run]["name"] for run in latest}
    for name in names:
        of_name = [[run for run in group if records[run]["name"] == name] for group in (full, finished)]
        kept.update((of_name[0] or of_name[1])[-1:])
    return with_variants(files, kept)


def with_variants(files: Files, runs: Collection[str]) -> set[str]:
    records = list_runs(files)
    return {*runs, *(each for run in runs for each in records[run].get("variants", ()) if each in records)}


def _is_full(job: Record) -> bool:
    return not (job["quick"] or job["evaluation"].get("shuffle_labels"))


def runs_to_remove(files: Files, remove: Collection[str]) -> list[str]:
    """Return the runs that `--remove` names.

    One whose removal was interrupted still answers to its name, or repeating the command would take the run before it.
    """
    records = list_runs(files)
    begun = _half_removed(files, records)
    wanted = [run for run in remove if run in records or not any(run == old or is_run_id(old, run) for old in begun)]
    named = list(dict.fromkeys(resolve_run(files, run) for run in wanted))
    needed = {each: run for run, record in records.items() if run not in named for each in record.get("variants", ())}
    for run in (run for run in named if run in needed):
        raise InputError(
            f"{files.url}: the run {run} is a variant of {needed[run]}. Remove that one, with its variants."
        )
    return [*named, *sorted(with_variants(files, named) - {*named, *needed})]


def plan_cleanup(files: Files, removed: Collection[str], live: Collection[str]) -> Cleanup:
    """Return what can go if the runs in `removed` do. Runs in `live` are queued or running, and must not be in it."""
    submissions = _submissions(files)
    kept = {run: latest_snapshot(files, run) for run in submissions if run not in removed}
    paths = []
    for run, snapshot in kept.items():
        if run not in live and snapshot and snapshot.complete:
            paths += [("superseded tables", path) for path in _superseded(files, run, snapshot)]
    unprepared = [run for run, snapshot in kept.items() if run in live or snapshot is None]
    if not unprepared:
        paths += _unused_recordings(files, [snapshot for snapshot in kept.values() if snapshot])
    # Last, so that an interrupted cleaning can be told from a finished one.
    paths += [("remains of removed runs", p) for run in _half_removed(files, submissions) for p in paths_of_run(run)]
    paths += [(f"the run {run}", path) for run in removed for path in paths_of_run(run)]
    sizes = files.map(lambda found: files.size(found[1]), paths)
    items = [Unneeded(kind, path, size) for (kind, path), size in zip(paths, sizes, strict=True)]
    return Cleanup(list(removed), items, unprepared, submissions)


def delete(files: Files, cleanup: Cleanup) -> None:
    """Remove the runs and delete the items. Stop at once if a job is submitted meanwhile, since it may reuse any."""
    for run in cleanup.runs:
        _check_nothing_submitted(files, cleanup)
        unregister(files, run)
    for item in cleanup.items:
        _check_nothing_submitted(files, cleanup)
        if item.kind == "clean signals":  # Its feature arrays first: they must not outlive it.
            for name in _folders(files, item.path, read_record(files, item.path)):
                files.delete(f"{item.path}/{name}/zarr.json")
        files.delete(f"{item.path}/zarr.json")
        files.delete(item.path)


def _check_nothing_submitted(files: Files, cleanup: Cleanup) -> None:
    if any(cleanup.submissions.get(run) != time for run, time in _submissions(files).items()):
        raise RunError(f"{files.url}: a job was submitted meanwhile, so cleaning stopped. Clean after it has ended.")


def _submissions(files: Files) -> dict[str, str]:
    return {run: record["submitted"] for run, record in list_runs(files).items()}


def _half_removed(files: Files, existing: Collection[str]) -> list[str]:
    """Return the ids under which the store has files, but no run."""
    found = {name for folder in ("runs", "scratch", "control") for name in files.names(folder)}
    found |= {name.removesuffix(".html") for name in files.names("reports") if name.endswith(".html")}
    return sorted(run for run in found if run not in existing and is_run_id(run))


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
