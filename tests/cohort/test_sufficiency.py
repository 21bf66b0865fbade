from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadray.cohort.entries import Entry
from gadray.cohort.sufficiency import check_sufficient
from gadray.errors import InputError
from gadray.io.sources import Source
from gadray.job.schema import Job
from gadray.stratification import stratified_folds
from gadray.validation.splits import subject_folds
from tests.cohort.folders import CLASSES, SCORE


def entries(targets, sites=None):
    return [
        Entry(f"S{number}.edf", f"S{number}", Source(), target, {"site": sites[number]} if sites else {})
        for number, target in enumerate(targets)
    ]


def check(cohort, classes=(), **settings):
    job = Job(data={"path": "cohort"}, target=CLASSES if classes else SCORE, **settings)
    check_sufficient(job, cohort, tuple(classes))


def test_a_fifth_may_be_skipped_and_no_more():
    cohort = entries(range(15))
    skipped = [replace(entry, reason="it is bipolar.") for entry in cohort]
    unlisted = [Entry(f"x{number}", "", None, reason="no row", expected=False) for number in range(30)]
    check(skipped[:3] + cohort[3:] + unlisted)
    with pytest.raises(InputError, match=r"4 of 15 .*\n  S0.edf, S1.edf, S2.edf and 1 more: it is bipolar.$"):
        check(skipped[:4] + cohort[4:] + unlisted)
    with pytest.raises(InputError, match="no recording can be used"):
        check(skipped)


@pytest.mark.parametrize(
    ("cohort", "classes", "settings", "message"),
    [
        (entries("aaaaaaaa"), "ab", {}, "every usable subject is in the class 'a'"),
        (entries([7.0] * 8), "", {}, "every usable subject is at 7"),
        (entries("aaaaaaab") * 2, "ab", {}, "'b' has 1"),
        (entries("aaaabbbb"), "abc", {}, "'c' has 0"),
        (entries("aabb"), "ab", {}, "evaluation.folds is 5, but only 4"),
        (entries("aaabbb"), "ab", {"search": {"inner_folds": 5}}, "leaves 4 subjects to train on"),
        (entries("abababab", "xxxxxxxx"), "ab", {"evaluation": {"group_by": "site"}}, "same site, 'x'"),
        (entries("aaaabbbb", "xxxxyyyy"), "ab", {"evaluation": {"group_by": "site"}}, "cannot be told apart"),
        (entries("abababab", "xxxxxxyy"), "ab", {"evaluation": {"group_by": "site"}}, "leaves 2 subjects"),
    ],
)
def test_a_cohort_that_cannot_answer_the_question_is_refused(cohort, classes, settings, message):
    with pytest.raises(InputError, match=message):
        check(cohort, classes, **settings)


def test_the_folds_do_not_limit_a_job_that_does_not_split_subjects():
    check(entries("aabb"), "ab", evaluation={"splits": "segment"})
    check_sufficient(Job(data={"path": "cohort"}), entries([None]), ())


@given(
    st.integers(2, 9),
    st.sampled_from(["kfold", "holdout", "leave_one_out"]),
    st.integers(2, 5),
    st.integers(2, 5),
)
def test_a_cohort_passes_exactly_when_the_real_splits_can_be_drawn(count, scheme, folds, inner):
    settings = {"evaluation": {"scheme": scheme, "folds": folds}, "search": {"inner_folds": inner}}
    job, scores = Job(data={"path": "cohort"}, **settings), np.arange(float(count))
    drawable = True
    for fold in subject_folds(scores, job.evaluation, False, 0):
        sizes = np.bincount(stratified_folds(scores[~fold.test], inner, False, 0), minlength=inner)
        drawable &= fold.test.any() and sizes.min() > 0 and sizes.sum() - sizes.max() >= 2
    try:
        check(entries(scores), **settings)
    except InputError:
        assert not drawable
    else:
        assert drawable
