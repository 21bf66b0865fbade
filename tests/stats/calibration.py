"""How often the verdicts fire over many cheap cohorts, for the short and the long calibration test."""

import numpy as np
import pandas as pd
from scipy import stats

from gadray.models.protocol import Samples
from gadray.stats.baseline_test import ALPHA, against_baseline
from gadray.stats.bootstrap import estimate, resample_subjects
from gadray.stats.comparisons import holm
from gadray.stats.confounds import Design, confound
from gadray.stats.headline import headline_metric
from gadray.validation.splits import subject_folds
from tests.stats.toy_runs import SCHEMES, cross_validate, make_features, make_job, make_labels

FEATURE_COUNTS = (1, 5, 40)


def within_nominal(fired):
    """False if the rate is so far above 5% that a calibrated test would do that under 1 time in 1,000."""
    return np.sum(fired) <= stats.binom.ppf(0.999, np.size(fired), ALPHA)


def draw_people(pool, per_group, rng):
    """A cohort from a large simulated one, whose features are then computed only once."""
    groups = pool.table.groupby("group").indices.values()
    return np.sort(np.concatenate([rng.choice(rows, per_group, replace=False) for rows in groups]))


def samples_of(pool, people):
    """Their windows, with the subjects numbered from 0."""
    windows = pool.samples.take(np.flatnonzero(np.isin(pool.samples.subject, people)))
    subject = np.searchsorted(people, windows.subject)
    return Samples(windows.x, subject, subject, windows.y)


def draw_study(scheme, classes, subjects, rng):
    """Labels, sites that differ in their share of patients, and folds."""
    job, labels = make_job(classes, **SCHEMES[scheme]), make_labels(classes, subjects, rng)
    site = None
    if job.evaluation.group_by:
        site = stats.rankdata(labels / labels.std() + rng.normal(0, 2, subjects), "ordinal") - 1
        site = site.astype(int) * 4 // subjects
    folds = subject_folds(labels, job.evaluation, bool(classes), int(rng.integers(2**31)), site)
    return job, labels, site, folds


def verdicts(scheme, classes, cohorts, subjects=30, effect=0.0, feature_counts=FEATURE_COUNTS):
    """Per cohort: whether each model fires by itself, any does after Holm, and the bootstrap alone would."""
    rng, rows = np.random.default_rng(0), []
    for cohort in range(cohorts):
        if cohort % 10 == 0:  # New features make a new cohort. New labels and folds cost more and add little.
            job, labels, site, folds = draw_study(scheme, classes, subjects, rng)
            metric, constant = headline_metric(job), cross_validate(None, labels, classes, folds)
            resamples = resample_subjects(constant, cohort)[:300]
            baseline = estimate(constant, [metric], resamples)[metric]
        tests = []
        for count in feature_counts:
            x = make_features(labels, count, effect, rng)
            if site is not None:
                x += rng.normal(0, 0.5, (4, count))[site]
            predictions = cross_validate(x, labels, classes, folds)
            model = estimate(predictions, [metric], resamples)[metric]
            tests.append(against_baseline(predictions, model, baseline, site is not None))
        p = np.array([test.p for test in tests])
        rows.append((p < ALPHA, (holm(p) < ALPHA).any(), [test.ci_low > 0 for test in tests]))
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def null_confounds(scheme, classes, cohorts, subjects=30):
    """Whether the check warns of facts that have nothing to do with the labels."""
    rng, fired = np.random.default_rng(0), []
    for cohort in range(cohorts):
        job, labels, _, folds = draw_study(scheme, classes, subjects, rng)
        tested = cross_validate(None, labels, classes, folds)
        facts = pd.DataFrame(
            {
                "age": np.where(rng.random(subjects) < 0.1, np.nan, rng.normal(40, 12, subjects)),
                "sex": rng.choice(["F", "M"], subjects),
                "scanner": rng.choice(list("abcd"), subjects),
            }
        ).iloc[:, : cohort % 3 + 1]
        design = Design(labels, classes, tested.repeat, tested.fold, tested.subject)
        fired.append(confound(facts, design, headline_metric(job), cohort)["better"])
    return np.array(fired)
