"""Group differences and group means of a run's features, from means that are summed one recording at a time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.features.registry import make_feature
from gadray.job.schema import FeatureEntry
from gadray.models.inputs import ModelInput, feature_table
from gadray.pipeline.results.clinical import groups_of_units
from gadray.report.sentences.cohort import unequal_lengths
from gadray.stats.confounds import unit_names
from gadray.stats.group_differences import group_differences, window_limit
from gadray.stats.metrics import Floats
from gadray.store.study import Study

_FEATURE = ["feature", "band", "item"]


def group_tables(study: Study) -> dict[str, pd.DataFrame]:
    """Return the tables group_differences and group_means, and further rows for the checks."""
    job = study.job
    features: dict[str, FeatureEntry] = {}
    for entry in job.features:
        features.setdefault(entry.feature, entry)
    if not features:
        return {"checks": pd.DataFrame()}
    inputs = feature_table(job, features.values())
    names = pd.DataFrame(inputs.columns(study.info.channels), columns=_FEATURE)
    differences, means, limits = [], [], {}
    for window in job.windows.seconds:
        windows = np.bincount(study.unit_of[study.arrays.windows_of_recordings(window)], minlength=len(study.labels))
        units = np.flatnonzero(windows)
        limit = window_limit(windows[units], study.labels[units], job.classifies)
        if limit:
            limits[window] = limit
        x = _unit_means(study, inputs, window, limit)[units]
        tests = group_differences(x, study.labels[units], study.info.classes, study.subject_of_unit[units])
        differences.append(pd.concat([names, tests], axis=1).assign(window=window)[["window", *names, *tests]])
        means += [
            table.assign(window=window)[["window", *table]] for table in _group_means(study, inputs, names, x, units)
        ]
    whole_recording = [name for name, entry in features.items() if make_feature(entry).per_recording]
    text = dict.fromkeys([*_FEATURE, "group"], "category")
    return {
        "group_differences": pd.concat(differences, ignore_index=True),
        "group_means": pd.concat(means, ignore_index=True).astype(text) if means else pd.DataFrame(),
        "checks": pd.DataFrame(unequal_lengths(limits, whole_recording), columns=["check", "severity", "message"]),
    }


def _unit_means(study: Study, inputs: ModelInput, window: float, limit: int | None) -> Floats:
    """Return each unit's mean of each column, over all its windows or its first `limit`."""
    sums = np.zeros((len(study.labels), len(inputs.columns(study.info.channels))))
    counts = np.zeros(len(study.labels), dtype=np.int64)
    if limit is None:
        for recording, mean, windows in study.arrays.recording_means(inputs, window):
            sums[study.unit_of[recording]] += mean * windows
            counts[study.unit_of[recording]] += windows
    else:
        for recording, table in study.arrays.tables(inputs, window):
            unit = study.unit_of[recording]
            first = table[: limit - counts[unit]]
            sums[unit] += first.sum(axis=0, dtype=np.float64)
            counts[unit] += len(first)
    return sums / np.maximum(counts, 1)[:, None]


def _group_means(
    study: Study, inputs: ModelInput, names: pd.DataFrame, x: Floats, units: NDArray[np.intp]
) -> Iterator[pd.DataFrame]:
    """Yield each group's mean and SD in the features' own units, and the change relative to the first group."""
    by_name, groups = groups_of_units(study.job, study.info.classes, study.recordings)
    group = by_name[unit_names(study.job, study.recordings).unique()].to_numpy()[units]
    natural, has_ratio = np.empty_like(x), np.zeros(len(names), dtype=bool)
    for entry in inputs.features:
        feature, columns = make_feature(entry), (names["feature"] == entry.feature).to_numpy()
        natural[:, columns] = feature.from_table(x[:, columns])
        has_ratio[columns] = feature.ratio_scale
    reference = None
    for name in groups:
        if len(values := natural[group == name]):
            mean = values.mean(axis=0)
            if reference is None:
                reference = np.where(has_ratio & (values.min(axis=0) >= 0) & (mean > 0), mean, np.nan)
            sd = values.std(axis=0, ddof=1) if len(values) > 1 else np.nan
            yield names.assign(group=name, n=len(values), mean=mean, sd=sd, relative_change=mean / reference - 1)
