"""`gadray.evaluate`: the tables of a run, from MNE objects or from a table of features."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.cohort.discovery.joining import row_by_row
from gadray.cohort.entries import Cohort
from gadray.cohort.sufficiency import check_sufficient
from gadray.cohort.tables.table import read_table
from gadray.errors import InputError, in_file
from gadray.in_memory.arguments import JobLike, checked, object_sources, read_job
from gadray.io.sources import Source
from gadray.job.loading import variants
from gadray.job.locations import store_in_memory
from gadray.job.schema import FeatureEntry, Job
from gadray.keys import digest
from gadray.models.inputs import ModelInput
from gadray.models.levels import structured
from gadray.pipeline.plan.checks import check_job
from gadray.pipeline.plan.run_plan import Plan, hashed_plan
from gadray.pipeline.prepare.here import LocalPreparation
from gadray.pipeline.prepare.inclusion import without_signals
from gadray.pipeline.results.group_differences import feature_tables, group_tables
from gadray.pipeline.results.tables import run_tables
from gadray.pipeline.results.variants import variant_tables
from gadray.results import Results
from gadray.store.feature_means import FeatureMeans
from gadray.store.runs import run_id
from gadray.validation import evaluation
from gadray.validation.dataset import Dataset
from gadray.validation.model_spec import ResolvedEntry

_Tables = dict[str, pd.DataFrame]
_GIVEN = "table"
"""The feature's name in the results, for a table of features."""


def evaluate(X: Any, table: Any, job: JobLike, *, overrides: Iterable[str] = ()) -> Results:
    """Run a job on recordings or features that are in memory, and return its tables.

    It takes the steps of `submit` on the same folds, in this process. It writes no file, and changes no argument.

    Parameters
    ----------
    X : list of Raw or Epochs, or array or DataFrame (row, feature)
        One item or row for each recording. An object is cleaned as the job says, and its features computed. A table
        of features replaces the job's own, for every model.
    table : DataFrame or path
        The participants table, with a row for each of `X`'s, in the same order. It has the column `participant_id`,
        or the job's `data.id_column`, and the columns that the job names. Rows with one id are one person.
    job : str, path or dict
        A template's name such as "diagnosis", a job file, or its keys. It needs no `data`.
    overrides : iterable of str
        Changes to the job, as for --set, such as "target.column=hama".

    Returns
    -------
    Results
        It has the table methods of a `Store`. Printing it gives the answer and the warnings.

    Raises
    ------
    InputError
        If the job, the table or any object cannot be used. A recording that only its signal's quality rules out is
        left out with a warning, as in a run.

    Examples
    --------
    >>> found = gadray.evaluate(raws, participants, "diagnosis")
    >>> found.results().query("model == 'auto' and level == 'subject'")
    """
    settings = read_job(job, overrides)
    with store_in_memory() as url:
        if not settings.vary:
            return _Evaluated(_of_one(X, table, settings, url))
        runs = {}
        for number, variant in enumerate(variants(settings), start=1):
            with in_file(variant.name):
                own = variant.job.model_copy(update={"name": f"variant-{number}"})
                runs[own.name] = _of_one(X, table, own, url)
    results = pd.concat([tables["results"] for tables in runs.values()], ignore_index=True)
    return _Evaluated(variant_tables(settings, _Evaluated({}, runs), list(runs)) | {"results": results}, runs)


def _of_one(x: Any, table: Any, job: Job, url: str) -> _Tables:
    """Return the tables of a job without `vary`. What is computed from signals is kept in the store at `url`."""
    items = x if isinstance(x, list | tuple) else ()
    if (isinstance(x, pd.DataFrame | np.ndarray) and x.shape[1:]) or (
        items and isinstance(items[0], list | np.ndarray)
    ):
        return _of_features(x, table, job)
    sources = object_sources(x)
    job, cohort = checked(job, _cohort(table, job, sources))
    check_sufficient(job, cohort.entries, cohort.classes)
    plan = hashed_plan(job.model_copy(update={"store": url}), cohort)
    preparation = LocalPreparation(replace(plan, run_id=run_id("in-memory", digest(job.name))))
    for entry in plan.cohort.usable:
        preparation.add(entry)
    study, included = preparation.finish(plan.cohort.entries)
    check_sufficient(job, included.entries, cohort.classes)
    for entry in included.entries:
        if entry.reason and entry.expected:
            warnings.warn(f"{entry.recording} is left out: {entry.reason}", stacklevel=3)
    return _tables(study, cohort, included.tables, group_tables(study))


class _Evaluated(Results):
    def __init__(self, tables: _Tables, variants: Mapping[str, _Tables] | None = None) -> None:
        self._tables, self._variants = tables, variants or {}

    def _read(self, name: str, run: str | None) -> pd.DataFrame | None:
        if self._variants and run not in self._variants and (run is not None or name not in self._tables):
            raise InputError("The job has several variants. Name one with run=, from the column run of variants().")
        tables = self._variants.get(run or "", self._tables)
        return tables[name].copy() if name in tables else None

    def __repr__(self) -> str:
        checks = self.checks().itertuples()
        return "\n".join(f"Warning: {row.message}" if row.severity == "warning" else str(row.message) for row in checks)


def _cohort(table: Any, job: Job, sources: Sequence[Source]) -> Cohort:
    if isinstance(table, pd.DataFrame):
        frame = table.reset_index() if job.data.id_column in table.index.names else table
        parsed = read_table(frame.to_csv(sep="\t", index=False, na_rep="n/a").encode(), "table", job.data)
    elif isinstance(table, str | os.PathLike) and Path(table).is_file():
        parsed = read_table(Path(table).read_bytes(), os.fspath(table), job.data)
    else:
        raise InputError("table is neither a DataFrame nor a file. Pass the participants, with a row for each of X's.")
    if len(parsed.rows) != len(sources):
        raise InputError(
            f"{parsed.name}: has {len(parsed.rows)} rows, and X has {len(sources)}. Give it one row for each "
            "recording, in X's order. A person with several recordings has several rows."
        )
    return row_by_row(parsed, job, [f"X[{position}]" for position in range(len(sources))], sources)


def _tables(dataset: Dataset, cohort: Cohort, prepared: _Tables, groups: _Tables) -> _Tables:
    evaluated = evaluation.evaluate(dataset)
    tables = prepared | run_tables(
        dataset, evaluated, prepared, groups, dataset.job.name, cohort.simulated, cohort.notes
    )
    # As from a store, whose readers get plain text: categories of two columns cannot be compared.
    return {name: t.astype(dict.fromkeys(t.select_dtypes("category"), "str")) for name, t in tables.items() if len(t)}


def _of_features(x: Any, table: Any, job: Job) -> _Tables:
    values, names = _numbers(x)
    if job.within and job.within.column is None:
        raise InputError("X is a table of features, which has no blocks. Name the levels' column in within.column.")
    models = [entry.model_copy(update={"features": None, "bands": None, "windows": None}) for entry in job.models]
    windows = job.windows.model_copy(update={"seconds": job.windows.seconds[:1]})
    job = job.model_copy(
        update={"models": models, "windows": windows, "features": Job.model_fields["features"].default}
    )
    cohort = _cohort(table, job, [Source()] * len(values))
    check_sufficient(job, cohort.entries, cohort.classes)
    recordings = without_signals(Plan(job, cohort, {}, job.name))
    used = recordings[recordings["status"] == "ok"].reset_index(drop=True)
    values = values[[int(name[2:-1]) for name in used["recording"]]]
    dataset = _FeatureTable(job, cohort.classes, used, values, names)
    for position in range(len(models)):
        dataset.resolve(position)
    check_job(job)
    columns = [(_GIVEN, "", name) for name in names]
    means = FeatureMeans(windows.seconds[0], columns, np.ones(len(used), dtype=np.int64), lambda _: values)
    prepared = {"recordings": recordings, "overlaps": pd.DataFrame()}
    return _tables(dataset, cohort, prepared, feature_tables(job, cohort.classes, used, [means]))


def _numbers(x: Any) -> tuple[NDArray[np.float64], list[str]]:
    """Return a table of features as finite numbers, with its columns' names."""
    try:
        frame = pd.DataFrame(x)
        values = frame.to_numpy(np.float64, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"X is no table of numbers ({error}). Pass (row, feature) with ids and labels left to the table, or a "
            "list of MNE objects."
        ) from error
    names = list(map(str, frame.columns))
    if not values.size or len(set(names)) < len(names):
        raise InputError("X is empty, or two of its columns have one name. Give each feature a column of its own.")
    for row, column in np.argwhere(~(np.abs(values) < np.finfo(np.float32).max))[:1]:
        raise InputError(f"X[{row}] is {values[row, column]} in the column {names[column]}. Fill it in, or drop it.")
    return values, names


@dataclass(frozen=True)
class _GivenColumns(ModelInput):
    given: tuple[str, ...] = ()

    def _columns_of_a_recording(self, channels: Sequence[str]) -> list[tuple[str, str, str]]:
        return [(_GIVEN, "", name) for name in self.given]


class _FeatureTable(Dataset):
    """A dataset in which each recording is one row of features, and so one window. It is its own `Arrays`."""

    def __init__(self, job: Job, classes: Sequence[str], used: pd.DataFrame, x: NDArray[Any], names: list[str]) -> None:
        super().__init__(job, classes, used, self)
        self._x, self._names = x.astype(np.float32), tuple(names)

    def resolve(self, position: int) -> ResolvedEntry:
        resolved = super().resolve(position)
        entry, kind = resolved.entry, resolved.inputs.kind
        if kind in ("covariance", "signal") or (entry.select and entry.select.band):
            raise InputError(
                f"models: {entry.label} needs the bands or the signal of recordings, and X is a table of features. "
                "Remove that model or its select.band, or pass MNE objects."
            )
        features, levels = (FeatureEntry(feature=_GIVEN),), resolved.inputs.levels
        return replace(resolved, inputs=_GivenColumns(kind, features, ("",), levels=levels, given=self._names))

    def model_input(self, inputs: ModelInput, window: float) -> tuple[Any, NDArray[np.int64]]:
        x: NDArray[Any] = self._x[:, :0] if inputs.kind == "none" else self._x
        if inputs.kind == "recording":
            x = structured({_GIVEN: self._x[:, None]})
        return x, self.windows_of_recordings(window)

    def windows_of_recordings(self, window: float) -> NDArray[np.int64]:
        return np.arange(len(self._x))

    def start_s(self, window: float) -> NDArray[np.float64]:
        return np.zeros(len(self._x))
