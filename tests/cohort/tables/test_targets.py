import pytest

from gadray.errors import InputError
from tests.cohort.folders import CLASSES, SCORE, find, lay_out, noted, owners, reasons, targets


def with_column(folder, name, values, delimiter="\t"):
    rows = [f"S{number}{delimiter}{value}" for number, value in enumerate(values, 1)]
    files = [f"S{number}.edf" for number in range(1, len(values) + 1)]
    return lay_out(folder, "\n".join([f"participant_id{delimiter}{name}", *rows]), files)


@pytest.mark.parametrize(
    ("values", "classes"),
    [
        (["GAD", "HC"], ("HC", "GAD")),
        (["depressed", "Healthy Control"], ("Healthy Control", "depressed")),
        (["anxious", "non-anxious"], ("non-anxious", "anxious")),
        (["GAD", "DD"], ("DD", "GAD")),
        (["Mild", "None"], ("None", "Mild")),
        (["A", "NA"], ("NA", "A")),
        (["+", "-"], ("-", "+")),
        (["1.0", "0", "1", "0.0"], ("0", "1")),
        (["1", "-1"], ("-1", "1")),
        (["stage 10", "stage 2"], ("stage 2", "stage 10")),
        (["yes", "no", "n/a", "NaN", ""], ("no", "yes")),
        (["GAD.", "GAD", "non anxious", "non-anxious"], ("non anxious", "GAD")),
        (["A+", "A-"], ("A+", "A-")),
        (["gad", "GAD", " GAD ", "HC"], ("HC", "GAD")),
        (["anxie\u0301te\u0301", "anxiété", "HC"], ("HC", "anxiété")),
    ],
)
def test_of_two_classes_the_one_that_is_no_control_is_positive(tmp_path, values, classes):
    cohort = find(with_column(tmp_path, "group", values), CLASSES)
    assert cohort.classes == classes
    assert set(targets(cohort).values()) == set(classes)
    assert noted(cohort, f"positive class is '{classes[1]}'")


def test_the_job_chooses_the_positive_class(tmp_path):
    with_column(tmp_path, "group", ["GAD", "HC", "DD"])
    two = {"group": ["gad", "HC"]}
    assert find(tmp_path, CLASSES).classes == ("DD", "GAD", "HC")
    assert find(tmp_path, CLASSES | {"positive": "hc"}, where=two).classes == ("GAD", "HC")
    with pytest.raises(InputError, match="needs two classes"):
        find(tmp_path, CLASSES | {"positive": "GAD"})
    with pytest.raises(InputError, match="Did you mean 'GAD'"):
        find(tmp_path, CLASSES | {"positive": "GADD"}, where=two)


def test_na_beside_two_classes_is_missing_unless_the_job_names_it(tmp_path):
    with_column(tmp_path, "group", ["GAD", "HC", "NA"])
    cohort = find(tmp_path, CLASSES)
    assert cohort.classes == ("HC", "GAD")
    assert list(reasons(cohort)) == ["S3.edf"]
    assert noted(cohort, "'NA' in column 'group' was read as missing")
    assert targets(find(tmp_path, CLASSES, where={"group": ["GAD", "HC", "NA"]}))["S3"] == "NA"


def test_a_threshold_belongs_to_the_upper_class(tmp_path):
    with_column(tmp_path, "age", ["49.9", "50", "71", "n/a"])
    target = {"column": "age", "task": "classification", "threshold": 50}
    cohort = find(tmp_path, target)
    assert cohort.classes == ("under 50", "50 or more")
    assert targets(cohort) == {"S1": "under 50", "S2": "50 or more", "S3": "50 or more"}
    assert find(tmp_path, target | {"positive": "under 50"}).classes == ("50 or more", "under 50")


def test_a_missing_score_skips_its_subject_and_zero_does_not(tmp_path):
    cohort = find(with_column(tmp_path, "hama", ["0", "n/a", "NaN", "", "NA", "-", "#N/A"]), SCORE)
    assert targets(cohort) == {"S1": 0}
    assert all("'hama' is missing" in entry.reason and entry.expected for entry in cohort.entries[1:])


@pytest.mark.parametrize(
    ("values", "delimiter", "scores"),
    [
        (["1,250", "0,5"], "\t", [1.25, 0.5]),
        (["1,250", "3"], ";", [1.25, 3]),
        (["1.250", "3"], ";", [1.25, 3]),
        (["\u22122", "+3", "1e1", "12.5", "13,5"], "\t", [-2, 3, 10, 12.5, 13.5]),
    ],
)
def test_decimal_marks_are_read_from_the_whole_column(tmp_path, values, delimiter, scores):
    assert list(targets(find(with_column(tmp_path, "hama", values, delimiter), SCORE)).values()) == scores


@pytest.mark.parametrize("cell", ["severe", ">20", "12 (est.)", "1²", "inf", "1e999", "1_0", "1,250", "12%"])
def test_what_is_not_plainly_a_number_is_an_error_with_its_row(tmp_path, cell):
    with pytest.raises(InputError, match=r"row 3: .* in column 'hama'"):
        find(with_column(tmp_path, "hama", ["5", cell]), SCORE)


@pytest.mark.parametrize(("last", "doubted"), [(999, True), (-1, True), (99, False), (400, False)])
def test_a_score_that_looks_like_a_code_for_missing_is_kept_and_noted(tmp_path, last, doubted):
    cohort = find(with_column(tmp_path, "hama", [0, 20, 56, last]), SCORE)
    assert (targets(cohort)["S4"], noted(cohort, "was read as a score")) == (last, doubted)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([12, 20, 30, 998, 999], "998, 999"),
        ([12, 20, 30, -7, -8, -99.0], "-99, -8, -7"),
        ([0.5, 20, 30, 777, 999.9], "777, 999.9"),
        ([0, 1, 1, 9], "9"),
        ([1, 2, 2, 99, -1], "-1, 99"),
        ([70, 77, 88, 85, 97, 60], None),
        ([-5, -9, 3, 8, -1, 0], None),
        ([1, 2, 3, 9, 7, 5], None),
        ([20, 60, 77, 99], None),
    ],
)
def test_codes_for_missing_are_named_in_targets_classes_and_covariates(tmp_path, values, codes):
    with_column(tmp_path, "x", values)
    uses = [{"target": SCORE | {"column": "x"}}, {"target": CLASSES | {"column": "x"}}]
    for use in (*uses, {"evaluation": {"covariates": "x"}}, {"evaluation": {"group_by": "x"}}):
        assert noted(find(tmp_path, **use), f"data.missing: [{codes}]" if codes else "data.missing") == bool(codes)


def test_a_code_or_a_word_for_no_answer_among_classes_is_named(tmp_path):
    cohort = find(with_column(tmp_path, "group", ["GAD", "HC", "999", "Unknown"]), CLASSES)
    assert noted(cohort, "data.missing: [999, Unknown]")
    assert find(tmp_path, CLASSES, missing=[999, "unknown"]).classes == ("HC", "GAD")


def test_data_missing_blanks_targets_and_covariates_but_never_ids(tmp_path):
    rows = ["participant_id|hama|age", "999|5|-99.0", "2|999|30", "3|refused|31", "4|#NULL!|32"]
    lay_out(tmp_path, rows, ["999.edf", "2.edf", "3.edf", "4.edf"])
    cohort = find(tmp_path, SCORE, {"covariates": "age"}, missing=[999, -99, "Refused"])
    assert [(entry.subject, entry.target, entry.columns) for entry in cohort.usable] == [("999", 5, {"age": None})]
    assert noted(cohort, "blanks 2 values in column 'hama'")


def test_a_point_among_decimal_commas_may_separate_thousands(tmp_path):
    with pytest.raises(InputError, match="may be 1250"):
        find(with_column(tmp_path, "hama", ["980,5", "1.250"], ";"), SCORE)


VISITS = ["participant_id|visit|hama|file", "S1|1|20|a.edf", "S2|1|8|c.edf", "sub-s1|2|11|b.edf"]


def test_one_subject_cannot_have_two_targets(tmp_path):
    lay_out(tmp_path, VISITS, ["a.edf", "b.edf", "c.edf"])
    with pytest.raises(InputError, match=r"row 4: S1 has '11'.*'20' in row 2"):
        find(tmp_path, SCORE)
    assert owners(find(tmp_path)) == {"a.edf": "S1", "b.edf": "S1", "c.edf": "S2"}
    second = find(tmp_path, SCORE, where={"Visit": 2.0})
    assert [(entry.recording, entry.target) for entry in second.entries] == [("b.edf", 11)]


def test_one_visits_score_is_not_given_to_another_visits_recording(tmp_path):
    lay_out(tmp_path, [row.rpartition("|")[0] for row in VISITS], ["S1_pre.edf", "S1_post.edf", "S2.edf"])
    with pytest.raises(InputError, match="some rows of S1"):
        find(tmp_path, SCORE, where={"visit": 1})


def test_where_needs_every_condition_and_refuses_a_value_that_no_row_has(tmp_path):
    rows = ["participant_id|group|ok", "S1|GAD|TRUE", "S2|GAD|false", "S3|HC|true", "S4||true"]
    lay_out(tmp_path, rows, [f"S{number}.edf" for number in range(1, 5)])
    cohort = find(tmp_path, where={"group": "GAD", "ok": True})
    assert [entry.subject for entry in cohort.entries] == ["S1"]
    assert noted(cohort, "1 row with no 'group' (5)")
    with pytest.raises(InputError, match=r"'HCC'.*Did you mean 'HC'"):
        find(tmp_path, where={"group": ["GAD", "HCC"]})
    with pytest.raises(InputError, match="no row meets"):
        find(tmp_path, where={"group": "HC", "ok": False})
    with pytest.raises(InputError, match=r"no column 'grup' \(data.where\). Did you mean 'group'"):
        find(tmp_path, where={"grup": "HC"})


def test_covariates_are_numbers_or_labels_and_groups_are_labels(tmp_path):
    rows = ["participant_id|Age|sex|site", "S1|31,5|F|1", "S2|n/a|f|2.0", "S3|40|M|"]
    lay_out(tmp_path, rows, ["S1.edf", "S2.edf", "S3.edf"])
    cohort = find(tmp_path, evaluation={"covariates": ["age", "sex"], "group_by": "site"})
    assert [entry.columns for entry in cohort.usable] == [
        {"age": 31.5, "sex": "F", "site": "1"},
        {"age": None, "sex": "F", "site": "2"},
    ]
    assert "'site' is missing" in reasons(cohort)["S3.edf"]


def test_one_word_does_not_turn_ages_into_categories(tmp_path):
    with_column(tmp_path, "age", [*range(20, 35), "89+"])
    with pytest.raises(InputError, match=r"row 17: '89\+'"):
        find(tmp_path, evaluation={"covariates": "age"})


def test_a_subject_cannot_be_at_two_sites(tmp_path):
    lay_out(tmp_path, ["participant_id|site", "S1|north", "S1|south"], ["S1.edf"])
    with pytest.raises(InputError, match="row 3: S1 has 'south'"):
        find(tmp_path, evaluation={"group_by": "site"})
