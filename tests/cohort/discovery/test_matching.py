import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadray.cohort.discovery.matching import match_paths


def match(stems, subjects):
    return match_paths({stem: stem for stem in stems}, subjects)


@pytest.mark.parametrize(
    ("stem", "subjects", "owner"),
    [
        ("S10", ["S1", "S10"], "S10"),
        ("S10", ["S1"], None),
        ("HS1", ["S1"], None),
        ("S1a", ["S1"], None),
        ("s1 eyes closed", ["S1"], "S1"),
        ("GAD/S1/rest", ["S1"], "S1"),
        ("S1/S1_rest", ["S1"], "S1"),
        ("MDD S11  EC", ["H S11", "MDD S1", "MDD S11"], "MDD S11"),
        ("S1_b_rest", ["S1", "S1_b"], "S1_b"),
        ("S01", ["S1"], "S1"),
        ("HC_01", ["HC1", "GAD1"], "HC1"),
        ("sub-01", ["1"], "1"),
        ("sub01_rest", ["sub-01"], "sub-01"),
        ("Subject 7", ["007"], "007"),
        ("01", ["sub-01"], "sub-01"),
        ("01", ["1", "01"], "01"),
        ("S01", ["1"], None),
        ("EEG_012", ["12"], "12"),
        ("sub-07_run-1", ["1", "7"], "7"),
        ("sub-07_run-1", ["1"], None),
        ("session 2/5", ["2", "5"], "5"),
        ("5 (1)", ["1", "5"], "5"),
        ("2021-03-04_12", ["3", "4", "12"], "12"),
        ("001_2", ["001", "002"], "001"),
        ("S3_2", ["S3", "2"], "S3"),
        ("张三_闭眼", ["张三", "张三丰"], "张三"),
        ("张三丰", ["张三"], None),
        ("Jose\u0301", ["José"], "José"),
        ("Jose", ["José"], None),
        ("राम", ["रीम"], None),
        ("राम_1", ["राम"], "राम"),
        ("O'Neil (rest)", ["O'Neil"], "O'Neil"),
        ("x", ["../x"], None),
        ("S1", ["S*", ".*", "S?"], None),
    ],
)
def test_an_id_matches_whole_words_of_a_path(stem, subjects, owner):
    matches = match([stem], subjects)
    assert (matches.owners.get(stem), matches.doubts) == (owner, {})


@pytest.mark.parametrize(
    ("stem", "subjects"),
    [
        ("S1_S2", ["S1", "S2"]),
        ("S1/S2", ["S1", "S2"]),
        ("001", ["1", "01"]),
        ("01_2", ["1", "2"]),
        ("2/01", ["01", "02"]),
        ("07/1", ["1"]),
        ("S07_1", ["1", "7"]),
        ("GAD/HC_1", ["GAD", "HC_1"]),
    ],
)
def test_a_path_with_two_readings_goes_to_no_one(stem, subjects):
    matches = match([stem], subjects)
    assert not matches.owners
    assert "column 'file'" in matches.doubts[stem]


def test_zeros_are_not_ignored_when_the_files_differ_in_them():
    matches = match(["1", "01"], ["1"])
    assert (matches.owners, list(matches.doubts)) == ({"1": "1"}, ["01"])
    assert not match(["1", "01"], ["001"]).owners


@given(
    numbers=st.lists(st.integers(1, 120), min_size=2, max_size=12, unique=True),
    prefix=st.sampled_from(["", "S", "sub-", "GAD_", "患者"]),
    widths=st.tuples(st.integers(1, 4), st.integers(1, 4)),
    layout=st.sampled_from(["{}", "{}_rest", "EC {}", "{}/eeg", "site 1/{}", "{}_run-2", "2020_01_02-{}"]),
)
def test_each_listed_subject_gets_its_own_file_and_no_other(numbers, prefix, widths, layout):
    listed = {number: f"{prefix}{number:0{widths[0]}}" for number in numbers[1:]}
    stems = {number: layout.format(f"{prefix.upper()}{number:0{widths[1]}}") for number in numbers}
    assert match(stems.values(), listed.values()).owners == {stems[n]: name for n, name in listed.items()}


@given(
    numbers=st.lists(st.integers(1, 12), min_size=2, max_size=12, unique=True),
    widths=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(1, 2)),
    layout=st.sampled_from(["{id}_{take}", "{id}/{take}", "{id}-{take}-rest", "rest {id} {take}"]),
)
def test_a_second_number_never_gives_a_file_to_someone_else(numbers, widths, layout):
    listed = [f"{number:0{widths[0]}}" for number in numbers[1:]]
    stems = {
        layout.format(id=f"{number:0{widths[1]}}", take=f"{take:0{widths[2]}}"): number
        for number in numbers
        for take in (1, 2)
    }
    assert all(int(subject) == stems[stem] for stem, subject in match(stems, listed).owners.items())
