"""The store as users query it."""

import os
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from gadray.errors import InputError, RunError
from gadray.job.locations import absolute
from gadray.job.schema import BROADBAND
from gadray.results import Results
from gadray.store.root import open_root
from gadray.store.runs import RunInfo, Snapshot, is_complete, latest_snapshot, list_runs, read_info, resolve_run
from gadray.store.tables import read_table

if TYPE_CHECKING:
    import mne
    import xarray as xr

    from gadray.store.study import Study
    from gadray.store.views.datasets import Dataset, FeatureName, Splits

_BY_COHORT = ("results", "scores", "predictions", "comparisons")
_PREPARED = ("recordings", "packs", "overlaps", "spectra", "external_recordings", "external_packs")


def open_store(path: str | os.PathLike[str]) -> Store:
    """Open a store for reading.

    Parameters
    ----------
    path : path
        The store's folder, or its ``s3://`` URL.

    Returns
    -------
    Store

    Examples
    --------
    >>> store = gadray.open_store("gadray.zarr")
    >>> store.runs()
    """
    return Store(path)


class Store(Results):
    """The features, predictions and results of every run in one store.

    Tables are pandas DataFrames, and empty where a run has no such thing. In every method, `run` is a run's id, or a
    job's name for its latest run, and by default the run submitted last. `window` is a window length in seconds,
    and is needed if the run has several.

    Parameters
    ----------
    path : path
        The store's folder, or its ``s3://`` URL.

    Attributes
    ----------
    path : str
        The same, made absolute.

    Examples
    --------
    >>> store = gadray.Store("gadray.zarr")
    >>> store.results(run="diagnosis")
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._files = open_root(absolute(path, Path.cwd()))
        self.path = self._files.url

    def __repr__(self) -> str:
        return f"Store({self.path!r})"

    def _repr_html_(self) -> str:
        from gadray.store.reader import summary_html

        runs = self.runs()
        finished = len(runs) and runs["complete"].iloc[-1]
        return summary_html(self.path, runs, self.checks() if finished else pd.DataFrame())

    def runs(self) -> pd.DataFrame:
        """List the runs, from the earliest submitted to the latest.

        Returns
        -------
        pandas.DataFrame
            Columns: run, name, submitted, complete, quick, simulated.

        Examples
        --------
        >>> store.runs()["run"].iloc[-1]
        """
        rows = [
            (run, r["name"], r["submitted"], is_complete(self._files, run), r["job"]["quick"], r["simulated"])
            for run, r in list_runs(self._files).items()
        ]
        return pd.DataFrame(rows, columns=["run", "name", "submitted", "complete", "quick", "simulated"])

    def info(self, run: str | None = None) -> RunInfo:
        """Return what a run was: its resolved job, classes, channels and library versions.

        Examples
        --------
        >>> store.info().job.windows.seconds
        """
        return read_info(self._files, resolve_run(self._files, run))

    def features(
        self,
        name: str,
        window: float | None = None,
        *,
        band: str | None = None,
        run: str | None = None,
        **options: Any,
    ) -> xr.DataArray:
        """Load one feature of every usable window into memory.

        Parameters
        ----------
        name : str
            The feature, such as ``"pli"``.
        band : str, optional
            One band. Default: all the job's bands.
        **options
            The feature's options, if the run has several variants of it.

        Returns
        -------
        xarray.DataArray
            Dimensions: epoch, band, and the channels or pairs. The coordinates subject, recording and start (in
            seconds) run along epoch.

        Examples
        --------
        >>> store.features("pli", window=10).sel(band="beta").groupby("subject").mean()
        """
        from gadray.store.views.xarray_arrays import labelled_features

        return labelled_features(open_study(self, run), name, window, band, options)

    def epochs(self, window: float | None = None, *, band: str | None = None, run: str | None = None) -> xr.DataArray:
        """Return the band-passed signal of every usable window, read lazily through dask.

        Parameters
        ----------
        band : str, optional
            One band, which may be ``"broadband"``. Default: all the job's bands.

        Returns
        -------
        xarray.DataArray
            Microvolts, with the dimensions epoch, band, channel and sample.

        Examples
        --------
        >>> store.epochs(window=10, band="broadband")[0].compute()
        """
        from gadray.store.views.xarray_arrays import labelled_epochs

        return labelled_epochs(open_study(self, run), window, band)

    def raw(self, recording: str, *, run: str | None = None) -> mne.io.RawArray:
        """Return one recording's clean signal as an MNE object.

        Parameters
        ----------
        recording : str
            Its name in `recordings`, or the id of a subject who has only one.

        Returns
        -------
        mne.io.RawArray
            In volts, with a montage. Breaks in the recording are annotated as boundaries, and damaged spans as BAD.

        Examples
        --------
        >>> raw = store.raw(store.recordings()["recording"][0])
        >>> raw.compute_psd().plot()
        """
        from gadray.store.views.mne_objects import clean_raw

        return clean_raw(open_study(self, run), recording)

    def mne_epochs(
        self,
        window: float | None = None,
        *,
        band: str = BROADBAND,
        recordings: str | Sequence[str] | None = None,
        run: str | None = None,
    ) -> mne.EpochsArray:
        """Load the usable windows into memory as an MNE object. The job need not have stored its epochs.

        Parameters
        ----------
        band : str
            One of the job's bands, or the whole clean signal.
        recordings : str or list of str, optional
            Only these recordings. Default: all.

        Returns
        -------
        mne.EpochsArray
            In volts, with a montage, and the classes as events. The metadata holds each window's subject, recording,
            start, target and covariates.

        Examples
        --------
        >>> epochs = store.mne_epochs(window=10)
        >>> epochs["start < 60"].compute_psd().plot()
        """
        from gadray.store.views.mne_objects import clean_epochs

        return clean_epochs(
            open_study(self, run), window, band, [recordings] if isinstance(recordings, str) else recordings
        )

    def dataset(
        self,
        features: FeatureName | Sequence[FeatureName] | None = None,
        window: float | None = None,
        *,
        per: str = "window",
        run: str | None = None,
    ) -> Dataset:
        """Return features, labels and subjects as the arrays that scikit-learn takes.

        Parameters
        ----------
        features : str, dict or list, optional
            Features as a job file names them. Default: the job's.
        per : {"window", "recording"}
            Whether a row is a window, or the mean of a recording's windows.

        Returns
        -------
        Dataset
            Unpacks into X (row, feature), y and groups, and has these as attributes beside feature_names and classes.
            y is the continuous target or a position in classes, and groups is each row's subject. X is not adjusted
            for covariates or sites.

        Examples
        --------
        >>> X, y, groups = store.dataset("pli", window=10)
        """
        from gadray.store.views.datasets import make_dataset

        return make_dataset(open_study(self, run), features, window, per)

    def splits(self, window: float | None = None, *, per: str = "window", run: str | None = None) -> Splits:
        """Return the outer folds of the run's subject split, so that another model can be tested on the same.

        Parameters
        ----------
        window : float, optional
            The dataset's window length. Needed if the run has several, unless you pass ``groups``.
        per : {"window", "recording"}
            Whether a row is a window, or the mean of a recording's windows.

        Returns
        -------
        Splits
            A sequence of (train rows, test rows) of `dataset`, and a splitter for scikit-learn's ``cv``. Given
            ``groups``, it splits any rows by their subject. Its attribute table lists each fold's test subjects.

        Examples
        --------
        >>> X, y, groups = store.dataset("pli", window=10)
        >>> cross_validate(Ridge(), X, y, groups=groups, cv=store.splits())
        """
        from gadray.store.views.datasets import Splits

        info = self.info(run)
        return Splits(open_study(self, info.id), self.predictions(info.id), window, per)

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

    def _read(self, name: str, run: str | None) -> pd.DataFrame | None:
        tables = self._snapshot(run, complete=name not in _PREPARED).tables
        if "variants" in tables and name == "results":
            return pd.concat([self.results(each) for each in self.info(run).variants], ignore_index=True)
        if "variants" in tables and name not in tables:
            one_run(self, run)
        if name not in tables:
            return None
        table = read_table(self._files, tables[name])
        # Runs from before external cohorts have only the main one.
        return table.assign(cohort="") if name in _BY_COHORT and "cohort" not in table else table


def one_run(store: Store, run: str | None) -> RunInfo:
    """Return a run's record, or raise InputError if it only gathers the variants of a job."""
    info = store.info(run)
    if info.variants:
        raise InputError(
            f"{store.path}: the run {info.id} has {len(info.variants)} variants, each a run of its own. Name one, such "
            f"as {info.variants[0]}, with --run or run=. `gadray results` and store.variants() list them."
        )
    return info


def open_study(store: Store, run: str | None) -> Study:
    from gadray.store.study import Study

    info = one_run(store, run)
    study = Study(store._files, info, store.recordings(info.id), store._table("packs", info.id))
    if study.recordings.empty:
        raise InputError(f"{store.path}: the run {info.id} has no usable recording. See store.recordings().")
    return study


_RUNS_SHOWN = 10


def summary_html(path: str, runs: pd.DataFrame, checks: pd.DataFrame) -> str:
    """Return the latest runs as a table, then the answer and warnings in `checks`. Users' text stays text."""
    parts = [f"<p><b>gadray store</b> {escape(path)}: {len(runs)} run{'s' * (len(runs) != 1)}</p>"]
    if len(runs):
        parts.append(runs.tail(_RUNS_SHOWN).to_html(index=False, escape=True))
    if len(checks):
        messages = checks.loc[checks["severity"] != "info", "message"]
        parts += ["<p>The latest run:</p><ul>", *(f"<li>{escape(message)}</li>" for message in messages), "</ul>"]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
