import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadray.errors import InputError, RecordingError
from gadray.io.channel_matching import pick, scalp_electrodes, wanted_names
from gadray.io.formats.contents import Channel


def picks(labels, wanted=("F3", "T7"), rename=None):
    return pick([Channel(label, "uV", 100, 100) for label in labels], wanted, rename or {})


@pytest.mark.parametrize(
    ("labels", "rename", "expected"),
    [
        (["EEG T3-LE", "EEG A2-A1", "EEG F3-LE"], {}, [2, 0]),
        (["F3-Cz", "T3-CZ", "O1-Cz"], {}, [0, 1]),
        (["F3-Amp7", "T7-Amp7"], {}, [0, 1]),
        (["F3_CQ", "T7_CQ", "F3", "T7"], {}, [2, 3]),
        (["F3-C3", "T7-P7", "F3-Ref", "T7-Ref"], {}, [2, 3]),
        (["E24", "EEG E45-Ref"], {"e24": "f3", "E45": "T3"}, [0, 1]),
        (["F3", "T7"], {"F3": "T7", "T7": "F3"}, [1, 0]),
        (["F3", "T7", "X1"], {"X1": "F3"}, [2, 1]),
        (["F3", "T7", "F3"], {"F3#2": "F3"}, [2, 1]),
    ],
)
def test_electrodes_are_found(labels, rename, expected):
    found = picks(labels, rename=rename)
    assert found.copies == tuple((index,) for index in expected)
    assert found.flags == ()


def test_channels_outside_the_10_5_system_are_asked_for_by_label():
    assert picks(["EEG 001", "EEG E7-Ref", "sine 8 Hz"], ["e7", "Sine 8 Hz"]).copies == ((1,), (2,))


@pytest.mark.parametrize("separator", ["-", " - ", "_", ":", "", "-EEG "])
def test_a_bipolar_montage_is_refused_as_such(separator):
    pairs = [("Fp1", "F3"), ("F3", "C3"), ("F7", "T3"), ("T3", "T5")]
    with pytest.raises(RecordingError, match="bipolar montage"):
        picks([separator.join(pair) for pair in pairs])


def test_asking_for_the_pairs_of_a_bipolar_montage_is_refused_too():
    with pytest.raises(RecordingError, match="bipolar montage"):
        picks(["Fpz-Cz", "Pz-Oz"], ["Fpz-Cz", "Pz-Oz"])


def test_mixed_references_are_flagged():
    assert picks(["F3-A2", "T3-A1"]).flags == ("mixed references (A1, A2)",)


def test_missing_channels_are_listed_with_those_that_exist():
    with pytest.raises(RecordingError, match=r"missing channels T7\. It has F3, Cz, \?\[2J\..*data\.rename"):
        picks(["EEG F3-Ref", "CZ", "\x1b[2J"])


def test_biosemi_sockets_are_not_taken_for_electrodes():
    labels = [f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)]
    with pytest.raises(RecordingError, match=r"sockets.*data\.rename"):
        picks(labels, ["C3", "C4"])
    assert picks(labels, ["C3", "C4"], {"D19": "C3", "B22": "C4"}).copies == ((114,), (53,))


def test_eog_and_ecg_are_found_by_label_or_rename():
    found = picks(["F3", "T7", "VEOG", "EEG EKG-LE", "LOC-A2", "X1", "Clock", "EMG"], rename={"X1": "ECG"})
    assert (found.eog, found.ecg) == ((2, 4), (3, 5))


def test_one_electrode_under_two_names_is_the_fault_of_the_job():
    with pytest.raises(InputError, match="T3 and t7 are the same") as caught:
        wanted_names(["T3", "F3", "t7"])
    assert not isinstance(caught.value, RecordingError)


PIECES = st.sampled_from(["EEG ", "F3", "T3", "t7", "Cz", "-", ".", " ", "Ref", "A1", "#2", "\0", "ß", "("])
LABELS = st.lists(PIECES, max_size=4).map("".join) | st.text(max_size=16)


@given(st.lists(LABELS, max_size=8), st.dictionaries(LABELS, LABELS, max_size=2), st.booleans())
def test_any_labels_end_in_distinct_channels_or_a_printable_reason(labels, rename, complete):
    try:
        found = picks(labels + ["F3", "T7"] * complete, rename=rename)
    except RecordingError as error:
        assert str(error).isprintable()
    else:
        used = [*found.copies[0], *found.copies[1], *found.eog, *found.ecg]
        assert len(used) == len(set(used))


def test_a_file_offers_each_scalp_electrode_once_under_its_standard_name():
    labels = ["T3", "t6", "FP1", "CZ", "EEG O1-Ref", "O1.", "A1", "ECG", "F7-T5", "X1"]
    found = scalp_electrodes([Channel(label, "uV", 100, 100) for label in labels], {"X1": "t4"}, None)
    assert found == ("T7", "P8", "Fp1", "Cz", "O1", "T8")
