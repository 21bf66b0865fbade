"""Where the levels of `within` come from, who lacks one, and what is refused."""

import pytest

from gadray.cohort.discovery.joining import find_cohort
from gadray.errors import InputError
from gadray.job.loading import validate
from gadray.job.schema import Job
from tests.cohort.folders import CLASSES, SCORE, lay_out, noted, reasons, targets

CHANGE = {"column": "visit", "levels": ["pre", "post"], "use": "change"}
ROWS = [
    "participant_id|visit|file|group|hama|age",
    "a|Post|a2.edf||10|31",
    "a|pre|a1.edf|GAD|25|30",
    "a|later|a3.edf||9|32",
    "b|pre|b1.edf|HC|4|40",
    "b|post|b2.edf|HC|5|41",
    "c|pre|c1.edf|HC|3|50",
]


def job_for(folder, target=CLASSES, within=CHANGE, data=None, **keys):
    content = {"data": {"path": str(folder)} | (data or {}), "target": target, "within": within}
    return validate(Job, content | keys, "job")


@pytest.fixture
def folder(tmp_path):
    return lay_out(tmp_path, ROWS, [row.split("|")[2] for row in ROWS[1:]])


def levels(cohort):
    return {entry.recording: entry.level for entry in cohort.usable}


def test_a_column_gives_the_levels_and_whoever_lacks_one_is_named(folder):
    cohort = find_cohort(job_for(folder, evaluation={"covariates": ["age"]}))
    assert levels(cohort) == {"a1.edf": "pre", "a2.edf": "post", "b1.edf": "pre", "b2.edf": "post"}
    assert targets(cohort) == {"a": "GAD", "b": "HC"}
    assert {entry.columns["age"] for entry in cohort.usable} == {30, 40}
    assert reasons(cohort) == {"c1.edf": "its subject has no usable recording at post."}
    assert noted(cohort, "lack of a level: c (post)") and noted(cohort, "leaves out 1 recording (later)")


@pytest.mark.parametrize(("use", "expected"), [("change", {"a": -15, "b": 1}), ("views", {"a": 10, "b": 5})])
def test_a_score_at_each_level_gives_its_change_or_its_last_value(folder, use, expected):
    assert targets(find_cohort(job_for(folder, SCORE | {"per": "recording"}, CHANGE | {"use": use}))) == expected
    with pytest.raises(InputError, match=r"a has 25 and 10 .* set target.per: recording"):
        find_cohort(job_for(folder, SCORE, CHANGE | {"use": use}))


def test_the_first_level_is_the_negative_class_of_a_condition(folder):
    target = {"column": "visit", "task": "classification"}
    assert find_cohort(job_for(folder, target, CHANGE | {"use": "condition"})).classes == ("pre", "post")


@pytest.mark.parametrize(
    ("name", "column", "data"),
    [
        ("sub-{0}/ses-{1}/eeg/sub-{0}_ses-{1}_task-rest_eeg.edf", "session", {}),
        ("sub-{0}/eeg/sub-{0}_task-{1}_eeg.edf", "task", {}),
        ("sub-{0}/eeg/sub-{0}_task-rest_acq-{1}_eeg.edf", "acq", {}),
        ("{1}/sub-{0}.edf", "visit", {"pattern": "{visit}/{subject}.edf"}),
    ],
)
def test_bids_entities_and_patterns_give_levels(tmp_path, name, column, data):
    files = {name.format(subject, level): level for subject in "ab" for level in ("pre", "post")}
    lay_out(tmp_path, ["participant_id|group", "sub-a|GAD", "sub-b|HC"], files)
    assert levels(find_cohort(job_for(tmp_path, within=CHANGE | {"column": column}, data=data))) == files


def test_a_misspelt_level_is_named(folder):
    with pytest.raises(InputError, match=r"'psot'.*Did you mean 'post'"):
        find_cohort(job_for(folder, within=CHANGE | {"levels": ["pre", "psot"]}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"evaluation": {"splits": ["segment"]}}, "held-out people"),
        ({"target": {"column": "visit", "task": "classification"}}, "is the target itself"),
        ({"within": CHANGE | {"use": "condition"}}, "predicts the level"),
        ({"within": CHANGE | {"levels": ["pre"]}}, "within.levels"),
        ({"within": CHANGE | {"column": None}, "data": {"blocks": ["closed"]}}, "Remove data.blocks"),
    ],
)
def test_a_design_that_cannot_work_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        job_for("cohort", **keys)
