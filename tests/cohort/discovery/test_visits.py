"""Each recording gets the values of its own visit, wherever the cohort keeps them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadray.cohort.discovery.folder import Folder
from gadray.cohort.discovery.joining import find_cohort, find_unlabelled, join
from gadray.cohort.tables.table import Row, Table
from gadray.errors import InputError
from gadray.job.schema import Job
from tests.cohort.folders import CLASSES, SCORE, find, lay_out, noted, reasons, targets

EACH = SCORE | {"per": "recording"}
AGE = {"covariates": "age"}


def file(subject, session, extra=""):
    return f"sub-{subject}/ses-{session}/eeg/sub-{subject}_ses-{session}_task-rest{extra}_eeg.edf"


FILES = [file(subject, session) for subject in ("01", "02") for session in ("pre", "post")]


def write(folder, tables, files=FILES):
    for name, rows in tables.items():
        lay_out(folder, rows, files, name)
    return folder


def values(cohort, files=FILES, column=None):
    found = {entry.recording: entry.columns[column] if column else entry.target for entry in cohort.usable}
    return [found.get(name, "-") for name in files]


PEOPLE = ["participant_id|age|group", "sub-01|30|GAD", "sub-02|40|HC"]
SCORES = ["participant_id|session_id|hama", "sub-01|ses-pre|20", "sub-01|ses-post|10", "sub-02|ses-pre|5"]
SESSIONS = {
    "sub-01/sub-01_sessions.tsv": ["session_id|hama", "ses-post|10", "ses-pre|20"],
    "sub-02/sub-02_sessions.tsv": ["HAMA|session_id", "5|ses-pre", "n/a|ses-post"],
}
LAYOUTS = {
    "phenotype": {"participants.tsv": PEOPLE, "phenotype/anxiety.tsv": SCORES},
    "one sessions.tsv": {"participants.tsv": PEOPLE, "sessions.tsv": SCORES},
    "a sessions.tsv each": {"participants.tsv": PEOPLE, **SESSIONS},
    "the first score in participants.tsv too": {
        "participants.tsv": ["participant_id|age|group|hama", "sub-01|30|GAD|20", "sub-02|40|HC|5"],
        **SESSIONS,
    },
    "ids written otherwise": {"participants.tsv": PEOPLE, "phenotype/a.tsv": [r.replace("sub-0", "") for r in SCORES]},
    "REDCap": {
        "participants.tsv": [
            "participant_id|redcap_event_name|redcap_repeat_instance|age|group|hama",
            "01|screening_arm_1||30|GAD|",
            "01|pre_arm_1||||20",
            "01|post_arm_1||||",
            "01|post_arm_1|1|||10",
            "02|pre_arm_1||40|HC|5",
            "02|post_arm_1||||",
        ]
    },
    "constants on a row without a visit": {
        "participants.tsv": [
            "participant_id|Visit|age|group|hama",
            *("01||30|GAD|", "01|Pre|||20", "01|Post|||10", "02||40|HC|", "02|Pre|||5"),
        ]
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_each_recording_its_own_visits_score(tmp_path, layout):
    write(tmp_path, LAYOUTS[layout])
    cohort = find(tmp_path, EACH, AGE)
    assert values(cohort) == [20, 10, 5, "-"]
    assert values(cohort, column="age") == [30, 30, 40, "-"]
    assert list(reasons(cohort)) == [FILES[3]]
    assert "at this visit" in reasons(cohort)[FILES[3]]

    later = find(tmp_path, SCORE, AGE, session="post")
    assert (values(later), values(later, column="age")[1]) == (["-", 10, "-", "-"], 30)
    assert values(find(tmp_path, SCORE, session="pre")) == [20, "-", 5, "-"]
    assert values(find(tmp_path, EACH, where={"group": "GAD"})) == [20, 10, "-", "-"]
    assert values(find(tmp_path, CLASSES, session="post")) == ["-", "GAD", "-", "HC"]
    with pytest.raises(InputError, match=r"A subject has one value.*target\.per: recording"):
        find(tmp_path, SCORE)


def test_the_phenotype_table_may_be_the_jobs_own(tmp_path):
    cohort = find(write(tmp_path, LAYOUTS["phenotype"]), EACH, AGE, table="phenotype/anxiety.tsv")
    assert (values(cohort), values(cohort, column="age")) == ([20, 10, 5, "-"], [30, 30, 40, "-"])


def test_a_column_of_two_instruments_must_be_named_with_its_table(tmp_path):
    totals = {f"phenotype/{name}.tsv": ["participant_id|total", f"01|{n}", "02|7"] for n, name in enumerate("ab")}
    write(tmp_path, {"participants.tsv": PEOPLE, **totals})
    with pytest.raises(InputError, match=r"each has a column 'total'.*a\.total"):
        find(tmp_path, SCORE | {"column": "total"})
    assert targets(find(tmp_path, SCORE | {"column": "b.total"})) == {"sub-01": 1, "sub-02": 7}


def test_a_fault_in_a_joined_table_is_reported_in_its_own_place_and_only_if_it_matters(tmp_path):
    write(tmp_path, LAYOUTS["a sessions.tsv each"] | {"phenotype/broken.tsv": ["who|bdi"]})
    lay_out(tmp_path, ["session_id|hama", "ses-pre|5", "ses-post|mild"], name="sub-02/sub-02_sessions.tsv")
    assert len(find(tmp_path, CLASSES).usable) == 4
    with pytest.raises(InputError, match=r"sub-02_sessions\.tsv, row 3: 'mild'"):
        find(tmp_path, EACH)
    with pytest.raises(InputError, match=r"no column 'bdi'.*not joined.*broken\.tsv"):
        find(tmp_path, SCORE | {"column": "bdi"})


def test_a_class_that_can_change_is_not_taken_from_another_visit(tmp_path):
    lay_out(tmp_path, ["participant_id|session|remitted", "01|pre|no", "01|post|", "02|pre|yes"], FILES)
    assert values(find(tmp_path, CLASSES | {"column": "remitted"})) == ["no", "-", "yes", "-"]


def test_a_covariate_that_changes_is_each_recordings_own_and_is_never_borrowed(tmp_path):
    rows = ["participant_id|session_id|hama|dose", "01|pre|9|0", "01|post|8|50", "02|pre|7|10", "02|post|6|"]
    cohort = find(lay_out(tmp_path, rows, FILES), EACH, {"covariates": "dose"})
    assert values(cohort, column="dose") == [0, 50, 10, None]


def test_scores_of_visits_without_eeg_do_not_count(tmp_path):
    cohort = find(write(tmp_path, LAYOUTS["phenotype"], FILES[::2]), SCORE)
    assert (targets(cohort), reasons(cohort)) == ({"sub-01": 20, "sub-02": 5}, {})


def test_a_subject_who_lacks_the_chosen_visit_is_reported(tmp_path):
    assert list(reasons(find(lay_out(tmp_path, SCORES, FILES[:3]), SCORE, session="post"))) == ["sub-02"]


def test_where_picks_a_visits_recordings_and_can_pair_a_later_score_with_earlier_eeg(tmp_path):
    lay_out(tmp_path, SCORES, FILES)
    assert values(find(tmp_path, SCORE, where={"session_id": "ses-pre"})) == [20, "-", 5, "-"]
    assert values(find(tmp_path, SCORE, where={"session_id": "ses-post"}, session="pre")) == [10, "-", "-", "-"]


@pytest.mark.parametrize("column", ["visit", "Zeitpunkt"])
def test_visits_that_cannot_be_matched_are_an_error(tmp_path, column):
    lay_out(tmp_path, [f"participant_id|{column}|hama", "01|1|20", "01|2|n/a"], FILES[:2])
    for choice in ({}, {"session": "post"}):
        with pytest.raises(InputError, match="nothing says which of its recordings"):
            find(tmp_path, SCORE, **choice)
    assert values(find(tmp_path, SCORE, session="pre", where={column: 1})) == [20, "-", "-", "-"]


@pytest.mark.parametrize(
    ("visits", "files"),
    [
        (["pre", "post"], ["V1_pre.edf", "V1 POST.edf"]),
        (["1", "2"], ["V1_visit01.edf", "V1/v2/rest.edf"]),
        (["week 1", "week 12"], ["week1/V1.edf", "week12/V1.edf"]),
        (["T0", "T1"], ["V1_t0.edf", "V1_t1.edf"]),
    ],
)
def test_outside_bids_the_visit_is_found_in_the_path(tmp_path, visits, files):
    lay_out(tmp_path, ["participant_id|visit|hama", f"V1|{visits[0]}|20", f"V1|{visits[1]}|10"], files)
    assert values(find(tmp_path, EACH), files) == [20, 10]
    assert values(find(tmp_path, SCORE, session=visits[1]), files) == ["-", 10]
    lay_out(tmp_path, ["participant_id|visit|hama|group", f"V1|{visits[0]}|20|GAD"])
    assert values(find(tmp_path, SCORE), files) == [20, "-"]
    assert values(find(tmp_path, CLASSES), files) == ["GAD", "GAD"]


def test_a_file_column_is_joined_and_chosen_by_visit(tmp_path):
    rows = ["participant_id|visit|file", "01|pre|a.edf", "01|post|b.edf", "01|screening|", "02|pre|c.edf"]
    files = ["a.edf", "b.edf", "c.edf"]
    write(tmp_path, {"participants.tsv": rows, "phenotype/a.tsv": SCORES}, files)
    assert (values(cohort := find(tmp_path, EACH), files), reasons(cohort)) == ([20, 10, 5], {})
    assert values(find(tmp_path, SCORE, session="post"), files) == ["-", 10, "-"]
    with pytest.raises(InputError, match="Did you mean 'post'"):
        find(tmp_path, SCORE, session="postt")


def test_a_condition_within_a_person_comes_from_the_table_or_from_bids_names(tmp_path):
    files = [file("01", "1", "_acq-open"), file("01", "1", "_acq-closed")]
    lay_out(tmp_path, PEOPLE[:2], files)
    assert values(find(tmp_path, CLASSES | {"column": "acq", "per": "recording"}), files) == ["open", "closed"]
    assert values(find(tmp_path, CLASSES, acq="closed"), files) == ["-", "GAD"]
    lay_out(tmp_path, ["participant_id|eyes|hama", "01|closed|1", "01|open|2"])
    assert values(find(tmp_path, EACH), files) == [2, 1]


SPANS = ["participant_id|condition|start_s|stop_s", "S1|open||60", "S1|closed|60|", "S2|closed|5|30,5"]


@pytest.mark.parametrize("named", [False, True])
def test_several_rows_may_share_a_file_by_their_spans(tmp_path, named):
    rows = [f"{row}|{row[:2] if row[0] == 'S' else 'file'}" for row in SPANS] if named else SPANS
    lay_out(tmp_path, rows, ["S1.edf", "S2.edf"])
    cohort = find(tmp_path, CLASSES | {"column": "condition", "per": "recording"})
    assert [(entry.recording, entry.source.span_s, entry.target) for entry in cohort.entries] == [
        ("S1.edf [0-60 s]", (0, 60), "open"),
        ("S1.edf [from 60 s]", (60, None), "closed"),
        ("S2.edf", (5, 30.5), "closed"),
    ]
    closed = find(tmp_path, where={"condition": "closed"})
    assert [entry.source.span_s for entry in closed.entries] == [(60, None), (5, 30.5)]


@pytest.mark.parametrize(
    ("row", "files", "message"),
    [
        ("S2|open|30|40", [], "overlap those of row 4"),
        ("S2|open|50|40", [], "row 5: start_s and stop_s are seconds"),
        ("S2|open|1:30|2:00", [], "not a number"),
        ("S2|open|40|50", ["S2_b.edf"], "several rows with start_s"),
    ],
)
def test_spans_that_cannot_be_right_are_refused(tmp_path, row, files, message):
    with pytest.raises(InputError, match=message):
        find(lay_out(tmp_path, [*SPANS, row], ["S1.edf", "S2.edf", *files]))


def test_a_recording_without_a_span_among_others_is_noted(tmp_path):
    assert noted(find(lay_out(tmp_path, [*SPANS, "S3|open||"], ["S1.edf", "S2.edf", "S3.edf"])), "used whole: S3.edf")


def test_a_simulated_cohort_has_visits_too():
    data = {"simulate": {"groups": {"GAD": 1}, "visits": 2, "change": 1}}
    first, second = find_cohort(Job(data=data, target=EACH)).usable
    assert (first.recording, first.target > 0, second.target) == ("sub-001_ses-1", True, 0)
    assert find_cohort(Job(data=data | {"session": 2}, target=SCORE)).usable == (second,)


def test_recordings_to_predict_need_a_row_only_if_the_model_needs_a_column(tmp_path):
    lay_out(tmp_path, ["participant_id|age", "S1|30"], ["S1.edf", "new.edf"])
    job = {"data": {"path": str(tmp_path)}, "target": SCORE, "models": ["svm"]}

    def found(**evaluation):
        return [(e.recording, e.subject, e.columns) for e in find_unlabelled(Job(**job, evaluation=evaluation)).usable]

    assert found(covariates="sex") == [("new.edf", "", {}), ("S1.edf", "S1", {})]
    assert found(adjust_for="age") == [("S1.edf", "S1", {"age": 30})]
    (tmp_path / "participants.tsv").unlink()
    assert found() == [("new.edf", "", {}), ("S1.edf", "", {})]
    with pytest.raises(InputError, match="has no table"):
        found(adjust_for="age")


VISITS = st.tuples(st.sampled_from(["01", "02"]), st.sampled_from(["pre", "post", "3"]))


@given(
    st.dictionaries(VISITS, st.booleans(), min_size=1),
    st.sets(VISITS, min_size=1),
    st.sampled_from([None, "pre", "3"]),
    st.sampled_from([SCORE, EACH]),
)
def test_no_recording_ever_gets_another_visits_score(tmp_path_factory, scored, recorded, session, target):
    truth = {visit: float(number) if filled else None for number, (visit, filled) in enumerate(scored.items())}
    rows = [(f"sub-{s}", f"ses-{v}", "" if score is None else str(score)) for (s, v), score in truth.items()]
    table = Table("table", ("participant_id", "session_id", "hama"), tuple(Row(*row) for row in enumerate(rows, 2)))
    root, files = str(tmp_path_factory.getbasetemp() / "absent"), {file(*visit): visit for visit in recorded}
    try:
        cohort = join(Folder(root, tuple(files)), table, Job(data={"path": root, "session": session}, target=target))
    except InputError as error:
        assert "no chosen recording has it" in str(error) or (target, session) == (SCORE, None)
    else:
        found = {entry.recording: entry.target for entry in cohort.entries if entry.recording in files}
        assert found == {name: truth.get(visit) for name, visit in files.items() if session in (None, visit[1])}
