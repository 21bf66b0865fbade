"""The store as users query it."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from gadray.errors import InputError, RunError
from gadray.job.locations import absolute
from gadray.store.root import open_root
from gadray.store.runs import (
    RunInfo,
    Snapshot,
    is_complete,
    latest_snapshot,
    list_runs,
    read_info,
    resolve_run,
)
from gadray.store.tables import read_table

if TYPE_CHECKING:
    import xarray as xr

    from gadray.store.study import Study

_PREPARED = ("recordings", "packs", "overlaps")


def open_store(path: str | os.PathLike[str]) -> "Store":
    """Opens a store for reading. `path` is a folder or an s3:// URL."""
    return Store(path)


class Store:
    """Each method's `run` is a run's id, or a job's name for its latest run. Default: the latest of all."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._files = open_root(absolute(path, Path.cwd()))
        self.path = self._files.url

    def __repr__(self) -> str:
        return f"Store({self.path!r})"

    def runs(self) -> pd.DataFrame:
        """Every run, with the latest last."""
        rows = [
            (run, r["name"], r["submitted"], is_complete(self._files, run), r["job"]["quick"], r["simulated"])
            for run, r in list_runs(self._files).items()
        ]
        return pd.DataFrame(rows, columns=["run", "name", "submitted", "complete", "quick", "simulated"])

    def info(self, run: str | None = None) -> RunInfo:
        """The resolved job, the classes and the package versions."""
        return read_info(self._files, resolve_run(self._files, run))

    def recordings(self, run: str | None = None) -> pd.DataFrame:
        """Each recording's status, with its reason, quality and input hash."""
        return self._table("recordings", run)

    def features(
        self,
        name: str,
        window: float | None = None,
        *,
        band: str | None = None,
        run: str | None = None,
        **options: Any,
    ) -> "xr.DataArray":
        """One feature of every usable window, in memory. `options` tell two variants of a feature apart."""
        from gadray.store.xarray_views import labelled_features

        return labelled_features(open_study(self, run), name, window, band, options)

    def epochs(self, window: float | None = None, *, band: str | None = None, run: str | None = None) -> "xr.DataArray":
        """Band epochs in microvolts, on dask: the job's bands, or the one named, such as "broadband"."""
        from gadray.store.xarray_views import labelled_epochs

        return labelled_epochs(open_study(self, run), window, band)

    def results(self, run: str | None = None) -> pd.DataFrame:
        """Each metric's mean and standard deviation over repeats, with its 95% interval over subjects."""
        return self._table("results", run)

    def scores(self, run: str | None = None) -> pd.DataFrame:
        """A value per repeat and fold, where the metric exists for one fold."""
        return self._table("scores", run)

    def predictions(self, run: str | None = None) -> pd.DataFrame:
        """The out-of-fold prediction for each window."""
        return self._table("predictions", run)

    def inner_predictions(self, run: str | None = None) -> pd.DataFrame:
        """For each outer fold, the winning trial's inner prediction for each training subject."""
        return self._table("inner_predictions", run)

    def trials(self, run: str | None = None) -> pd.DataFrame:
        """Every trial's parameters (as JSON), score, time and node."""
        return self._table("trials", run)

    def fits(self, run: str | None = None) -> pd.DataFrame:
        """Each outer fold's winning parameters and inner score, and what `auto` chose in it."""
        return self._table("fits", run)

    def checks(self, run: str | None = None) -> pd.DataFrame:
        """The answer and its warnings, in plain sentences."""
        return self._table("checks", run)

    def comparisons(self, run: str | None = None) -> pd.DataFrame:
        """Models against the baseline and against each other, with corrected p-values."""
        return self._table("comparisons", run)

    def permutations(self, run: str | None = None) -> pd.DataFrame:
        """The permutation test's p-values."""
        return self._table("permutations", run)

    def confounds(self, run: str | None = None) -> pd.DataFrame:
        """How well covariates alone, and acquisition facts alone, predict the target."""
        return self._table("confounds", run)

    def overlaps(self, run: str | None = None) -> pd.DataFrame:
        """Pairs of recordings that share a stretch of signal."""
        return self._table("overlaps", run)

    def importance(self, by: str | None = None, *, top: int = 20, run: str | None = None) -> pd.DataFrame:
        """Each feature's weight, or its sums by "band" or "region", or the "edges" among the `top` weights."""
        from gadray.stats.importance import summarise

        table = self._table("importance", run)
        return table if by is None or table.empty else summarise(table, by, top=top)

    def group_differences(self, run: str | None = None) -> pd.DataFrame:
        """Each feature's test on subject means, with its effect size and q-value."""
        return self._table("group_differences", run)

    def selection_curve(self, run: str | None = None) -> pd.DataFrame:
        """Joint selection's inner score at each subset size."""
        return self._table("selection_curve", run)

    def _snapshot(self, run: str | None, complete: bool) -> Snapshot:
        run = resolve_run(self._files, run)
        snapshot = latest_snapshot(self._files, run)
        if snapshot is None or (complete and not snapshot.complete):
            finished = [other for other in list_runs(self._files) if is_complete(self._files, other)]
            others = f" Finished runs: {', '.join(finished[-5:])}." if finished else ""
            raise RunError(
                f"{self.path}: the run {run} has not finished. `gadray status` shows where it stands, "
                f"and submitting its job again resumes it.{others}"
            )
        return snapshot

    def _table(self, name: str, run: str | None) -> pd.DataFrame:
        """A table that the run does not have is empty."""
        tables = self._snapshot(run, complete=name not in _PREPARED).tables
        return read_table(self._files, tables[name]) if name in tables else pd.DataFrame()


def open_study(store: Store, run: str | None) -> "Study":
    from gadray.store.study import Study

    info = store.info(run)
    study = Study(store._files, info, store.recordings(info.id), store._table("packs", info.id))
    if study.recordings.empty:
        raise InputError(f"{store.path}: the run {info.id} has no usable recording. See store.recordings().")
    return study
