"""Group differences and group means, from each recording's mean of each feature."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.job.schema import Job
from gadray.keys import derive_seed
from gadray.pipeline.results.clinical import groups_of_units
from gadray.pipeline.results.norms import deviation_table, microstate_tables
from gadray.printing import listed
from gadray.report.norms import deviation_checks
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
from gadray.store.feature_means import Counts, FeatureMeans, feature_means

if TYPE_CHECKING:
    from gadray.store.study import Study

_FEATURE = ["feature", "band", "item"]
_STRONGEST = 3


def group_tables(study: Study) -> dict[str, pd.DataFrame]:
    """Return the tables that describe a stored run's features, apart from any model."""
    job = study.job
    means = [feature_means(study, window) for window in job.windows.seconds if job.features]
    return feature_tables(job, study.info.classes, study.recordings, means) | microstate_tables(study)


def feature_tables(
    job: Job, classes: Sequence[str], used: pd.DataFrame, means: Sequence[FeatureMeans]
) -> dict[str, pd.DataFrame]:
    """Return `group_statistics` if the job has a target, and the deviations from any norms at the shortest window."""
    if not means:
        return {"checks": pd.DataFrame()}
    tables = group_statistics(job, classes, used, means) if job.target else {"checks": pd.DataFrame()}
    deviations = deviation_table(job, classes, used, min(means, key=lambda each: each.window))
    checks = pd.DataFrame(deviation_checks(deviations), columns=TABLES["checks"].columns)
    return tables | {"deviations": deviations, "checks": pd.concat([tables["checks"], checks], ignore_index=True)}


def group_statistics(
    job: Job, classes: Sequence[str], used: pd.DataFrame, means: Iterable[FeatureMeans]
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
    for given in means:
        if job.within and not job.per_recording:
            x, present, limit = _over_levels(job, given, unit_of, used["level"].to_numpy(), everyone.labels)
        else:
            x, present, limit = _unit_means(given, unit_of, everyone.labels, job.classifies)
        limits |= {given.window: limit} if limit else {}
        whole_recording = [name for name, feature in given.features.items() if feature.per_recording]
        columns = pd.DataFrame(given.columns, columns=_FEATURE).assign(window=given.window)[["window", *_FEATURE]]
        for name, names in columns.groupby("feature", sort=False):
            # A change stays on the scale that models take, which for power is that of a ratio's logarithm.
            family, feature = x[:, names.index], None if job.uses("change") else given.features.get(str(name))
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


def _over_levels(
    job: Job, given: FeatureMeans, unit_of: Counts, level: NDArray[Any], labels: NDArray[Any]
) -> tuple[Floats, NDArray[np.bool_], int | None]:
    """Return as `_unit_means` does each person's change, or mean over the levels. Everybody has windows at each."""
    assert job.within
    count = len(job.within.used_levels)
    cell = unit_of * count + pd.Index(job.within.used_levels).get_indexer(level)
    x, _, limit = _unit_means(given, cell, np.repeat(labels, count), job.classifies)
    x = x.reshape(len(labels), count, -1)
    return x[:, -1] - x[:, 0] if job.uses("change") else x.mean(axis=1), np.ones(len(labels), dtype=bool), limit


def _unit_means(
    given: FeatureMeans, unit_of: Counts, labels: NDArray[Any], classifies: bool
) -> tuple[Floats, NDArray[np.bool_], int | None]:
    """Return the means of the units that have windows, which these are, and the limit on each one's windows."""
    windows = np.bincount(unit_of, given.windows).astype(np.int64)
    present, counts = windows > 0, given.windows
    if limit := window_limit(windows[present], labels[present], classifies):
        earlier = pd.Series(counts).groupby(unit_of).cumsum().to_numpy() - counts
        counts = np.clip(limit - earlier, 0, counts)
    sums = np.zeros((len(windows), len(given.columns)))
    np.add.at(sums, unit_of, given.means(given.maps(), counts if limit else None) * counts[:, None])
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
