"""The store as users query it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from gadray.errors import InputError, RunError, suggest
from gadray.job.locations import absolute
from gadray.job.schema import BROADBAND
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
    import mne
    import xarray as xr

    from gadray.store.study import Study
    from gadray.store.views.datasets import Dataset, FeatureName, Splits

_BY_COHORT = ("results", "scores", "predictions", "comparisons")
_PREPARED = ("recordings", "packs", "overlaps", "spectra", "external_recordings", "external_packs")


def open_store(path: str | os.PathLike[str]) -> "Store":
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


class Store:
    """The features, predictions and results of every run in one store.

    Tables are pandas DataFrames, and empty where a run has no such thing. In their descriptions, *fold* stands for
    the columns model, window, split, repeat and fold.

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
        from gadray.store.views.notebook import summary_html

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

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        RunInfo
            The record of the run.

        Examples
        --------
        >>> store.info().job.windows.seconds
        """
        return read_info(self._files, resolve_run(self._files, run))

    def recordings(self, run: str | None = None) -> pd.DataFrame:
        """Return each recording's status and signal quality.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            A row per recording: its subject, target, status (ok, skipped or duplicate) and the reason, the windows
            kept and dropped, what cleaning did, and how it was acquired.

        Examples
        --------
        >>> store.recordings().query("status != 'ok'")[["recording", "reason"]]
        """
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
        """Load one feature of every usable window into memory.

        Parameters
        ----------
        name : str
            The feature, such as ``"pli"``.
        window : float, optional
            The window length in seconds. Needed if the run has several.
        band : str, optional
            One band. Default: all the job's bands.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.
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

    def epochs(self, window: float | None = None, *, band: str | None = None, run: str | None = None) -> "xr.DataArray":
        """Return the band-passed signal of every usable window, read lazily through dask.

        Parameters
        ----------
        window : float, optional
            The window length in seconds. Needed if the run has several.
        band : str, optional
            One band, which may be ``"broadband"``. Default: all the job's bands.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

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

    def raw(self, recording: str, *, run: str | None = None) -> "mne.io.RawArray":
        """Return one recording's clean signal as an MNE object.

        Parameters
        ----------
        recording : str
            Its name in `recordings`, or the id of a subject who has only one.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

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
    ) -> "mne.EpochsArray":
        """Load the usable windows into memory as an MNE object. The job need not have stored its epochs.

        Parameters
        ----------
        window : float, optional
            The window length in seconds. Needed if the run has several.
        band : str
            One of the job's bands, or the whole clean signal.
        recordings : str or list of str, optional
            Only these recordings. Default: all.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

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
        features: "FeatureName | Sequence[FeatureName] | None" = None,
        window: float | None = None,
        *,
        per: str = "window",
        run: str | None = None,
    ) -> "Dataset":
        """Return features, labels and subjects as the arrays that scikit-learn takes.

        Parameters
        ----------
        features : str, dict or list, optional
            Features as a job file names them. Default: the job's.
        window : float, optional
            The window length in seconds. Needed if the run has several.
        per : {"window", "recording"}
            Whether a row is a window, or the mean of a recording's windows.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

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

    def splits(self, window: float | None = None, *, per: str = "window", run: str | None = None) -> "Splits":
        """Return the outer folds of the run's subject split, so that another model can be tested on the same.

        Parameters
        ----------
        window : float, optional
            The dataset's window length. Needed if the run has several, unless you pass ``groups``.
        per : {"window", "recording"}
            Whether a row is a window, or the mean of a recording's windows.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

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

    def results(self, run: str | None = None) -> pd.DataFrame:
        """Return every metric of every model, with its 95% bootstrap interval over subjects.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: run, model, window, split, cohort (empty but for the split external), level, metric, mean and std
            over repeats, fold_std, ci_low, ci_high, quick, simulated, caveat.

        Examples
        --------
        >>> store.results().query("model == 'auto' and level == 'subject'")
        """
        return self._table("results", run)

    def scores(self, run: str | None = None) -> pd.DataFrame:
        """Return each metric in each outer fold that is large enough to define it.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: *fold*, level, metric, value.

        Examples
        --------
        >>> store.scores().groupby(["model", "split", "level", "metric"])["value"].std()
        """
        return self._table("scores", run)

    def predictions(self, run: str | None = None) -> pd.DataFrame:
        """Return the out-of-fold prediction for each window.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: *fold*, subject, recording, start, true, predicted, and ``proba_<class>`` for each class.

        Examples
        --------
        >>> store.predictions().query("model == 'auto' and split == 'subject'")
        """
        return self._table("predictions", run)

    def inner_predictions(self, run: str | None = None) -> pd.DataFrame:
        """Return the best trial's inner cross-validation predictions for the training subjects of each outer fold.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: *fold*, subject, true, predicted, and ``proba_<class>`` for each class.

        Examples
        --------
        >>> store.inner_predictions().query("repeat == 0 and fold == 0")
        """
        return self._table("inner_predictions", run)

    def trials(self, run: str | None = None) -> pd.DataFrame:
        """Return every trial of every hyperparameter search.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: *fold*, trial, params (JSON), score, status, note, error, seconds, node.

        Examples
        --------
        >>> store.trials().query("status == 'failed'")
        """
        return self._table("trials", run)

    def fits(self, run: str | None = None) -> pd.DataFrame:
        """Return each outer fold's best hyperparameters, and the model that `auto` chose in it.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: *fold*, inner_score, params (JSON), rounds, n_train, n_test, node, seconds, chosen_model,
            chosen_window.

        Examples
        --------
        >>> store.fits().query("model == 'auto'")["chosen_model"].value_counts()
        """
        return self._table("fits", run)

    def checks(self, run: str | None = None) -> pd.DataFrame:
        """Return the run's conclusion and warnings as sentences.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: check, severity (answer, warning or info), message.

        Examples
        --------
        >>> print(*store.checks()["message"], sep="\\n")
        """
        return self._table("checks", run)

    def comparisons(self, run: str | None = None) -> pd.DataFrame:
        """Return the tests of each model against the baseline, and of the models against each other.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: split, level, metric, model, window, other, other_window, difference, ci_low, ci_high, p, p_holm
            (Holm's correction), better.

        Examples
        --------
        >>> store.comparisons().query("other == 'baseline'")
        """
        return self._table("comparisons", run)

    def permutations(self, run: str | None = None) -> pd.DataFrame:
        """Return the label permutation test of each model.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, window, split, metric, observed, null_mean, permutations, p.

        Examples
        --------
        >>> store.permutations()
        """
        return self._table("permutations", run)

    def confounds(self, run: str | None = None) -> pd.DataFrame:
        """Return how well the covariates, and the facts of acquisition, predict the target without any EEG.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: source, predictors, metric, mean, ci_low, ci_high, p, better, alone.

        Examples
        --------
        >>> store.confounds()
        """
        return self._table("confounds", run)

    def overlaps(self, run: str | None = None) -> pd.DataFrame:
        """Return the pairs of recordings that share a stretch of signal.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: first, second, seconds, offset_s, first_subject, second_subject.

        Examples
        --------
        >>> store.overlaps()
        """
        return self._table("overlaps", run)

    def importance(self, by: str | None = None, *, top: int = 20, run: str | None = None) -> pd.DataFrame:
        """Return the feature importance of each model that has one, averaged over outer folds.

        Parameters
        ----------
        by : {"band", "region", "edges"}, optional
            Sum the weights by band or by region, or count the strongest channel pairs that touch each region.
        top : int
            How many of the strongest pairs ``by="edges"`` counts.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, window, split, method, feature, band, item, weight. With `by`, the sums or counts beside
            their chance levels.

        Examples
        --------
        >>> store.importance(by="band")
        """
        from gadray.stats.importance import summarise

        table = self._table("importance", run)
        return table if by is None or table.empty else summarise(table, by, top=top)

    def group_differences(self, run: str | None = None) -> pd.DataFrame:
        """Return each feature's test against the target, on subject means.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: window, feature, band, item, statistic, effect, p, q (Benjamini and Hochberg's false discovery
            rate).

        Examples
        --------
        >>> store.group_differences().nsmallest(10, "q")
        """
        return self._table("group_differences", run)

    def selection_curve(self, run: str | None = None) -> pd.DataFrame:
        """Return the inner score of joint feature selection at each subset size.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: *fold*, size, score, chosen.

        Examples
        --------
        >>> store.selection_curve()
        """
        return self._table("selection_curve", run)

    def added_value(self, run: str | None = None) -> pd.DataFrame:
        """Return what the EEG adds to `evaluation.covariates`, with the conditional test of Spisak (2022).

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, window, covariates, metric, covariates_alone, combined, difference (positive if the EEG
            helps), ci_low, ci_high, p, p_holm, better.

        Examples
        --------
        >>> store.added_value().query("model == 'auto'")
        """
        return self._table("added_value", run)

    def confound_tests(self, run: str | None = None) -> pd.DataFrame:
        """Return how well each single covariate, and each fact of acquisition, predicts the target.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: source, predictor, metric, mean, ci_low, ci_high, p, p_holm, associated.

        Examples
        --------
        >>> store.confound_tests()
        """
        return self._table("confound_tests", run)

    def class_metrics(self, run: str | None = None) -> pd.DataFrame:
        """Return `auto`'s sensitivity, specificity and predictive values for each class.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, split, cohort, class, metric (sensitivity, specificity, ppv, npv), mean, ci_low, ci_high.

        Examples
        --------
        >>> store.class_metrics()
        """
        return self._table("class_metrics", run)

    def calibration(self, run: str | None = None) -> pd.DataFrame:
        """Return the calibration slope and intercept of `auto`'s predictions and, for classes, their Brier score.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, split, cohort, class, metric (slope, intercept, brier), mean, ci_low, ci_high.

        Examples
        --------
        >>> store.calibration()
        """
        return self._table("calibration", run)

    def calibration_curve(self, run: str | None = None) -> pd.DataFrame:
        """Return the points of `auto`'s calibration plot.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, split, cohort, class, predicted, observed, n, ci_low, ci_high.

        Examples
        --------
        >>> store.calibration_curve()
        """
        return self._table("calibration_curve", run)

    def decision_curve(self, run: str | None = None) -> pd.DataFrame:
        """Return `auto`'s net benefit at each threshold probability.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, split, cohort, class, threshold, net_benefit, treat_all.

        Examples
        --------
        >>> store.decision_curve()
        """
        return self._table("decision_curve", run)

    def subgroups(self, run: str | None = None) -> pd.DataFrame:
        """Return `auto`'s metrics within each level of each covariate.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, split, cohort, covariate, level, n, metric, mean, ci_low, ci_high, baseline.

        Examples
        --------
        >>> store.subgroups()
        """
        return self._table("subgroups", run)

    def characteristics(self, run: str | None = None) -> pd.DataFrame:
        """Return the participants' characteristics by group, as in a paper's first table.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: cohort, variable, level, group, n, missing, mean, sd, median, q1, q3, count, p.

        Examples
        --------
        >>> store.characteristics()
        """
        return self._table("characteristics", run)

    def learning_curve(self, run: str | None = None) -> pd.DataFrame:
        """Return the headline metric against the number of training subjects, for `evaluation.learning_curve`.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: model, window, share, n_train, metric, mean, ci_low, ci_high.

        Examples
        --------
        >>> store.learning_curve()
        """
        return self._table("learning_curve", run)

    def group_means(self, run: str | None = None) -> pd.DataFrame:
        """Return each feature's mean in each class, and its relative change from the first class.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: window, feature, band, item, group, n, mean, sd, relative_change.

        Examples
        --------
        >>> store.group_means()
        """
        return self._table("group_means", run)

    def spectra(self, run: str | None = None) -> pd.DataFrame:
        """Return the power spectrum of each recording's clean signal.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: recording, frequency (Hz), power (uV^2/Hz).

        Examples
        --------
        >>> store.spectra()
        """
        return self._table("spectra", run)

    def external_recordings(self, run: str | None = None) -> pd.DataFrame:
        """Return the recordings of the cohorts in `evaluation.external`.

        Parameters
        ----------
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            The columns of `recordings`, and cohort, out_of_distribution (1, 0 or NaN) and its reason in unfamiliar.

        Examples
        --------
        >>> store.external_recordings()
        """
        return self._table("external_recordings", run)

    def selected(self, by: str | None = None, *, run: str | None = None) -> pd.DataFrame:
        """Return the features that selection kept in each outer fold.

        Parameters
        ----------
        by : {"feature", "band", "region"}, optional
            Count the selected features by family, band or region.
        run : str, optional
            A run's id, or a job's name for its latest run. Default: the run submitted last.

        Returns
        -------
        pandas.DataFrame
            Columns: *fold*, feature, band, item. With `by`: model, window, split, name, count (the mean per fold),
            available.

        Examples
        --------
        >>> store.selected(by="band")
        """
        if by is None:
            return self._table("selected", run)
        if by not in (choices := ("feature", "band", "region")):
            raise InputError(f"Selected features cannot be counted by '{by}'. {suggest(by, choices)}")
        counts = self._table("selected_counts", run)
        return counts if counts.empty else counts[counts["by"] == by].drop(columns="by").reset_index(drop=True)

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
        """Return a table of the run by name, or an empty one if the run has none."""
        tables = self._snapshot(run, complete=name not in _PREPARED).tables
        if name not in tables:
            return pd.DataFrame()
        table = read_table(self._files, tables[name])
        # Runs from before external cohorts have only the main one.
        return table.assign(cohort="") if name in _BY_COHORT and "cohort" not in table else table


def open_study(store: Store, run: str | None) -> "Study":
    from gadray.store.study import Study

    info = store.info(run)
    study = Study(store._files, info, store.recordings(info.id), store._table("packs", info.id))
    if study.recordings.empty:
        raise InputError(f"{store.path}: the run {info.id} has no usable recording. See store.recordings().")
    return study
