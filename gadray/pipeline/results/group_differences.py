"""Group differences and group means, from each recording's mean of each feature."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.features.protocol import Feature
from gadray.features.registry import make_feature
from gadray.job.schema import FeatureEntry, Job
from gadray.keys import derive_seed
from gadray.models.inputs import ModelInput, feature_table
from gadray.pipeline.results.clinical import groups_of_units
from gadray.printing import listed
from gadray.report.sentences import unequal_lengths
from gadray.results import TABLES
from gadray.stats.covariates.confounds import families, unit_columns, unit_names
from gadray.stats.differences.feature_tests import (
    Units,
    group_differences,
    nuisance_columns,
    pairwise_contrasts,
    window_limit,
)
from gadray.stats.differences.neighbours import Neighbours
from gadray.stats.metrics import Floats
from gadray.stats.predictions import as_labels

if TYPE_CHECKING:
    from gadray.store.study import Study

_FEATURE = ["feature", "band", "item"]
_STRONGEST = 3
Counts = NDArray[np.int64]


@dataclass(frozen=True)
class FeatureMeans:
    """The features of the usable recordings at one window length, on the scale that models take them."""

    window: float
    columns: Sequence[tuple[str, str, str]]
    """Each column's feature, band and item."""
    windows: Counts
    """Each recording's number of windows."""
    mean_of_first: Callable[[Counts], Floats]
    """Given a count for each recording, returns (recording, column): the mean of that many of its first windows."""
    features: Mapping[str, Feature] = field(default_factory=dict)
    """Those that are gadray's own, by name."""


def distinct_features(job: Job) -> ModelInput:
    """Return the features whose groups are compared: the job's first entry of each."""
    entries: dict[str, FeatureEntry] = {}
    for entry in job.features:
        entries.setdefault(entry.feature, entry)
    return feature_table(job, entries.values())


def group_tables(study: Study) -> dict[str, pd.DataFrame]:
    """Return `group_statistics` of a stored run."""
    if not study.job.features:
        return {"checks": pd.DataFrame()}
    inputs = distinct_features(study.job)
    features, columns = {e.feature: make_feature(e) for e in inputs.features}, inputs.columns(study.info.channels)

    def mean_of_first(window: float, windows: Counts, counts: Counts) -> Floats:
        means = np.zeros((len(counts), len(columns)))
        if np.array_equal(counts, windows):
            for recording, mean, _ in study.arrays.recording_means(inputs, window):
                means[recording] = mean
        else:
            for recording, table in study.arrays.tables(inputs, window):
                means[recording] = table[: counts[recording]].sum(axis=0, dtype=np.float64) / max(counts[recording], 1)
        return means

    means = []
    for window in study.job.windows.seconds:
        windows = np.bincount(study.arrays.windows_of_recordings(window), minlength=len(study.recordings))
        means.append(FeatureMeans(window, columns, windows, partial(mean_of_first, window, windows), features))
    return group_statistics(study.job, study.info.classes, study.recordings, means)


def group_statistics(
    job: Job, classes: Sequence[str], used: pd.DataFrame, feature_means: Iterable[FeatureMeans]
) -> dict[str, pd.DataFrame]:
    """Return the tables whose names start with group_, and further rows for the checks.

    `used` holds the usable rows of the recordings table.
    """
    unit_of, unit_name = pd.factorize(unit_names(job, used))
    first = used.iloc[np.unique(unit_of, return_index=True)[1]]
    by_name, groups = groups_of_units(job, classes, used)
    everyone = _units(job, classes, used, first)
    people = first[["subject", "recording"] if job.per_recording else ["subject"]].reset_index(drop=True)
    people = people.assign(group=by_name[unit_name].to_numpy(), target=first["target"].to_numpy())
    parts: dict[str, list[pd.DataFrame]] = {f"group_{n}": [] for n in ("differences", "contrasts", "means", "values")}
    limits: dict[float, int] = {}
    whole_recording, untestable = [], False
    for given in feature_means:
        x, present, limit = _unit_means(given, unit_of, everyone)
        limits |= {given.window: limit} if limit else {}
        whole_recording = [name for name, feature in given.features.items() if feature.per_recording]
        columns = pd.DataFrame(given.columns, columns=_FEATURE).assign(window=given.window)[["window", *_FEATURE]]
        for name, names in columns.groupby("feature", sort=False):
            family, feature = x[:, names.index], given.features.get(str(name))
            tests = _tests(job, classes, groups, names.reset_index(drop=True), family, everyone.take(present))
            untestable |= bool(np.ptp(family, axis=0).any()) and tests["group_differences"]["p"].isna().all()
            natural = feature.from_table(family) if feature else family
            has_ratio = bool(feature and feature.ratio_scale)
            parts["group_means"] += _group_means(names, natural, has_ratio, people["group"][present].to_numpy(), groups)
            parts["group_values"] += _strongest(tests["group_differences"], natural, people[present])
            for table, rows in tests.items():
                parts[table].append(rows)
    tables = {
        name: TABLES[name].from_rows(pd.concat(rows, ignore_index=True) if rows else []) for name, rows in parts.items()
    }
    tables["group_means"] = tables["group_means"].astype(dict.fromkeys([*_FEATURE, "group"], "category"))
    checks = [*unequal_lengths(limits, whole_recording), *([_untestable(job)] if untestable else [])]
    return tables | {"checks": pd.DataFrame(checks, columns=TABLES["checks"].columns)}


def _units(job: Job, classes: Sequence[str], used: pd.DataFrame, first: pd.DataFrame) -> Units:
    """Return what the tests need of each unit. `first` holds each one's first recording."""
    covariates = unit_columns(job, used, nuisance_columns(job)).loc[unit_names(job, first)].reset_index(drop=True)
    for site in {job.evaluation.harmonize, job.evaluation.group_by} & set(covariates):
        covariates[site] = covariates[site].map(str)  # Sites may be numbered.
    subject = np.unique(first["subject"].to_numpy(str), return_inverse=True)[1]
    family = families(job, used)[subject]
    return Units(as_labels(first["target"], classes), job.classifies, subject, family, covariates)


def _unit_means(given: FeatureMeans, unit_of: Counts, units: Units) -> tuple[Floats, NDArray[np.bool_], int | None]:
    """Return the means of the units that have windows, which these are, and the limit on each one's windows."""
    windows = np.bincount(unit_of, given.windows).astype(np.int64)
    present, counts = windows > 0, given.windows
    if limit := window_limit(windows[present], units.labels[present], units.classifies):
        earlier = pd.Series(counts).groupby(unit_of).cumsum().to_numpy() - counts
        counts = np.clip(limit - earlier, 0, counts)
    sums = np.zeros((len(windows), len(given.columns)))
    np.add.at(sums, unit_of, given.mean_of_first(counts) * counts[:, None])
    return sums[present] / np.bincount(unit_of, counts)[present, None], present, limit


def _tests(
    job: Job, classes: Sequence[str], groups: list[str], names: pd.DataFrame, x: Floats, units: Units
) -> dict[str, pd.DataFrame]:
    """Return one feature's rows of group_differences and, for three classes or more, of group_contrasts."""
    correction, seed = job.differences.correction, derive_seed(job.seed, "differences")
    bands = names["band"].tolist()
    columns = list(zip(bands, names["item"], strict=True))
    neighbours = Neighbours.of(columns, job.bands) if correction == "cluster" else None
    tables = {"group_differences": names.join(group_differences(x, units, correction, neighbours, seed, bands))}
    if len(classes) > 2 and len(np.unique(units.labels)) > 1:
        pairs = pairwise_contrasts(
            x, units, [classes.index(name) for name in groups], correction, neighbours, seed, bands
        )
        named = {column: np.array(classes)[pairs[column]] for column in ("group", "reference")}
        tables["group_contrasts"] = names.join(pairs.assign(**named))
    return tables


def _untestable(job: Job) -> tuple[str, str, str]:
    cause = "there are too few independent subjects"
    if terms := nuisance_columns(job):
        cause += f", or the target cannot be told apart from {listed(terms)}"
    return "differences", "warning", f"No group difference could be tested: {cause}."


def _strongest(tests: pd.DataFrame, values: Floats, people: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield everybody's values in the columns with the largest statistic, one for each band."""
    by_strength = tests.loc[tests["statistic"].abs().dropna().sort_values(ascending=False, kind="stable").index]
    for column, row in by_strength.drop_duplicates("band").head(_STRONGEST).iterrows():
        yield people.assign(**row[["window", *_FEATURE]], value=values[:, column])


def _group_means(
    names: pd.DataFrame, x: Floats, has_ratio: bool, group: NDArray[np.str_], groups: list[str]
) -> Iterator[pd.DataFrame]:
    """Yield each group's mean and SD, and the change relative to the first group."""
    reference = None
    for name in groups:
        if len(values := x[group == name]):
            mean = values.mean(axis=0)
            if reference is None:
                reference = np.where(has_ratio & (values.min(axis=0) >= 0) & (mean > 0), mean, np.nan)
            sd = values.std(axis=0, ddof=1) if len(values) > 1 else np.nan
            yield names.assign(group=name, n=len(values), mean=mean, sd=sd, relative_change=mean / reference - 1)
