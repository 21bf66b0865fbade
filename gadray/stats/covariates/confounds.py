"""Confound checks: how well covariates or acquisition facts predict the target without any EEG."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from gadray.job.schema import Job
from gadray.keys import derive_seed
from gadray.stats.baseline_test import ALPHA, against_baseline
from gadray.stats.comparisons import holm
from gadray.stats.covariates.model import Design, cross_validate, kernel_features, per_unit
from gadray.stats.intervals import estimate
from gadray.stats.metrics import Floats

ALL_FACTS = "(all)"
"""The `predictor` of the test of all of a source's facts together."""
_PERMUTATIONS = 1999
_STRONGEST_FEATURES = 24
_LEAST_OVERLAP = 0.1


def column_values(column: pd.Series) -> NDArray[Any]:
    """Return a column of the table `recordings` as numbers with NaN, or as text with "" where a value is missing."""
    column = column.infer_objects()
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(np.float64)
    return column.fillna("").to_numpy(dtype=str)


def checked_covariates(job: Job) -> list[str]:
    """Return the job's covariates, except the target itself."""
    return without_target(job, job.evaluation.covariates)


def without_target(job: Job, names: Sequence[str]) -> list[str]:
    target = job.target.column.casefold() if job.target else None
    return [name for name in names if name.casefold() != target]


def unit_names(job: Job, used: pd.DataFrame) -> pd.Series:
    """Return the name of each recording's unit. Statistics number the units in the sorted order of these names."""
    return used["recording" if job.per_recording else "subject"].astype(str)


def unit_columns(job: Job, used: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return these columns of the participants table, as far as the cohort has them, with a row per unit."""
    unit = unit_names(job, used)
    columns = {name: per_unit(used[f"column_{name}"], unit) for name in names if f"column_{name}" in used}
    return pd.DataFrame(columns, index=sorted(set(unit)))


def families(job: Job, used: pd.DataFrame) -> NDArray[np.intp]:
    """Return a number for each subject, in sorted order, that it shares with those whom `keep_together` joins it to."""
    subject, column = used["subject"].astype(str), f"column_{job.evaluation.keep_together}"
    if job.evaluation.keep_together is None or column not in used:
        return np.arange(subject.nunique())
    name = used[column].astype(object).groupby(subject.to_numpy()).first()
    number = pd.factorize(name.where(name != ""))[0]
    return pd.factorize(np.where(number < 0, len(number) + np.arange(len(number)), number))[0]


def subject_facts(job: Job, used: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the tables `covariates` and `acquisition`: a row per unit in sorted order, without constant columns."""
    windows = used["windows_kept"] + used["windows_dropped"]
    acquisition = {
        "channel set": used["channel_set"],
        "rate": used["rate_hz"].astype(float).round(3),
        **({"reference": used["reference"]} if "reference" in used else {}),
        "year": used["year"],
        "length": used["seconds"].astype(float).clip(upper=job.data.max_seconds or math.inf).round(),
        "share of windows dropped": used["windows_dropped"] / windows.where(windows > 0),
    }
    unit = unit_names(job, used)
    tables = {
        "covariates": unit_columns(job, used, checked_covariates(job)),
        "acquisition": pd.DataFrame({name: per_unit(column, unit) for name, column in acquisition.items()}),
    }
    return {source: table.loc[:, table.nunique(dropna=False) > 1] for source, table in tables.items()}


def confound_tests(facts: pd.DataFrame, design: Design, metric: str, seed: int) -> list[dict[str, Any]]:
    """Return one source's rows of the table confound_tests: all facts together, then each alone.

    Together they are tested as a model against the baseline, which finds interactions. Each alone is tested for
    association, which has far more power, so that listing more covariates hides none. Holm's correction runs over all.
    """
    constant = design.baseline()
    sampling = design.sampling()
    baseline = estimate(constant, [metric], sampling)[metric]
    permuted = permuted_targets(design, seed)
    rows: list[dict[str, Any]] = []
    for name, columns in [(ALL_FACTS, facts), *((name, facts[[name]]) for name in facts)]:
        features = kernel_features(columns)
        predictions = design.predictions(cross_validate(design, features))
        result = estimate(predictions, [metric], sampling)[metric]
        if columns is facts:
            # Not within sites: a fact that only tells sites apart is the commonest confound of all.
            p = against_baseline(predictions, result, baseline, by_site=False).p
        else:
            p = association_p(features, permuted)
        rows.append({"predictor": name, "metric": metric} | result.columns() | {"p": p})
    adjusted = holm([row["p"] for row in rows])
    return [row | {"p_holm": p, "associated": bool(p < ALPHA)} for row, p in zip(rows, adjusted, strict=True)]


def confound_summary(tests: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return one row of the confounds table. `alone` names the facts that are each associated with the target."""
    together, *each = tests
    return {name: together[name] for name in ("metric", "mean", "ci_low", "ci_high")} | {
        "predictors": ", ".join(test["predictor"] for test in each),
        "p": min(test["p_holm"] for test in tests),
        "better": any(test["associated"] for test in tests),
        "alone": ", ".join(test["predictor"] for test in each if test["associated"]),
    }


def permuted_targets(design: Design, seed: int) -> Floats:
    """Return the centred class indicators or ranks (draw, column, unit): as they are, and then as chance has them.

    Independent units are permuted. Families and subjects with several recordings differ in size, and cannot be
    exchanged, so each one's values change sign together at random: the wild cluster bootstrap.
    """
    targets = design.targets if design.classes else stats.rankdata(design.labels)[:, None]
    targets = (targets - targets.mean(axis=0)) / np.sqrt(np.maximum(targets.mean(axis=0), 1e-9))
    rng, family = np.random.default_rng(derive_seed(seed, "association")), design.families[design.subjects]
    if len(np.unique(family)) < len(family):
        drawn = rng.choice([-1.0, 1.0], (_PERMUTATIONS, family.max() + 1))[:, family, None] * targets
    else:
        drawn = targets[rng.permuted(np.tile(np.arange(len(family)), (_PERMUTATIONS, 1)), axis=1)]
    return np.ascontiguousarray(np.concatenate([targets[None], drawn]).transpose(0, 2, 1))


def association_p(features: Floats, permuted: Floats) -> float:
    """Return the permutation p-value of the Hilbert-Schmidt independence criterion between a fact and the target."""
    strongest = features[:, -_STRONGEST_FEATURES:]
    projected = permuted.reshape(-1, len(features)) @ (strongest - strongest.mean(axis=0))
    statistic = (projected**2).reshape(len(permuted), -1).sum(axis=1)
    return float(np.mean(statistic >= statistic[0] * (1 - 1e-9) - 1e-18))


def inseparable(facts: pd.DataFrame, design: Design, seed: int) -> list[tuple[str, int | None]]:
    """Return each fact that all but determines the target, with the class that it singles out, if only one.

    For classes, the fact's distributions in one class and in the rest overlap by at most 10%. Of a continuous target
    it explains at least 90% of the variance. The association must be significant too, since a column of codes
    separates any classes.
    """
    found = []
    for name, column in facts.items():
        if design.classes:
            present = np.unique(design.labels)
            apart = [int(label) for label in present if _overlap(column, design.labels == label) <= _LEAST_OVERLAP]
        else:
            apart = [0] if _unexplained(column, design.labels) <= _LEAST_OVERLAP else []
        if apart and association_p(kernel_features(facts[[name]]), permuted_targets(design, seed)) < ALPHA / 5:
            found.append((str(name), apart[0] if len(apart) == 1 and design.classes > 2 else None))
    return found


def _overlap(column: pd.Series, member: NDArray[np.bool_]) -> float:
    """Return twice the balanced error of the best rule for the class: by level for text, or by a threshold."""
    if member.all():
        return 1.0
    level = pd.factorize(column, sort=True)[0] + 1  # 0 is a missing number.
    inside, outside = (np.bincount(level, side / side.sum()) for side in (member, ~member))
    if not pd.api.types.is_numeric_dtype(column) or level.max() <= 4:
        return float(np.minimum(inside, outside).sum())
    below_inside, below_outside = np.cumsum(inside[1:]), np.cumsum(outside[1:])
    errors = below_inside + below_outside[-1] - below_outside, below_outside + below_inside[-1] - below_inside
    return float(min(inside[0], outside[0]) + np.min(errors))


def _unexplained(column: pd.Series, target: Floats) -> float:
    """Return 1 minus the adjusted R squared of the target on the column's levels, or on its ranks."""
    if pd.api.types.is_numeric_dtype(column) and column.nunique() > 4:
        return float(
            1 - np.nan_to_num(column.rank().corr(pd.Series(target, column.index).rank())) ** 2 * column.notna().mean()
        )
    level = pd.factorize(column, use_na_sentinel=False)[0]
    residual, dof = target - (np.bincount(level, target) / np.bincount(level))[level], len(target) - level.max() - 1
    return float(residual @ residual / dof / target.var(ddof=1)) if dof > 0 and np.ptp(target) > 0 else 1.0
