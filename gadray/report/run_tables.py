"""One run's result tables, read once, and the facts about its cohort that all parts of its report share."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gadray.cohort.levels import LACKS_A_LEVEL
from gadray.job.schema import AUTO, BASELINE, EXTERNAL, Job
from gadray.printing import decimals
from gadray.stats.metrics import LEVEL_NAMES, headline_level, headline_metric

if TYPE_CHECKING:  # The sentences use this module, and must not load Zarr.
    from gadray.store.reader import Store
    from gadray.store.runs import RunInfo


@dataclass(frozen=True)
class RunTables:
    """A run's tables, and views of them for its headline split, level and metric."""

    store: Store
    info: RunInfo
    _read: dict[str, pd.DataFrame] = field(default_factory=dict)

    def table(self, name: str) -> pd.DataFrame:
        """Return a stored table, which is empty if the run has none of that name."""
        if name not in self._read:
            self._read[name] = self.store._table(name, self.info.id)
        return self._read[name]

    @property
    def job(self) -> Job:
        return self.info.job

    @property
    def split(self) -> str:
        return self.job.evaluation.headline_split

    @property
    def level(self) -> str:
        return headline_level(self.job, self.split)

    @property
    def unit(self) -> str:
        """What the headline scores: subject, recording or window."""
        return LEVEL_NAMES[self.level]

    @property
    def metric(self) -> str:
        return headline_metric(self.job)

    @property
    def target(self) -> str:
        return self.job.outcome

    @property
    def caveats(self) -> str:
        """The caveats that a figure or table must carry when it is copied out of the report."""
        holds = {
            "simulated data": self.info.simulated,
            "quick run": self.info.quick,
            "shuffled labels": self.job.evaluation.shuffle_labels,
            "split by segment: says nothing about new people": self.split == "segment" and self.job.target,
        }
        return ", ".join(text for text, true in holds.items() if true)

    @property
    def is_first_release(self) -> bool:
        """Whether the first release computed the run. It weighed windows, not subjects, and pooled AUC over folds."""
        return "fold_std" not in self.table("results")

    @property
    def has_old_statistics(self) -> bool:
        """Whether release 1.1 or an earlier one computed the run, with bootstrap intervals and a linear adjustment."""
        return "interval" not in self.table("results")

    @property
    def prevalence(self) -> str:
        """The prevalence for which predictive values hold, in words."""
        share = self.job.evaluation.prevalence
        return f"a prevalence of {100 * share:g}%" if share else "the cohort's own prevalence"

    @cached_property
    def used(self) -> pd.DataFrame:
        """The rows of `Store.recordings` that the run used."""
        recordings = self.table("recordings")
        return recordings[recordings["status"] == "ok"]

    @cached_property
    def external(self) -> dict[str, pd.DataFrame]:
        """Each external cohort's recordings, used or not."""
        recordings = self.table("external_recordings")
        return {str(name): rows for name, rows in groups(recordings, "cohort")} if len(recordings) else {}

    @cached_property
    def results(self) -> pd.DataFrame:
        """The rows of `Store.results` for the headline metric."""
        return where(self.table("results"), metric=self.metric)

    @cached_property
    def digits(self) -> int:
        """The decimals with which all tables print the headline metric."""
        return decimals(self.results["mean"])

    def digits_of(self, metric: str) -> int:
        return self.digits if metric in ("mae", "rmse") else 3 if metric == "brier" else 2

    @cached_property
    def fits(self) -> pd.DataFrame:
        """The rows of `Store.fits` for the headline split."""
        return where(self.table("fits"), split=self.split)

    @cached_property
    def models(self) -> list[str]:
        """The names of the job's models, without `auto` and the baseline."""
        return [entry.label for entry in self.job.models if entry.label != BASELINE]

    @property
    def candidates(self) -> int:
        """The number of pairs of a model and a window length from which `auto` chooses."""
        return sum(len(self.job.windows_of(entry)) for entry in self.job.models if entry.label != BASELINE)

    @cached_property
    def window(self) -> float:
        """The window length in seconds that `auto` chose most often. Figures of features use it."""
        chosen = self.fits["chosen_window"].dropna() if len(self.fits) else self.fits
        return float(chosen.mode().iloc[0]) if len(chosen) else self.job.windows.seconds[0]

    @cached_property
    def checks(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows of `Store.checks` in two parts: the answer with what goes right under it, and the rest."""
        checks = self.table("checks").reindex(columns=["check", "severity", "message"])
        under_it = ["paired_accuracy", "added_value", "controls", "higher_frequencies", "external"]
        leading = (checks["severity"] == "answer") | checks["check"].isin(under_it)
        return checks[leading], checks[~leading]

    @cached_property
    def tested_importance(self) -> pd.DataFrame:
        """The rows of `importance` that had a permutation test which could have fired."""
        weights, permuted = self.table("importance"), self.table("permutations")
        could_fire = "p" in weights and (permuted.get("smallest_p", pd.Series()) <= 0.05).any()
        return weights.dropna(subset="p") if could_fire else weights.iloc[:0]

    def of_auto(self, name: str) -> pd.DataFrame:
        """Return a table's rows for `auto` in the headline split."""
        return where(self.table(name), model=AUTO, split=self.split)

    def of_each_cohort(self, name: str) -> pd.DataFrame:
        """Return a table's rows for `auto`, in the headline split and on each external cohort."""
        rows = where(self.table(name), model=AUTO)
        return rows[rows["split"].isin([self.split, EXTERNAL])] if len(rows) else rows

    def at_window(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return each model's rows for the headline split, at its window length nearest to `self.window`."""
        if table.empty:
            return table
        table = table[table["split"] == self.split]
        distance = (table["window"] - self.window).abs() + 1e-9 * table["window"]  # The shorter wins a tie.
        return table[distance == distance.groupby(table["model"], observed=True).transform("min")]


def where(table: pd.DataFrame, **values: object) -> pd.DataFrame:
    """Return the rows whose columns hold these values. An empty table need not have the columns."""
    for column, value in values.items():
        if len(table):
            table = table[table[column] == value]
    return table


def groups(table: pd.DataFrame, *columns: str) -> list[tuple[Any, pd.DataFrame]]:
    """Return (key, rows) for each value of the columns, in the table's order. A missing value is a key too."""
    if table.empty:
        return []
    by = columns[0] if len(columns) == 1 else list(columns)
    return list(table.groupby(by, sort=False, observed=True, dropna=False))


OUTLIER_Z = 3.0
_MIN_GROUP = 5
"""A smaller group has no reliable median of its own, so its recordings are compared with the whole cohort's."""
_MAD_TO_SD = 1.4826
_MIN_SPREAD_DB = 1.5
"""Real people differ by more. Without this floor, a very uniform cohort would make outliers of ordinary recordings."""


def class_counts(run: RunTables, used: pd.DataFrame) -> dict[str, int]:
    """Return each class's number of subjects, or of recordings under `target.per: recording`."""
    units = used if run.job.per_recording else used.drop_duplicates("subject")
    return {name: int((units["target"] == name).sum()) for name in run.info.classes}


def exclusions(recordings: pd.DataFrame) -> dict[str, int]:
    """Return how many recordings were excluded for each kind of reason, the commonest first."""

    def kind(row: pd.Series) -> str:
        if row["status"] == "duplicate" or row["reason"].startswith("it is a copy of"):
            return "as duplicates"
        if row["reason"].startswith(LACKS_A_LEVEL):
            return "of subjects who lack a level"
        if row["reason"].startswith("no usable window"):
            return "with no usable window"
        if not row["file"] and not row["key"]:
            return "with no file"
        if not row["key"]:
            return "with no matching row or value in the table"
        return "as unreadable or for missing or bad channels"

    return dict(Counter(kind(row) for _, row in recordings[recordings["status"] != "ok"].iterrows()).most_common())


def spectra(run: RunTables) -> pd.DataFrame:
    """Return the used recordings' power in dB, as (recording, frequency). Empty if the run kept no spectra."""
    rows = run.table("spectra")
    if rows.empty:
        return rows
    rows = rows[rows["recording"].isin(run.used["recording"])].astype({"recording": str})
    power = rows.pivot(index="recording", columns="frequency", values="power").dropna()
    return 10 * np.log10(power.clip(lower=1e-30))


def spectrum_groups(run: RunTables) -> pd.Series:
    """Return each used recording's class, or for a continuous target its side of the median."""
    target = run.used.set_index("recording")["target"]
    if run.info.classes:
        return target.astype(str)
    if run.job.target is None:
        return pd.Series("all", index=target.index)
    median = target.median()
    above = target > median
    sides = np.where(above, ">", "≤") if above.any() else np.where(target < median, "<", "=")
    return pd.Series([f"{run.target} {side} {median:g}" for side in sides], target.index)


def outlying_spectra(run: RunTables) -> pd.Series:
    """Return the outlying recordings' distances from their group's median spectrum, the largest first.

    The distance is the root mean square over frequencies of a robust z-score (median and MAD) of log power.
    """
    power = spectra(run)
    if len(power) < _MIN_GROUP:
        return pd.Series(dtype=float)
    by_group = power.groupby(spectrum_groups(run).loc[power.index])
    deviation = (power - by_group.transform("median")).where(
        by_group.transform("count") >= _MIN_GROUP, power - power.median()
    )
    z = deviation / (_MAD_TO_SD * deviation.abs().median()).clip(lower=_MIN_SPREAD_DB)
    distance = np.sqrt((z**2).mean(axis=1))
    return distance[distance > OUTLIER_Z].sort_values(ascending=False)
