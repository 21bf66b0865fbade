"""Facts about a run's cohort that the text, the tables and the figures share."""

from collections import Counter

import numpy as np
import pandas as pd

from gadray.report.run_tables import RunTables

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


def exclusions(run: RunTables, recordings: pd.DataFrame) -> dict[str, int]:
    """Return how many recordings were excluded for each kind of reason, the commonest first."""

    def kind(row: pd.Series) -> str:
        if row["status"] == "duplicate" or row["reason"].startswith("it is a copy of"):
            return "as duplicates"
        if row["reason"].startswith("no usable window"):
            return "with no usable window"
        if not row["file"] and not row["key"]:
            return "with no file"
        if not row["key"]:
            return "with no matching row or value in the table"
        return "unreadable, or with missing or bad channels"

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
    if not (target > median).any():
        return pd.Series(
            np.where(target < median, f"{run.target} < {median:g}", f"{run.target} = {median:g}"), target.index
        )
    return pd.Series(
        np.where(target > median, f"{run.target} > {median:g}", f"{run.target} ≤ {median:g}"), target.index
    )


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
