"""Runs: what was submitted, and the numbered snapshots of its tables."""

import platform
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

from gadray.errors import InputError, StoreError, suggest
from gadray.job.schema import Job
from gadray.store.atomic import Record, add_group, overwrite, publish, read_record, write_unit
from gadray.store.files import Files
from gadray.store.root import create_root

if TYPE_CHECKING:
    import pandas as pd

PACKAGES = (
    "gadray", "ray", "numpy", "scipy", "pandas", "mne", "numba", "zarr", "scikit-learn", "pyriemann",
    "hyperopt", "lightgbm", "xgboost", "catboost", "torch",
)  # fmt: skip
"""The libraries whose versions a run records."""


@dataclass(frozen=True)
class RunInfo:
    """The record of one run.

    Attributes
    ----------
    id : str
        The job's name, and a hash of the resolved job and its input files.
    name : str
        The job's name.
    job
        The job with every default filled in. Its attributes are the job file's keys.
    classes : tuple of str
        Empty for a continuous target. Of two classes, the second is the positive one.
    channels : tuple of str
        The electrodes, in the order of every array.
    simulated, quick, complete : bool
        Whether the cohort is simulated, whether the run is a smoke test, and whether it has finished.
    created : str
        When it was first submitted, in ISO 8601.
    packages : dict
        The versions of Python and of the libraries that computed its results.
    notes : tuple of str
        What gadray assumed about the cohort.
    algorithms : dict
        The versions of gadray's reading, preprocessing and feature steps.
    variants : tuple of str
        For a job with `vary`, the run of each combination.

    Examples
    --------
    >>> info = gadray.open_store("gadray.zarr").info()
    >>> info.classes, info.job.preprocess.band
    """

    id: str
    name: str
    job: Job
    classes: tuple[str, ...]
    channels: tuple[str, ...]
    simulated: bool
    quick: bool
    complete: bool
    created: str
    packages: dict[str, str]
    notes: tuple[str, ...]
    algorithms: dict[str, int | str] = field(default_factory=dict)
    variants: tuple[str, ...] = ()


@dataclass(frozen=True)
class Snapshot:
    number: int
    tables: dict[str, str]
    """Each table's path in the store."""
    complete: bool
    retry: bool
    """Some work failed for a transient cause, such as lack of memory. The next submission retries it."""
    content: str
    """A hash of the recordings and feature arrays that it was computed from."""
    packages: dict[str, str] = field(default_factory=dict)
    """The library versions that computed it, which may differ from those where the run was first submitted."""


def run_id(name: str, job_hash: str) -> str:
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name).strip('-')[:60] or 'run'}-{job_hash[:10]}"


def is_run_id(text: str, name: str | None = None) -> bool:
    """Return whether the text has the form of a run's id; with `name`, that of a run of a job with this name."""
    return bool(re.fullmatch(r"[\w-]+-[0-9a-f]{10}", text)) and (name is None or text == run_id(name, text[-10:]))


def package_versions() -> dict[str, str]:
    """Return the versions of Python and of those PACKAGES that are installed."""
    found = {name: version for name in PACKAGES if (version := _installed_version(name))}
    return {"python": platform.python_version(), **found}


def library_versions(names: Iterable[str]) -> dict[str, str]:
    """Return these libraries' versions for a cache key. A build's tag, as in torch 2.13+cpu, is left out."""
    return {name: _installed_version(name).partition("+")[0] for name in names}


@cache
def _installed_version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return ""


def register(url: str, run: str, record: Record) -> Files:
    """Record the run if it is new, and make it the store's latest."""
    files = create_root(url)
    # Listed before the record is read, so that nothing is among them of a run that is being registered this instant.
    remains = [path for path in paths_of_run(run) if set(files.names(path)) - {"submitted", "zarr.json"}]
    if is_new := not is_registered(files, run):
        files.remove(f"reports/{run}.html")
        for path in remains:  # An interrupted removal may have left parts of them.
            files.delete(path)
    now = datetime.now(UTC).isoformat(timespec="microseconds")
    set_submitted(files, run, now)
    if is_new:
        publish(files, f"runs/{run}", {**record, "created": now})
    return files


def is_registered(files: Files, run: str) -> bool:
    """Return whether the run exists, which it does for exactly as long as its record."""
    return read_record(files, f"runs/{run}") is not None


def unregister(files: Files, run: str) -> None:
    """Remove the run in one step. Its `paths_of_run` then mean nothing, and may be deleted at any time."""
    files.delete(f"runs/{run}/zarr.json")


def paths_of_run(run: str) -> list[str]:
    return [f"reports/{run}.html", f"scratch/{run}", f"control/{run}", f"runs/{run}"]


def last_submitted(files: Files, run: str) -> str | None:
    """Return when the run was last submitted, or None if there is no such run."""
    record = read_record(files, f"runs/{run}")
    return _submitted(files, run, record) if record else None


def set_submitted(files: Files, run: str, time: str) -> None:
    overwrite(files, f"runs/{run}/submitted", {"time": time})


def _submitted(files: Files, run: str, record: Record) -> str:
    return (read_record(files, f"runs/{run}/submitted") or {"time": record["created"]})["time"]


def list_runs(files: Files) -> dict[str, Record]:
    """Return each run's record, from the earliest submitted to the latest."""
    runs = {}
    for run in files.names("runs"):
        if record := read_record(files, f"runs/{run}"):
            runs[run] = {**record, "submitted": _submitted(files, run, record)}
    return dict(sorted(runs.items(), key=lambda item: item[1]["submitted"]))


def resolve_run(files: Files, run: str | None) -> str:
    """Return the id of a run given by its id, by its job's name (the latest such run), or as None (the latest)."""
    if run is not None and re.fullmatch(r"[\w-]+", run) and read_record(files, f"runs/{run}"):
        return run
    runs = list_runs(files)
    matches = [found for found, record in runs.items() if run in (None, record["name"])]
    if matches:
        return matches[-1]
    if run is None:
        raise InputError(f"{files.url}: holds no run yet. Submit a job first.")
    names = dict.fromkeys([*(record["name"] for record in runs.values()), *runs])
    raise InputError(f"{files.url}: has no run '{run}'. {suggest(run, names)}")


def read_info(files: Files, run: str) -> RunInfo:
    record: Any = read_record(files, f"runs/{run}")
    if target := record["job"]["target"]:
        target.setdefault("decision", "most_probable")  # The only rule before the key existed.
    job, snapshot = Job.model_validate(record["job"]), latest_snapshot(files, run)
    return RunInfo(
        id=run,
        name=record["name"],
        job=job,
        classes=tuple(record["classes"]),
        channels=tuple(record["channels"]),
        simulated=record["simulated"],
        quick=job.quick,
        complete=snapshot is not None and snapshot.complete,
        created=record["created"],
        packages=(snapshot and snapshot.packages) or record["packages"],
        notes=tuple(record["notes"]),
        algorithms=record.get("algorithms", {"reading": 1, "preprocess": 1, "features": 1}),
        variants=tuple(record.get("variants", ())),
    )


def is_complete(files: Files, run: str) -> bool:
    snapshot = latest_snapshot(files, run)
    return snapshot is not None and snapshot.complete


def latest_snapshot(files: Files, run: str) -> Snapshot | None:
    for number in sorted((int(name) for name in files.names(f"runs/{run}") if name.isdecimal()), reverse=True):
        if record := read_record(files, f"runs/{run}/{number}"):
            facts = {name: record[name] for name in ("tables", "complete", "retry", "content")}
            return Snapshot(number, **facts, packages=record.get("packages", {}))
    return None


def publish_snapshot(
    files: Files,
    run: str,
    tables: Mapping[str, pd.DataFrame],
    *,
    content: str,
    complete: bool,
    retry: bool = False,
    inherited: Mapping[str, str] | None = None,
    folds: Mapping[str, bytes] | None = None,
) -> Snapshot:
    """Add the run's next snapshot: these tables, and those of an earlier snapshot that it inherits."""
    from gadray.store.tables import ARCHIVE, write_archive, write_table  # Loads Zarr, which `status` does not need.

    previous = latest_snapshot(files, run)
    number = previous.number + 1 if previous else 1
    paths, packages = dict(inherited or {}), package_versions()

    def write(folder: str) -> Record:
        add_group(files, folder, {})
        for name, table in tables.items():
            paths[name] = f"{folder}/{name}"
            write_table(files, paths[name], table)
        if folds:
            paths[ARCHIVE] = f"{folder}/{ARCHIVE}"
            write_archive(files, paths[ARCHIVE], folds)
        return {"tables": paths, "complete": complete, "retry": retry, "content": content, "packages": packages}

    if write_unit(files, f"runs/{run}/{number}", write)["tables"] != paths:
        raise StoreError(f"{files.url}: another process is writing the run {run}. Wait for it to end.")
    return Snapshot(number, paths, complete, retry, content, packages)
